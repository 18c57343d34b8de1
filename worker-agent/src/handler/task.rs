//! Runs a `task` step: as one call to the handler over its Unix socket, or as an item of a batch.

use std::{
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use limpet_protocol::{Emit, InvalidEvent, Outcome, Progress, Retry, check_event, encode};
use tokio::sync::mpsc;

use super::{
    batch::BatchRunner,
    call::{self, CallState},
    restart,
};
use crate::{
    attempt::{Attempt, LimitError},
    connection::{
        Call, Connection,
        wire::{Context, FromHandler, Item, ToHandler},
    },
    lock,
    process::Uptime,
    seat::{Member, Seat},
    truncate_chars,
};

const MAX_MESSAGE_CHARS: usize = 2000;

/// Runs the handler's task `name`, and returns the outcome once the task has ended or been stopped.
pub async fn run_task_step(attempt: &Attempt<'_>, name: &str) -> Outcome {
    let Attempt { agent, task, .. } = attempt;
    if agent.handler.borrow().announced.batches.contains_key(name) {
        return Box::pin(run_as_only_item(attempt, name)).await;
    }
    let Some(connection) = agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let caller = attempt.caller();
    let context = context_of(attempt);
    let started_at = Uptime::now();
    let running = connection.count_as_running();
    connection.begin_step(caller.logs, agent.config.slots).await;
    let files = &attempt.inputs.pointers;
    let call = connection.call(|id| ToHandler::Run { id, task: name, input: &task.input, files, context: &context });
    let mut task_call = TaskCall::new(attempt, &connection, call);

    let ended = task_call.run_to_completion().await;
    drop(running);
    let outcome = match ended {
        CallEnd::Ended(outcome) => {
            let has_failed = matches!(outcome, Outcome::Failed { .. });
            task_call.into_state().check_handler(caller, &connection, has_failed).await.map_or(outcome, Outcome::Lost)
        }
        CallEnd::MustStop(outcome) => {
            task_call.note_timeout(&outcome);
            call::cancel(caller, &connection, task_call.call.id, task_call.wait_until_ended()).await;
            task_call.into_state().clean_up(caller, &connection, started_at).await;
            outcome
        }
    };
    let outcome = connection.end_step(attempt.log, outcome).await;
    restart::apply_pool_policies(caller, &connection, started_at).await;
    outcome
}

/// Runs an attempt that has a slot to itself, although its task takes batches.
async fn run_as_only_item(attempt: &Attempt<'_>, name: &str) -> Outcome {
    let (runner, mut seats) = BatchRunner::new(attempt.agent, name, attempt.task, 1);
    let Some(mut seat) = seats.pop() else { return Outcome::Declined };
    let item = async move { run_item(attempt, &mut seat).await };
    let oversized = OnceLock::new();
    let (outcome, ()) = tokio::join!(item, runner.run(async { Some(()) }, &oversized));
    outcome
}

/// Joins a batch, and returns the outcome once the handler is no longer working on this item.
pub async fn run_item(attempt: &Attempt<'_>, seat: &mut Seat) -> Outcome {
    // The batch keeps the time, from when it calls the handler.
    let attempt = &Attempt { deadline: None, ..*attempt };
    let Attempt { agent, task, .. } = attempt;
    let Some(connection) = agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let (call, messages) = connection.open_item();
    let id = call.id;
    let item = Item { id, input: &task.input, files: &attempt.inputs.pointers, context: &context_of(attempt) };
    let request = match serde_json::value::to_raw_value(&item) {
        Ok(request) => request,
        Err(error) => return Outcome::failed_permanently(format!("cannot write its request: {error}")),
    };
    seat.join(Member {
        id,
        request,
        run: task.token.run.clone(),
        timeout: task.timeout_ms.map(Duration::from_millis),
        log: Arc::clone(attempt.log),
        keeps_slot: task.files.is_some() || task.is_memoized,
        has_given_up: false,
        is_repeated: false,
        messages,
    });

    let mut task_call = TaskCall::new(attempt, &connection, call);
    match task_call.run_to_completion().await {
        CallEnd::Ended(outcome) => {
            task_call.note_timeout(&outcome);
            outcome
        }
        CallEnd::MustStop(outcome) => {
            seat.give_up(id);
            let has_not_started = task_call.wait_until_ended().await == Outcome::Declined;
            // A worker that shuts down has not lost an item that it never started.
            if has_not_started && matches!(outcome, Outcome::Lost(_)) { Outcome::Declined } else { outcome }
        }
    }
}

fn context_of<'a>(attempt: &Attempt<'a>) -> Context<'a> {
    let Attempt { agent, task, workspace, .. } = *attempt;
    let gpus = match (&task.gpus, agent.inventory.get()) {
        (Some(gpus), Some(inventory)) => inventory.device_indexes(gpus),
        _ => Vec::new(),
    };
    Context {
        run: &task.run_name,
        step: &task.step,
        attempt: task.attempt,
        round: task.round,
        gpus,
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
    }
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
    state: CallState,
}

impl<'a> TaskCall<'a> {
    fn new(attempt: &'a Attempt<'a>, connection: &'a Connection, call: Call<'a>) -> Self {
        Self { attempt, connection, call, event_count: 0, awaits_capture: false, state: CallState::default() }
    }

    /// Closes the call, and returns what the handler has said about it.
    fn into_state(self) -> CallState {
        self.state
    }

    /// Puts the key that the task is loading into the report of a timeout.
    fn note_timeout(&mut self, outcome: &Outcome) {
        if *outcome == Outcome::TimedOut {
            lock(self.attempt.details).loading = self.state.loading.take();
        }
    }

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
                Ok(FromHandler::Ended(outcome)) => return CallEnd::Ended(outcome),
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
        let Attempt { agent, task, .. } = self.attempt;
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
            other => self.state.handle(self.attempt.caller(), self.connection, other),
        }
        Ok(())
    }

    fn answer_checkpoint(&mut self) {
        if self.awaits_capture {
            self.awaits_capture = false;
            self.connection.send(&ToHandler::Captured { id: self.call.id });
        }
    }

    /// Handles the messages of a task that is being stopped, until the task has ended.
    async fn wait_until_ended(&mut self) -> Outcome {
        loop {
            self.answer_checkpoint();
            if let CallEnd::Ended(outcome) = self.receive_until_end(None).await {
                return outcome;
            }
        }
    }
}
