//! `command` and `script` steps.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, Read},
    path::Path,
    time::Duration,
};

use limpet_protocol::{MAX_CHECKPOINT_BYTES, MAX_OUTPUT_BYTES, Outcome, encode};

use crate::{
    attempt::Attempt,
    handler,
    logs::Logs,
    output,
    process::{Exit, Launch, Program},
    script,
};

const CHECKPOINT_POLL: Duration = Duration::from_millis(250);

pub enum Source<'a> {
    Words(&'a [String]),
    Script(&'a str),
}

pub async fn run(attempt: &Attempt<'_>, source: Source<'_>) -> Outcome {
    execute(attempt, source).await.unwrap_or_else(|error| Outcome::failed(format!("could not start: {error}")))
}

async fn execute(attempt: &Attempt<'_>, source: Source<'_>) -> io::Result<Outcome> {
    let Attempt { agent, task, workspace, .. } = attempt;
    // Outside the workspace, which holds only what the steps put there.
    let files = tempfile::tempdir_in(&agent.config.scratch)?;
    let [input, output, checkpoint, script_file] =
        ["input.json", "output", "checkpoint", "script"].map(|name| files.path().join(name));
    fs::write(&input, encode(&task.input))?;
    if let Some(saved) = &task.checkpoint {
        fs::write(&checkpoint, &saved.0)?;
    }
    let words = match source {
        Source::Words(words) => words.to_vec(),
        Source::Script(text) => {
            fs::write(&script_file, script::body(text))?;
            let search_path = task.env.get("PATH").map(OsString::from).or_else(|| env::var_os("PATH"));
            let mut interpreter = script::interpreter(text, &search_path.unwrap_or_default());
            attempt.notify(interpreter.warning).await;
            interpreter.words.push(script_file.display().to_string());
            interpreter.words
        }
    };

    let mut env = agent.common_env();
    // Python holds back what it prints to a pipe, and a kill would lose it.
    env.insert("PYTHONUNBUFFERED".into(), "1".into());
    env.extend(task.env.clone());
    env.extend(task.gpus.as_ref().and_then(|gpus| agent.inventory.get()?.visibility(gpus)));
    env.extend(task.traceparent.clone().map(|parent| ("TRACEPARENT".into(), parent)));
    let own = [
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
    env.extend(own.map(|(name, value)| (name.into(), value)));

    let server = agent.config.handler.as_ref().and_then(|handler| handler.http.as_ref());
    let hidden = server.map(handler::secret_variables).unwrap_or_default();
    let launch = Launch { program: Program::Command(words), env, hidden, folder: Some(workspace.to_path_buf()) };
    let mut tree = agent.nursery.start(&launch).await?;
    let logs = Logs::forward(&mut tree, attempt.printer(), Some(attempt.transcript));
    let interrupted = tokio::select! {
        _ = tree.wait() => None,
        outcome = attempt.interruption() => Some(outcome),
        problem = follow_checkpoint(attempt, &checkpoint) => Some(Outcome::failed(problem)),
    };
    let exit = tree.stop().await;
    agent.check_accounted_for(&exit);
    let account = logs.explain(exit.to_string()).await;

    let last = read_bounded(&checkpoint, MAX_CHECKPOINT_BYTES).filter(|bytes| !bytes.is_empty());
    let saved = last.map_or(Ok(()), |bytes| attempt.checkpoint(bytes));
    Ok(match (interrupted, exit) {
        (Some(outcome), _) => outcome,
        (_, Exit::Code(0)) => match saved {
            Ok(()) => read_output(attempt, &output).await,
            Err(problem) => Outcome::failed(problem),
        },
        (_, exit @ Exit::Unaccounted) => Outcome::Lost(format!("its keeper process {exit}")),
        _ => Outcome::failed(account),
    })
}

async fn read_output(attempt: &Attempt<'_>, path: &Path) -> Outcome {
    match output::parse(read_bounded(path, MAX_OUTPUT_BYTES).unwrap_or_default(), attempt.task.output_format) {
        Ok((value, notices)) => {
            attempt.notify(notices).await;
            attempt.success(value, None)
        }
        // Running the command again would only repeat its work.
        Err(problem) => Outcome::failed_for_good(problem),
    }
}

/// Saves the file whenever it has changed. Returns only if it cannot.
async fn follow_checkpoint(attempt: &Attempt<'_>, path: &Path) -> String {
    let mut saved = attempt.task.checkpoint.as_ref().map(|checkpoint| checkpoint.0.clone());
    loop {
        tokio::time::sleep(CHECKPOINT_POLL).await;
        let first = read_bounded(path, MAX_CHECKPOINT_BYTES);
        if first == saved {
            continue;
        }
        // A file that is empty, or differs a moment later, is being written.
        tokio::time::sleep(CHECKPOINT_POLL / 25).await;
        if let Some(bytes) = read_bounded(path, MAX_CHECKPOINT_BYTES)
            .filter(|second| !second.is_empty() && Some(second) == first.as_ref())
        {
            if let Err(problem) = attempt.checkpoint(bytes) {
                return problem;
            }
            saved = first;
        }
    }
}

/// Reads one byte past the limit, so that the caller can tell. Opening a pipe would block.
fn read_bounded(path: &Path, limit: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    file.take(limit as u64 + 1).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
