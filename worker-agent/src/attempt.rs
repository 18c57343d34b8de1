//! One attempt, from its slot to its outcome, whatever kind of step it is.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use limpet_protocol::{
    Action, Checkpoint, MAX_CHECKPOINT_BYTES, MAX_JSON_DEPTH, Outcome, Report, SaveCheckpoint, StatePolicy, Task,
    Usage, check_output, encode, json_depth,
};
use serde_json::Value;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    agent::Agent,
    command, handler, lock,
    printer::Printer,
    transcript::{MAX_STREAMED_BYTES, Transcript},
    workspaces::{discard, holds_anything, remove_if_empty},
};

pub struct Attempt<'a> {
    pub agent: &'a Agent,
    pub task: &'a Task,
    pub workspace: &'a Path,
    pub transcript: &'a Arc<Transcript>,
    pub notes: &'a Mutex<Notes>,
    stop: &'a CancellationToken,
    deadline: Option<Instant>,
    /// The newest checkpoint that the engine does not have yet.
    unsaved: watch::Sender<Option<Checkpoint>>,
}

/// What the report tells beside the outcome.
#[derive(Default)]
pub struct Notes {
    pub usage: Usage,
    pub loading: Option<String>,
}

/// Returns when nothing of the attempt is alive.
pub async fn run(agent: &Agent, task: &Task, stop: &CancellationToken) -> Report {
    let (transcript, notes) = (Arc::new(Transcript::new(task)), Mutex::default());
    let warmth_before = lock(&agent.warmth).version();
    let outcome = execute(agent, task, stop, &transcript, &notes).await;

    let Notes { mut usage, loading } = std::mem::take(&mut *lock(&notes));
    let has_succeeded = matches!(outcome, Outcome::Succeeded { .. });
    if let Some(key) = task.key.as_ref().filter(|_| has_succeeded && agent.config.state == StatePolicy::Keep) {
        lock(&agent.warmth).note_use(key, &mut usage);
    }
    Report {
        telemetry: transcript.finish(&agent.link).await,
        warm: Some(lock(&agent.warmth))
            .filter(|warmth| warmth.version() != warmth_before)
            .map(|mut warmth| warmth.keys()),
        last_lines: if has_succeeded { Vec::new() } else { transcript.last_lines() },
        token: task.token.clone(),
        outcome,
        usage,
        loading,
        is_restart_due: task.incarnation == agent.incarnation() && agent.handler.borrow().is_restart_due(),
    }
}

async fn execute(
    agent: &Agent,
    task: &Task,
    stop: &CancellationToken,
    transcript: &Arc<Transcript>,
    notes: &Mutex<Notes>,
) -> Outcome {
    let room = async { (agent.slots.acquire().await, agent.devices.take(task.gpus.as_ref()).await) };
    let Some(_room) = stop.run_until_cancelled(room).await else { return Outcome::Stopped };
    let connection = agent.handler.borrow().connection.clone();
    if let Some(connection) = connection
        && matches!(task.action, Action::Task(_) | Action::Http { .. })
        && stop.run_until_cancelled(connection.wait_out_restart()).await.is_none()
    {
        return Outcome::Stopped;
    }
    if task.incarnation != agent.incarnation() || agent.shutdown.is_cancelled() {
        return Outcome::Declined;
    }
    let workspace = match agent.workspaces.prepare(task) {
        Ok(workspace) => workspace,
        Err(error) => {
            return name_full_volume(agent, Outcome::failed(format!("cannot make the workspace: {error}"))).await;
        }
    };
    let deadline = task.timeout_ms.and_then(|limit| Instant::now().checked_add(Duration::from_millis(limit)));
    let attempt = Attempt {
        agent,
        task,
        workspace: &workspace,
        transcript,
        notes,
        stop,
        deadline,
        unsaved: watch::Sender::new(None),
    };

    let work = async {
        match &task.action {
            Action::Task(name) => handler::call(&attempt, name).await,
            Action::Http { method, path, stream } => handler::request(&attempt, method, path, *stream).await,
            Action::Command(words) => command::run(&attempt, command::Source::Words(words)).await,
            Action::Script(text) => command::run(&attempt, command::Source::Script(text)).await,
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        never = attempt.save_checkpoints() => match never {},
        never = transcript.send_as_it_grows(&agent.link) => match never {},
    };
    let outcome = name_full_volume(agent, outcome).await;
    if !matches!(outcome, Outcome::Succeeded { .. } | Outcome::Stopped) {
        // The next attempt may be sent as soon as this one is reported.
        attempt.save_checkpoint().await;
    }

    let removal = (task.tenancy.is_none() && !remove_if_empty(&workspace)).then(|| discard(workspace.clone()));
    if let Some(folder) = agent.wiped_folder() {
        futures::future::join_all(removal.into_iter().chain([discard(folder.clone())])).await;
        if let Err(error) = fs::create_dir_all(folder) {
            tracing::warn!(%error, "cannot make the steps' TMPDIR");
        }
    }
    outcome
}

/// Programs tell of a full disk in many ways, or not at all.
async fn name_full_volume(agent: &Agent, outcome: Outcome) -> Outcome {
    let with = |cause: Option<String>, message: String| match cause {
        Some(cause) => format!("{cause}: {message}"),
        None => message,
    };
    match outcome {
        Outcome::Failed { message, retry } => {
            Outcome::Failed { message: with(agent.workspaces.lack_of_room(), message), retry }
        }
        Outcome::Lost(cause) if agent.shutdown.is_cancelled() => {
            Outcome::Lost(with(agent.workspaces.excess().await, cause))
        }
        Outcome::Lost(cause) => Outcome::Lost(with(agent.workspaces.lack_of_room(), cause)),
        other => other,
    }
}

impl Attempt<'_> {
    /// Writes to the pod's log, with the step's name before each line.
    pub fn printer(&self) -> Printer {
        self.agent.printer(&format!("{}/{}", self.task.run_name, self.task.path))
    }

    /// Adds lines of the agent's own to the step's log.
    pub async fn notify(&self, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.transcript.log(line.clone());
            self.print(line).await;
        }
    }

    pub async fn stream(&self, value: Value) -> Result<(), String> {
        if encode(&value).len() > MAX_STREAMED_BYTES || json_depth(&value) > MAX_JSON_DEPTH {
            return Err(format!(
                "a streamed value is over the limit of {MAX_STREAMED_BYTES} bytes, or is nested too deeply"
            ));
        }
        let line = value.to_string();
        self.transcript.stream(value);
        self.print(line).await;
        Ok(())
    }

    async fn print(&self, line: String) {
        let mut printer = self.printer();
        printer.print_lines(&[line]).await;
        printer.flush().await;
    }

    /// Resolves when the attempt must end early, with the outcome to report once it has.
    pub async fn interruption(&self) -> Outcome {
        tokio::select! {
            outcome = self.abandonment() => outcome,
            () = sleep_until(self.deadline.unwrap_or_else(Instant::now)), if self.deadline.is_some() => Outcome::TimedOut,
        }
    }

    /// The same, but for its timeout.
    pub async fn abandonment(&self) -> Outcome {
        tokio::select! {
            () = self.stop.cancelled() => Outcome::Stopped,
            () = self.agent.shutdown.cancelled() => Outcome::Lost("its worker shut down".into()),
        }
    }

    pub fn success(&self, output: Value, memory: Option<bool>) -> Outcome {
        match check_output(&output) {
            Ok(()) => Outcome::Succeeded { output, memory, workspace: holds_anything(self.workspace) },
            Err(message) => Outcome::failed_for_good(message),
        }
    }

    /// Saves in the background, so that an outage of the operator does not hold the step up.
    pub fn checkpoint(&self, bytes: Vec<u8>) -> Result<(), String> {
        if bytes.len() > MAX_CHECKPOINT_BYTES {
            return Err(format!("the checkpoint is larger than the limit of {MAX_CHECKPOINT_BYTES} bytes"));
        }
        self.unsaved.send_replace(Some(Checkpoint(bytes)));
        Ok(())
    }

    async fn save_checkpoints(&self) -> std::convert::Infallible {
        let mut unsaved = self.unsaved.subscribe();
        loop {
            let _ = unsaved.wait_for(Option::is_some).await;
            self.save_checkpoint().await;
        }
    }

    async fn save_checkpoint(&self) {
        let Some(checkpoint) = self.unsaved.borrow().clone() else { return };
        let request = SaveCheckpoint { token: self.task.token.clone(), checkpoint };
        self.agent.link.save(&request).await;
        self.unsaved.send_modify(|unsaved| _ = unsaved.take_if(|newest| *newest == request.checkpoint));
    }
}
