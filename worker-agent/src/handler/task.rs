//! Runs a `task` step, which is one call to the handler over its Unix socket.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use limpet_protocol::{Emit, InvalidEvent, MAX_KEY_BYTES, Outcome, Progress, Retry, check_event, encode};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{RESPONSE_TIMEOUT, check_health, restart};
use crate::{
    attempt::{Attempt, LimitError},
    connection::{
        Call, Connection,
        wire::{Context, FromHandler, ToHandler},
    },
    lock,
    process::{GRACE_PERIOD, Uptime},
    truncate_chars,
};

const LEFTOVER_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the processes of a stopped task may take to end by themselves.
const LEFTOVER_GRACE_PERIOD: Duration = Duration::from_secs(1);
const MAX_MESSAGE_CHARS: usize = 2000;
const MAX_REASON_CHARS: usize = 200;
const MAX_LINE_CHARS: usize = 16 << 10;

/// Runs the handler's task `name`, and returns the outcome once the task has ended or been stopped.
pub async fn run_task_step(attempt: &Attempt<'_>, name: &str) -> Outcome {
    let Attempt { agent, task, workspace, .. } = attempt;
    let Some(connection) = agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let gpus = match (&task.gpus, agent.inventory.get()) {
        (Some(gpus), Some(inventory)) => inventory.device_indexes(gpus),
        _ => Vec::new(),
    };
    let context = Context {
        run: &task.run_name,
        step: &task.step,
        attempt: task.attempt,
        round: task.round,
        gpus: &gpus,
        traceparent: task.traceparent.as_deref(),
        worker: &agent.config.worker_name,
        node: &agent.node,
        workspace,
        state_id: task.binding.as_ref().map(ToString::to_string),
        replay_mode: task.replay_mode.as_str(),
        lost: task.lost.names(),
        checkpoint: task.checkpoint.as_ref().and_then(|saved| serde_json::from_slice(&saved.0).ok()),
        persist_workspace: task.files.as_ref().is_some_and(|files| files.persists_workspace),
        memoize: task.is_memoized,
    };
    let started_at = Uptime::now();
    let running = connection.count_as_running();
    connection.begin_step(attempt.log, attempt.agent.config.slots).await;
    let mut task_call = TaskCall {
        attempt,
        connection: &connection,
        call: connection.call(|id| ToHandler::Run {
            id,
            task: name,
            input: &task.input,
            files: &attempt.inputs.pointers,
            context: &context,
        }),
        event_count: 0,
        awaits_capture: false,
        loading: None,
        kept_processes: BTreeSet::new(),
        has_damaged_handler: false,
    };

    let ended = task_call.run_to_completion().await;
    drop(running);
    let outcome = match ended {
        CallEnd::Ended(outcome) => task_call.check_handler(outcome).await,
        CallEnd::MustStop(outcome) => {
            if outcome == Outcome::TimedOut {
                lock(attempt.details).loading = task_call.loading.take();
            }
            task_call.stop(started_at).await;
            outcome
        }
    };
    let outcome = connection.end_step(attempt.log, outcome).await;
    restart::apply_pool_policies(attempt, &connection, started_at).await;
    outcome
}

/// The outcome of a task, and whether the task is still running in the handler.
enum CallEnd {
    Ended(Outcome),
    MustStop(Outcome),
}

/// Why a message from a task fails its attempt permanently.
#[derive(Debug, thiserror::Error)]
enum MessageError {
    #[error(transparent)]
    OverLimit(#[from] LimitError),
    #[error("an event was not sent: {0}")]
    InvalidEvent(#[from] InvalidEvent),
}

/// The call that runs a task, and what the handler has reported about it so far.
struct TaskCall<'a> {
    attempt: &'a Attempt<'a>,
    connection: &'a Connection,
    call: Call<'a>,
    /// How many events the task has emitted.
    event_count: u32,
    /// Whether the task has sent a checkpoint with `wait` that is not answered yet.
    awaits_capture: bool,
    /// The cache key that the task is loading, or waiting for.
    loading: Option<String>,
    /// Processes that the handler has declared as its own, which do not count as left behind by the task.
    kept_processes: BTreeSet<i32>,
    /// Whether this task was the first to ask for a restart.
    has_damaged_handler: bool,
}

impl TaskCall<'_> {
    /// Handles the task's messages, and sends its events to the operator.
    ///
    /// A task counts as ended only once its events are stored.
    async fn run_to_completion(&mut self) -> CallEnd {
        let attempt = self.attempt;
        let (outbox, mut events) = mpsc::unbounded_channel();
        let mut sending = pin!(async {
            while let Some(event) = events.recv().await {
                let stored = attempt.agent.operator.emit_event(&event).await;
                stored.map_err(|error| Outcome::failed(format!("an event was not sent: {error}")))?;
            }
            Ok(())
        });
        let outcome = tokio::select! {
            end = self.receive_until_end(Some(&outbox)) => match end {
                CallEnd::Ended(outcome) => outcome,
                CallEnd::MustStop(_) => return end,
            },
            Err(failure) = &mut sending => return CallEnd::MustStop(failure),
            outcome = attempt.cancelled_or_timed_out() => return CallEnd::MustStop(outcome),
        };
        drop(outbox);
        // The task has ended in time, so an outage that delays its events must not time it out.
        tokio::select! {
            biased;
            sent = sending => CallEnd::Ended(sent.err().unwrap_or(outcome)),
            outcome = attempt.cancelled() => CallEnd::Ended(outcome),
        }
    }

    /// Handles the call's messages, until the task has ended or must be stopped.
    ///
    /// A task that is being stopped has no `outbox`, and its events are dropped.
    async fn receive_until_end(&mut self, outbox: Option<&mpsc::UnboundedSender<Emit>>) -> CallEnd {
        loop {
            match self.call.next().await {
                Err(error) => return CallEnd::Ended(Outcome::Lost(error.to_string())),
                Ok(FromHandler::Result { output, has_state, state_changed, artifacts, usage, notices, .. }) => {
                    let has_changed_state = self.attempt.task.binding.is_some() && state_changed.unwrap_or(has_state);
                    {
                        let mut details = lock(self.attempt.details);
                        details.usage = usage;
                        details.artifact_pointers = artifacts;
                        details.has_side_effects = has_changed_state || self.event_count > 0;
                    }
                    self.attempt.log_notices(notices).await;
                    return CallEnd::Ended(self.attempt.outcome_for_output(output, Some(has_state)));
                }
                Ok(FromHandler::Error { message, fatal, retry_after, .. }) => {
                    let retry = if fatal {
                        Retry::Never
                    } else if let Some(seconds) = retry_after {
                        Retry::AfterMs((seconds * 1000.0) as u64)
                    } else {
                        Retry::Allowed
                    };
                    return CallEnd::Ended(Outcome::Failed {
                        message: truncate_chars(&message, MAX_MESSAGE_CHARS),
                        retry,
                    });
                }
                Ok(FromHandler::Unreadable { problem, is_last, .. }) => {
                    let failure =
                        Outcome::failed_permanently(format!("the handler's response cannot be read: {problem}"));
                    return if is_last { CallEnd::Ended(failure) } else { CallEnd::MustStop(failure) };
                }
                Ok(message) => {
                    if let Err(error) = self.handle_message(message, outbox).await {
                        return CallEnd::MustStop(Outcome::failed_permanently(error.to_string()));
                    }
                }
            }
        }
    }

    /// Handles a message that does not end the call.
    async fn handle_message(
        &mut self,
        message: FromHandler,
        outbox: Option<&mpsc::UnboundedSender<Emit>>,
    ) -> Result<(), MessageError> {
        let Attempt { agent, task, log, .. } = self.attempt;
        match message {
            FromHandler::Checkpoint { value, wait, .. } => {
                // If this is cut short by an error or a stop, `wait_until_ended` answers.
                self.awaits_capture = wait;
                self.attempt.queue_checkpoint(encode(&value))?;
                if wait {
                    self.attempt.checkpoints.wait_until_captured().await;
                    self.answer_checkpoint();
                }
            }
            FromHandler::Stream { value, .. } => self.attempt.stream(value).await?,
            FromHandler::Log { line, .. } => log.add_line(truncate_chars(&line, MAX_LINE_CHARS)),
            FromHandler::Print { stream, text, .. } => log.write_output(stream, text.as_bytes()),
            FromHandler::Loading { key, .. } => self.loading = key.map(|key| truncate_chars(&key, MAX_KEY_BYTES)),
            FromHandler::Keep { pids, .. } => self.kept_processes = pids,
            FromHandler::Restart { reason, .. } => {
                let cause = format!("step {} {}", task.step, truncate_chars(&reason, MAX_REASON_CHARS));
                let is_first = self.connection.damage_cause.set(cause).is_ok();
                self.has_damaged_handler |= is_first;
            }
            FromHandler::Progress { done, total, .. } => {
                if let Some(running) = agent.registry().running.get_mut(&task.token) {
                    running.progress = Some(Progress { done, total });
                }
            }
            FromHandler::Emit { name, mut data, .. } => {
                self.event_count += 1;
                self.attempt.inputs.restore_references(&mut data);
                check_event(&name, &data)?;
                if let Some(outbox) = outbox {
                    let _ = outbox.send(Emit { token: task.token.clone(), number: self.event_count, name, data });
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn answer_checkpoint(&mut self) {
        if self.awaits_capture {
            self.awaits_capture = false;
            self.connection.send(&ToHandler::Captured { id: self.call.id });
        }
    }

    /// Restarts the handler if it is damaged or unhealthy after the task has ended, and returns the final outcome.
    ///
    /// A task that may have failed through no fault of its own is reported as lost.
    async fn check_handler(self, outcome: Outcome) -> Outcome {
        let Self { attempt, connection, call, has_damaged_handler, .. } = self;
        drop(call);
        let has_failed = matches!(outcome, Outcome::Failed { .. });
        match connection.damage_cause.get() {
            Some(cause) if has_damaged_handler => {
                restart::drain_and_restart(attempt, connection, cause).await;
                outcome
            }
            Some(_) if has_failed => Outcome::Lost(connection.termination.wait().await.message.clone()),
            // An unhealthy handler fails every step at once. A check after each failure keeps it from failing the whole
            // queue.
            None if has_failed => match timeout(RESPONSE_TIMEOUT, check_health(connection)).await {
                Ok(Err(reason)) if connection.termination.get().is_none() => {
                    Outcome::Lost(connection.terminate(reason).await)
                }
                _ => outcome,
            },
            _ => outcome,
        }
    }

    /// Stops the task, and returns once none of its work or processes is left.
    ///
    /// It first asks the handler to cancel the task, because a restart would lose the loaded model.
    async fn stop(mut self, started_at: Uptime) {
        let Self { attempt, connection, .. } = self;
        let step = &attempt.task.step;
        connection.send(&ToHandler::Cancel { id: self.call.id });
        let has_ended = timeout(GRACE_PERIOD, self.wait_until_ended()).await.is_ok();
        if !has_ended {
            let cause = format!("step {step} would not stop");
            tokio::select! {
                // The task may yet end by itself, and then no restart is needed.
                () = self.wait_until_ended() => {}
                () = restart::drain_and_restart(attempt, connection, &cause) => {}
            }
        }
        let Self { call, kept_processes, has_damaged_handler, .. } = self;
        drop(call);
        if connection.termination_request.get().is_some() {
            connection.termination.wait().await;
            return;
        }
        if has_damaged_handler && let Some(cause) = connection.damage_cause.get() {
            restart::drain_and_restart(attempt, connection, cause).await;
            return;
        }
        let have_exited = wait_for_leftover_processes(connection, started_at, &kept_processes).await;
        if !have_exited {
            // The processes may hold the GPU, and killing them alone could break what the handler has cached.
            restart::drain_and_restart(attempt, connection, &format!("step {step} left processes behind")).await;
        }
    }

    /// Handles the messages of a task that is being stopped, until the task has ended.
    async fn wait_until_ended(&mut self) {
        loop {
            self.answer_checkpoint();
            if let CallEnd::Ended(_) = self.receive_until_end(None).await {
                return;
            }
        }
    }
}

/// Waits for the processes that started during a stopped task to exit, and returns whether they all did.
///
/// A process may belong to a task in another slot, so it counts as left behind only once it has outlived those tasks.
async fn wait_for_leftover_processes(connection: &Connection, started_at: Uptime, kept: &BTreeSet<i32>) -> bool {
    let candidates = &connection.tree.pids_started_since(started_at) - kept;
    let other_calls = connection.open_call_ids();
    let deadline = Instant::now() + LEFTOVER_GRACE_PERIOD;
    while !connection.tree.pids_started_since(started_at).is_disjoint(&candidates) {
        let have_other_calls_ended = connection.open_call_ids().is_disjoint(&other_calls);
        if have_other_calls_ended && Instant::now() >= deadline {
            return false;
        }
        sleep(LEFTOVER_POLL_INTERVAL).await;
    }
    true
}
