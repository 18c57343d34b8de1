//! Runs `command` and `script` steps, each in a process tree of its own.
//!
//! The step's input, output and checkpoint are files, which it finds through environment variables.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, Read},
    path::Path,
    time::Duration,
};

use limpet_protocol::{MAX_CHECKPOINT_BYTES, MAX_STORED_OUTPUT_BYTES, Outcome, encode};

use crate::{
    attempt::{Attempt, LimitError},
    connection::http_client,
    log_forwarder::LogForwarder,
    output,
    process::{Exit, Launch, Program},
    script,
};

const CHECKPOINT_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// What a step runs: a program with its arguments, or the text of a script.
pub enum Source<'a> {
    Argv(&'a [String]),
    Script(&'a str),
}

/// Runs the step, and returns its outcome once all its processes have exited.
pub async fn run(attempt: &Attempt<'_>, source: Source<'_>) -> Outcome {
    execute(attempt, source).await.unwrap_or_else(|error| Outcome::failed(format!("could not start: {error}")))
}

async fn execute(attempt: &Attempt<'_>, source: Source<'_>) -> io::Result<Outcome> {
    let Attempt { agent, task, workspace, .. } = attempt;
    // These files are outside the workspace, which holds only what the steps put there.
    let files = tempfile::tempdir_in(&agent.config.scratch)?;
    let [input, output, checkpoint, script_file] =
        ["input.json", "output", "checkpoint", "script"].map(|name| files.path().join(name));
    fs::write(&input, encode(&task.input))?;
    if let Some(saved) = &task.checkpoint {
        fs::write(&checkpoint, &saved.0)?;
    }
    let argv = match source {
        Source::Argv(argv) => argv.to_vec(),
        Source::Script(text) => {
            fs::write(&script_file, script::body(text))?;
            let search_path = task.env.get("PATH").map(OsString::from).or_else(|| env::var_os("PATH"));
            let mut interpreter = script::interpreter(text, &search_path.unwrap_or_default());
            attempt.log_notices(interpreter.warning).await;
            interpreter.argv.push(script_file.display().to_string());
            interpreter.argv
        }
    };

    let mut env = agent.common_env();
    // Python buffers what it prints to a pipe, and that output would be lost if the process were killed.
    env.insert("PYTHONUNBUFFERED".into(), "1".into());
    env.extend(task.env.clone());
    if let Some(gpus) = &task.gpus
        && let Some(inventory) = agent.inventory.get()
        && let Some((name, value)) = inventory.visible_devices_variable(gpus)
    {
        env.insert(name, value);
    }
    if let Some(traceparent) = &task.traceparent {
        env.insert("TRACEPARENT".into(), traceparent.clone());
    }
    let limpet_env = [
        ("LIMPET_RUN", task.run_name.clone()),
        ("LIMPET_STEP", task.step.clone()),
        ("LIMPET_ATTEMPT", task.attempt.to_string()),
        ("LIMPET_ROUND", task.round.to_string()),
        ("LIMPET_REPLAY_MODE", task.replay_mode.as_str().into()),
        ("LIMPET_LOST", task.lost.names().join(",")),
        ("LIMPET_WORKSPACE", workspace.display().to_string()),
        ("LIMPET_INPUT", input.display().to_string()),
        ("LIMPET_OUTPUT", output.display().to_string()),
        ("LIMPET_CHECKPOINT", checkpoint.display().to_string()),
    ];
    env.extend(limpet_env.map(|(name, value)| (name.into(), value)));

    let server = agent.config.handler.as_ref().and_then(|handler| handler.http.as_ref());
    let hidden = server.map(http_client::secret_variables).unwrap_or_default();
    let launch = Launch { program: Program::Command(argv), env, hidden, folder: Some(workspace.to_path_buf()) };
    let mut tree = agent.spawner.start(&launch).await?;
    let logs = LogForwarder::start(&mut tree, attempt.printer(), Some(attempt.log));
    let interrupted = tokio::select! {
        _ = tree.wait() => None,
        outcome = attempt.cancelled_or_timed_out() => Some(outcome),
        problem = watch_checkpoint_file(attempt, &checkpoint) => Some(Outcome::failed(problem.to_string())),
    };
    let exit = tree.stop().await;
    agent.shut_down_if_keeper_killed(&exit);
    let exit_message = logs.finish_and_append_last_line(exit.to_string()).await;

    let checkpoint_result = match read_bounded(&checkpoint, MAX_CHECKPOINT_BYTES) {
        Some(bytes) if !bytes.is_empty() => attempt.queue_checkpoint(bytes),
        _ => Ok(()),
    };
    if let Some(outcome) = interrupted {
        return Ok(outcome);
    }
    Ok(match exit {
        Exit::Code(0) => match checkpoint_result {
            Ok(()) => read_output(attempt, &output).await,
            Err(problem) => Outcome::failed(problem.to_string()),
        },
        Exit::Unaccounted => Outcome::Lost(format!("its keeper process {exit}")),
        _ => Outcome::failed(exit_message),
    })
}

async fn read_output(attempt: &Attempt<'_>, path: &Path) -> Outcome {
    let bytes = read_bounded(path, MAX_STORED_OUTPUT_BYTES).unwrap_or_default();
    match output::parse(bytes, attempt.task.output_format) {
        Ok((value, notices)) => {
            attempt.log_notices(notices).await;
            attempt.outcome_for_output(value, None)
        }
        // Running the command again would only repeat its work.
        Err(problem) => Outcome::failed_permanently(problem.to_string()),
    }
}

/// Polls the checkpoint file, and queues it whenever it has changed. Returns only if it has become too large.
async fn watch_checkpoint_file(attempt: &Attempt<'_>, path: &Path) -> LimitError {
    let mut saved = attempt.task.checkpoint.as_ref().map(|checkpoint| checkpoint.0.clone());
    loop {
        tokio::time::sleep(CHECKPOINT_POLL_INTERVAL).await;
        let first = read_bounded(path, MAX_CHECKPOINT_BYTES);
        if first == saved {
            continue;
        }
        // A file that is empty, or differs a moment later, is still being written.
        tokio::time::sleep(CHECKPOINT_POLL_INTERVAL / 25).await;
        let Some(second) = read_bounded(path, MAX_CHECKPOINT_BYTES) else { continue };
        if second.is_empty() || first.as_ref() != Some(&second) {
            continue;
        }
        if let Err(problem) = attempt.queue_checkpoint(second) {
            return problem;
        }
        saved = first;
    }
}

/// Reads a regular file, up to one byte past `limit` so that the caller can tell that it is too large.
fn read_bounded(path: &Path, limit: usize) -> Option<Vec<u8>> {
    // Opening a named pipe would block.
    if !path.is_file() {
        return None;
    }
    let file = File::open(path).ok()?;
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
