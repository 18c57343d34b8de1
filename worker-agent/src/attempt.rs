//! What a running step can use: its task, workspace, log and checkpoint, and the signals that end it.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use limpet_protocol::{
    Checkpoint, MAX_CHECKPOINT_BYTES, MAX_JSON_DEPTH, Outcome, SaveCheckpoint, Task, Usage, check_output, encode,
    json_depth,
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
    printer::Printer,
    workspaces::has_entries,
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

/// Something that a step has produced, and that is too large.
#[derive(Debug, thiserror::Error)]
pub enum LimitError {
    #[error("a streamed value is over the limit of {MAX_STREAMED_BYTES} bytes, or is nested too deeply")]
    StreamedValue,
    #[error("the checkpoint is larger than the limit of {MAX_CHECKPOINT_BYTES} bytes")]
    Checkpoint,
}

impl<'a> Attempt<'a> {
    /// Creates the attempt, and starts its timeout.
    pub fn new(
        agent: &'a Agent,
        task: &'a Task,
        workspace: &'a Path,
        log: &'a Arc<AttemptLog>,
        details: &'a Mutex<ReportDetails>,
        stop: &'a CancellationToken,
    ) -> Self {
        let deadline = task.timeout_ms.and_then(|limit| Instant::now().checked_add(Duration::from_millis(limit)));
        Self { agent, task, workspace, log, details, stop, deadline, unsaved_checkpoint: watch::Sender::new(None) }
    }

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
    pub async fn stream(&self, value: Value) -> Result<(), LimitError> {
        if encode(&value).len() > MAX_STREAMED_BYTES || json_depth(&value) > MAX_JSON_DEPTH {
            return Err(LimitError::StreamedValue);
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
            Err(error) => Outcome::failed_permanently(error.to_string()),
        }
    }

    /// Queues a checkpoint, in place of any that is not yet saved. Fails if the checkpoint is too large.
    ///
    /// It is saved in the background, so that an outage of the operator does not block the step.
    pub fn queue_checkpoint(&self, bytes: Vec<u8>) -> Result<(), LimitError> {
        if bytes.len() > MAX_CHECKPOINT_BYTES {
            return Err(LimitError::Checkpoint);
        }
        self.unsaved_checkpoint.send_replace(Some(Checkpoint(bytes)));
        Ok(())
    }

    /// Saves each checkpoint that the step queues.
    pub async fn save_checkpoints_forever(&self) -> std::convert::Infallible {
        let mut unsaved = self.unsaved_checkpoint.subscribe();
        loop {
            let _ = unsaved.wait_for(Option::is_some).await;
            self.flush_checkpoint().await;
        }
    }

    /// Saves the queued checkpoint, if there is one, and waits until the operator has stored it.
    pub async fn flush_checkpoint(&self) {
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
