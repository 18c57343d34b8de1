//! Runs one attempt, from waiting for a slot to building the report. This part is the same for every kind of step.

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
    attempt_log::{AttemptLog, MAX_STREAMED_BYTES},
    command, handler, lock,
    printer::Printer,
    workspaces::{delete_in_background, has_entries, remove_if_empty},
};

/// A running attempt, as the code for each kind of step sees it.
pub struct Attempt<'a> {
    pub agent: &'a Agent,
    pub task: &'a Task,
    pub workspace: &'a Path,
    pub log: &'a Arc<AttemptLog>,
    pub details: &'a Mutex<ReportDetails>,
    /// Cancelled by a stop order.
    stop: &'a CancellationToken,
    /// When the step's timeout expires.
    deadline: Option<Instant>,
    /// The newest checkpoint that the engine does not have yet.
    unsaved_checkpoint: watch::Sender<Option<Checkpoint>>,
}

/// The fields of the report, besides the outcome, that are filled in while the step runs.
#[derive(Default)]
pub struct ReportDetails {
    pub usage: Usage,
    /// The cache key that the task was loading when it timed out.
    pub loading: Option<String>,
}

/// Runs an attempt, and returns its report once none of its processes is left.
pub async fn run(agent: &Agent, task: &Task, stop: &CancellationToken) -> Report {
    let log = Arc::new(AttemptLog::new(task));
    let details = Mutex::default();
    let warm_version_before = lock(&agent.warm_keys).version();
    let outcome = execute(agent, task, stop, &log, &details).await;

    let ReportDetails { mut usage, loading } = std::mem::take(&mut *lock(&details));
    let has_succeeded = matches!(outcome, Outcome::Succeeded { .. });
    if has_succeeded
        && agent.config.state == StatePolicy::Keep
        && let Some(key) = &task.key
    {
        lock(&agent.warm_keys).record_use(key, &mut usage);
    }
    let telemetry = log.finish(&agent.operator).await;
    let have_warm_keys_changed = lock(&agent.warm_keys).version() != warm_version_before;
    let warm = if have_warm_keys_changed { Some(lock(&agent.warm_keys).expire_and_snapshot()) } else { None };
    Report {
        telemetry,
        warm,
        last_lines: if has_succeeded { Vec::new() } else { log.last_lines() },
        token: task.token.clone(),
        outcome,
        usage,
        loading,
        is_restart_due: task.incarnation == agent.incarnation() && agent.handler.borrow().is_restart_due(),
    }
}

/// Waits for a slot and for GPUs, runs the step in its workspace, and cleans up after it.
async fn execute(
    agent: &Agent,
    task: &Task,
    stop: &CancellationToken,
    log: &Arc<AttemptLog>,
    details: &Mutex<ReportDetails>,
) -> Outcome {
    let acquire_permits = async {
        let slot = agent.slots.acquire().await;
        let gpu_shares = agent.devices.acquire(task.gpus.as_ref()).await;
        (slot, gpu_shares)
    };
    let Some(_permits) = stop.run_until_cancelled(acquire_permits).await else { return Outcome::Stopped };
    let connection = agent.handler.borrow().connection.clone();
    let uses_handler = matches!(task.action, Action::Task(_) | Action::Http { .. });
    if let Some(connection) = connection
        && uses_handler
    {
        let was_stopped = stop.run_until_cancelled(connection.wait_for_pending_restart()).await.is_none();
        if was_stopped {
            return Outcome::Stopped;
        }
    }
    if task.incarnation != agent.incarnation() || agent.shutdown.is_cancelled() {
        return Outcome::Declined;
    }
    let workspace = match agent.workspaces.prepare(task) {
        Ok(workspace) => workspace,
        Err(error) => {
            let failure = Outcome::failed(format!("cannot create the workspace: {error}"));
            return add_full_volume_cause(agent, failure).await;
        }
    };
    let deadline = task.timeout_ms.and_then(|limit| Instant::now().checked_add(Duration::from_millis(limit)));
    let attempt = Attempt {
        agent,
        task,
        workspace: &workspace,
        log,
        details,
        stop,
        deadline,
        unsaved_checkpoint: watch::Sender::new(None),
    };

    let run_step = async {
        match &task.action {
            Action::Task(name) => handler::run_task_step(&attempt, name).await,
            Action::Http { method, path, stream } => handler::run_http_step(&attempt, method, path, *stream).await,
            Action::Command(argv) => command::run(&attempt, command::Source::Argv(argv)).await,
            Action::Script(text) => command::run(&attempt, command::Source::Script(text)).await,
        }
    };
    let outcome = tokio::select! {
        outcome = run_step => outcome,
        never = attempt.save_checkpoints_forever() => match never {},
        never = log.send_batches_forever(&agent.operator) => match never {},
    };
    let outcome = add_full_volume_cause(agent, outcome).await;
    if !matches!(outcome, Outcome::Succeeded { .. } | Outcome::Stopped) {
        // The next attempt needs the checkpoint, and may be sent as soon as this one is reported.
        attempt.flush_checkpoint().await;
    }

    let mut deletions = Vec::new();
    if task.binding.is_none() {
        let was_empty = remove_if_empty(&workspace);
        if !was_empty {
            deletions.push(delete_in_background(workspace.clone()));
        }
    }
    // Only a stateless pool waits for the deletions, because its next step must find nothing of this one.
    if let Some(tmp_dir) = agent.stateless_tmp_dir() {
        deletions.push(delete_in_background(tmp_dir.clone()));
        futures::future::join_all(deletions).await;
        if let Err(error) = fs::create_dir_all(tmp_dir) {
            tracing::warn!(%error, "cannot create the steps' TMPDIR");
        }
    }
    outcome
}

/// Prefixes the message of a failed or lost attempt with the fact that the workspace volume is full, if it is.
///
/// Programs report a full disk in many ways, or not at all.
async fn add_full_volume_cause(agent: &Agent, outcome: Outcome) -> Outcome {
    let with_prefix = |prefix: Option<String>, message: String| match prefix {
        Some(prefix) => format!("{prefix}: {message}"),
        None => message,
    };
    match outcome {
        Outcome::Failed { message, retry } => {
            Outcome::Failed { message: with_prefix(agent.workspaces.full_volume_message(), message), retry }
        }
        Outcome::Lost(cause) if agent.shutdown.is_cancelled() => {
            Outcome::Lost(with_prefix(agent.workspaces.over_size_limit_message().await, cause))
        }
        Outcome::Lost(cause) => Outcome::Lost(with_prefix(agent.workspaces.full_volume_message(), cause)),
        other => other,
    }
}

impl Attempt<'_> {
    /// Returns a printer that writes to the pod's log, with the run's name and the step's path before each line.
    pub fn printer(&self) -> Printer {
        self.agent.printer(&format!("{}/{}", self.task.run_name, self.task.path))
    }

    /// Adds the agent's own messages to the step's log and to the pod's log.
    pub async fn log_notices(&self, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.log.add_line(line.clone());
            self.print_to_pod_log(line).await;
        }
    }

    /// Publishes a value that the step has streamed. Fails if the value is too large or nested too deeply.
    pub async fn stream(&self, value: Value) -> Result<(), String> {
        if encode(&value).len() > MAX_STREAMED_BYTES || json_depth(&value) > MAX_JSON_DEPTH {
            return Err(format!(
                "a streamed value is over the limit of {MAX_STREAMED_BYTES} bytes, or is nested too deeply"
            ));
        }
        let line = value.to_string();
        self.log.add_streamed_value(value);
        self.print_to_pod_log(line).await;
        Ok(())
    }

    async fn print_to_pod_log(&self, line: String) {
        let mut printer = self.printer();
        printer.print_lines(&[line]).await;
        printer.flush().await;
    }

    /// Waits until the attempt is cancelled or times out. Returns the outcome to report once the step has ended.
    pub async fn cancelled_or_timed_out(&self) -> Outcome {
        tokio::select! {
            outcome = self.cancelled() => outcome,
            () = sleep_until(self.deadline.unwrap_or_else(Instant::now)), if self.deadline.is_some() => Outcome::TimedOut,
        }
    }

    /// Waits for a stop order or the agent's shutdown. Returns the outcome to report once the step has ended.
    pub async fn cancelled(&self) -> Outcome {
        tokio::select! {
            () = self.stop.cancelled() => Outcome::Stopped,
            () = self.agent.shutdown.cancelled() => Outcome::Lost("its worker shut down".into()),
        }
    }

    /// Returns the outcome of a step that has produced `output`: success, or a permanent failure if it is not valid.
    ///
    /// `has_state` says whether `ctx.state` holds anything, which only a handler's task can tell.
    pub fn outcome_for_output(&self, output: Value, has_state: Option<bool>) -> Outcome {
        match check_output(&output) {
            Ok(()) => Outcome::Succeeded { output, memory: has_state, workspace: has_entries(self.workspace) },
            Err(message) => Outcome::failed_for_good(message),
        }
    }

    /// Queues a checkpoint, in place of any that is not yet saved. Fails if the checkpoint is too large.
    ///
    /// It is saved in the background, so that an outage of the operator does not block the step.
    pub fn queue_checkpoint(&self, bytes: Vec<u8>) -> Result<(), String> {
        if bytes.len() > MAX_CHECKPOINT_BYTES {
            return Err(format!("the checkpoint is larger than the limit of {MAX_CHECKPOINT_BYTES} bytes"));
        }
        self.unsaved_checkpoint.send_replace(Some(Checkpoint(bytes)));
        Ok(())
    }

    async fn save_checkpoints_forever(&self) -> std::convert::Infallible {
        let mut unsaved = self.unsaved_checkpoint.subscribe();
        loop {
            let _ = unsaved.wait_for(Option::is_some).await;
            self.flush_checkpoint().await;
        }
    }

    /// Saves the queued checkpoint, if there is one, and waits until the operator has stored it.
    async fn flush_checkpoint(&self) {
        let Some(checkpoint) = self.unsaved_checkpoint.borrow().clone() else { return };
        let request = SaveCheckpoint { token: self.task.token.clone(), checkpoint };
        self.agent.operator.save_checkpoint(&request).await;
        self.unsaved_checkpoint.send_modify(|unsaved| {
            // The step may have queued a newer checkpoint in the meantime.
            if unsaved.as_ref() == Some(&request.checkpoint) {
                *unsaved = None;
            }
        });
    }
}
