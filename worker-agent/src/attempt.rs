//! What a running step can use: its task, workspace, log and checkpoint, and the signals that end it.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use limpet_protocol::{
    Checkpoint, MAX_CHECKPOINT_BYTES, MAX_JSON_DEPTH, MAX_STORED_OUTPUT_BYTES, Outcome, Stored, Task, Usage,
    checked_size, encode, json_depth,
};
use serde_json::Value;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::{
    agent::Agent,
    attempt_log::{AttemptLog, MAX_STREAMED_BYTES},
    checkpoints::Checkpoints,
    files::inputs::Inputs,
    lock,
    printer::Printer,
    workspaces::has_entries,
};

/// A running attempt, as the code for each kind of step sees it.
pub struct Attempt<'a> {
    pub agent: &'a Agent,
    pub task: &'a Task,
    pub workspace: &'a Path,
    pub inputs: &'a Inputs,
    pub log: &'a Arc<AttemptLog>,
    pub checkpoints: &'a Checkpoints<'a>,
    pub details: &'a Mutex<ReportDetails>,
    /// Cancelled by a stop order.
    pub stop: &'a CancellationToken,
    /// When the step's timeout expires.
    pub deadline: Option<Instant>,
}

/// On whose behalf the handler is called: one attempt, or the items of a batch.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub agent: &'a Agent,
    /// The names of the run, the step and its path. Of a batch, they are those of the first item.
    pub run_name: &'a str,
    pub step: &'a str,
    pub path: &'a str,
    pub logs: &'a [Arc<AttemptLog>],
}

impl Caller<'_> {
    /// Returns a printer that writes to the pod's log, with the run's name and the step's path before each line.
    fn printer(&self) -> Printer {
        self.agent.printer(&format!("{}/{}", self.run_name, self.path))
    }

    /// Adds a message of the agent's own to the steps' logs and to the pod's log.
    pub async fn log_notice(&self, line: String) {
        for log in self.logs {
            log.add_line(line.clone());
        }
        self.print_to_pod_log(line).await;
    }

    async fn print_to_pod_log(&self, line: String) {
        let mut printer = self.printer();
        printer.print_lines(&[line]).await;
        printer.flush().await;
    }
}

/// The fields of the report, besides the outcome, that are filled in while the step runs.
#[derive(Default)]
pub struct ReportDetails {
    pub usage: Usage,
    /// The cache key that the task was loading when it timed out.
    pub loading: Option<String>,
    /// The size of the output as JSON.
    pub output_bytes: usize,
    /// The JSON pointers to the paths in the output that the task has returned as artifacts.
    pub artifact_pointers: Vec<String>,
    /// Whether the step has emitted an event, or changed its run's memory or workspace.
    pub has_side_effects: bool,
    pub stored: Stored,
    pub can_store: bool,
}

/// Something that a step has produced, and that is too large.
#[derive(Debug, thiserror::Error)]
pub enum LimitError {
    #[error("a streamed value is over the limit of {MAX_STREAMED_BYTES} bytes, or is nested too deeply")]
    StreamedValue,
    #[error("the checkpoint is larger than the limit of {MAX_CHECKPOINT_BYTES} bytes")]
    Checkpoint,
}

/// Returns when the timeout of a step that starts now expires.
pub fn deadline_of(task: &Task) -> Option<Instant> {
    Instant::now().checked_add(Duration::from_millis(task.timeout_ms?))
}

impl<'a> Attempt<'a> {
    pub fn caller(&self) -> Caller<'a> {
        let Task { run_name, step, path, .. } = self.task;
        Caller { agent: self.agent, run_name, step, path, logs: std::slice::from_ref(self.log) }
    }

    /// Returns a printer that writes to the pod's log, with the run's name and the step's path before each line.
    pub fn printer(&self) -> Printer {
        self.caller().printer()
    }

    /// Adds the agent's own messages to the step's log and to the pod's log.
    pub async fn log_notices(&self, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.caller().log_notice(line).await;
        }
    }

    /// Publishes a value that the step has streamed. Fails if the value is too large or nested too deeply.
    pub async fn stream(&self, value: Value) -> Result<(), LimitError> {
        if encode(&value).len() > MAX_STREAMED_BYTES || json_depth(&value) > MAX_JSON_DEPTH {
            return Err(LimitError::StreamedValue);
        }
        let line = value.to_string();
        self.log.add_streamed_value(value);
        self.caller().print_to_pod_log(line).await;
        Ok(())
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
        match checked_size("the output", &output, MAX_STORED_OUTPUT_BYTES) {
            Ok(size) => {
                lock(self.details).output_bytes = size;
                // A workspace that belongs to no run ends with the step.
                let workspace = self.task.binding.is_some() && has_entries(self.workspace);
                Outcome::Succeeded { output, memory: has_state, workspace }
            }
            Err(error) => Outcome::failed_permanently(error.to_string()),
        }
    }

    /// Queues a checkpoint, in place of any that is not yet saved. Fails if the checkpoint is too large.
    pub fn queue_checkpoint(&self, bytes: Vec<u8>) -> Result<(), LimitError> {
        if bytes.len() > MAX_CHECKPOINT_BYTES {
            return Err(LimitError::Checkpoint);
        }
        self.checkpoints.queue(Checkpoint(bytes));
        Ok(())
    }
}
