//! A `task` step: one call to the handler.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use limpet_protocol::{Emit, MAX_KEY_BYTES, Outcome, Progress, Retry, check_event, encode};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{
    PATIENCE, check_health,
    connection::{Call, Connection},
    restart,
    wire::{Context, FromHandler, ToHandler},
};
use crate::{
    attempt::Attempt,
    clip, lock,
    process::{GRACE, Moment},
};

const LEFTOVER_POLL: Duration = Duration::from_millis(100);
/// How long the processes of a stopped task may take to end by themselves.
const LEFTOVER_GRACE: Duration = Duration::from_secs(1);
const MAX_MESSAGE_CHARS: usize = 2000;
const MAX_REASON_CHARS: usize = 200;
const MAX_LINE_CHARS: usize = 16 << 10;

pub async fn call(attempt: &Attempt<'_>, name: &str) -> Outcome {
    let Attempt { agent, task, workspace, .. } = attempt;
    let Some(connection) = agent.handler.borrow().connection.clone() else { return Outcome::Declined };
    let gpus = task.gpus.as_ref().zip(agent.inventory.get()).map(|(gpus, inventory)| inventory.numbers(gpus));
    let context = Context {
        run: &task.run_name,
        step: &task.step,
        attempt: task.attempt,
        round: task.round,
        gpus: gpus.as_deref().unwrap_or_default(),
        traceparent: task.traceparent.as_deref(),
        worker: &agent.config.worker_name,
        node: &agent.node,
        workspace,
        state_id: task.tenancy.as_ref().map(ToString::to_string),
        replay_mode: task.replay_mode.as_str(),
        lost: task.lost.names(),
        checkpoint: task.checkpoint.as_ref().and_then(|saved| serde_json::from_slice(&saved.0).ok()),
    };
    let began = Moment::now();
    let running = connection.count_as_running();
    connection.begin_step(attempt).await;
    let mut exchange = Exchange {
        attempt,
        connection: &connection,
        call: connection.call(|id| ToHandler::Run { id, task: name, input: &task.input, context: &context }),
        events: 0,
        loading: None,
        kept_processes: BTreeSet::new(),
        has_damaged_handler: false,
    };

    let ended = exchange.see_through().await;
    drop(running);
    let outcome = match ended {
        Ok(outcome) => exchange.conclude(outcome).await,
        Err(outcome) => {
            if outcome == Outcome::TimedOut {
                lock(attempt.notes).loading = exchange.loading.take();
            }
            exchange.stop(began).await;
            outcome
        }
    };
    let outcome = connection.end_step(attempt, outcome).await;
    restart::after_step(attempt, &connection, began).await;
    outcome
}

/// The call, and what the handler has said about it so far.
struct Exchange<'a> {
    attempt: &'a Attempt<'a>,
    connection: &'a Connection,
    call: Call<'a>,
    events: u32,
    loading: Option<String>,
    /// Processes that the handler has named as its own.
    kept_processes: BTreeSet<i32>,
    /// Whether this task was the first to ask for a restart.
    has_damaged_handler: bool,
}

impl Exchange<'_> {
    /// `Ok` if the task is over and its events are stored, and `Err` if it must be stopped.
    async fn see_through(&mut self) -> Result<Outcome, Outcome> {
        let attempt = self.attempt;
        let (outbox, mut events) = mpsc::unbounded_channel();
        let mut sending = pin!(async {
            while let Some(event) = events.recv().await {
                attempt.agent.link.emit(&event).await.map_err(|cause| Outcome::failed(unsent(&cause)))?;
            }
            Ok(())
        });
        let outcome = tokio::select! {
            ended = self.follow(Some(&outbox)) => ended?,
            Err(failure) = &mut sending => return Err(failure),
            outcome = attempt.interruption() => return Err(outcome),
        };
        drop(outbox);
        // The task was in time, so an outage that delays its events must not time it out.
        tokio::select! {
            biased;
            sent = sending => Ok(sent.err().unwrap_or(outcome)),
            outcome = attempt.abandonment() => Ok(outcome),
        }
    }

    /// Reads the call's messages, to the same effect. A task that is being stopped has no `outbox` for events.
    async fn follow(&mut self, outbox: Option<&mpsc::UnboundedSender<Emit>>) -> Result<Outcome, Outcome> {
        loop {
            match self.call.next().await {
                Err(cause) => return Ok(Outcome::Lost(cause)),
                Ok(FromHandler::Result { output, has_state, usage, notices, .. }) => {
                    lock(self.attempt.notes).usage = usage;
                    self.attempt.notify(notices).await;
                    return Ok(self.attempt.success(output, Some(has_state)));
                }
                Ok(FromHandler::Error { message, fatal, retry_after, .. }) => {
                    let retry = match retry_after {
                        _ if fatal => Retry::Never,
                        Some(seconds) => Retry::AfterMs((seconds * 1000.0) as u64),
                        None => Retry::Allowed,
                    };
                    return Ok(Outcome::Failed { message: clip(&message, MAX_MESSAGE_CHARS), retry });
                }
                Ok(FromHandler::Unreadable { problem, is_last, .. }) => {
                    let failure = Outcome::failed_for_good(format!("the handler's answer cannot be read: {problem}"));
                    return if is_last { Ok(failure) } else { Err(failure) };
                }
                Ok(message) => self.hear(message, outbox).await.map_err(Outcome::failed_for_good)?,
            }
        }
    }

    /// Acts on a message that does not end the call.
    async fn hear(&mut self, message: FromHandler, outbox: Option<&mpsc::UnboundedSender<Emit>>) -> Result<(), String> {
        let Attempt { agent, task, transcript, .. } = self.attempt;
        match message {
            FromHandler::Checkpoint { value, .. } => self.attempt.checkpoint(encode(&value))?,
            FromHandler::Stream { value, .. } => self.attempt.stream(value).await?,
            FromHandler::Log { line, .. } => transcript.log(clip(&line, MAX_LINE_CHARS)),
            FromHandler::Print { stream, text, .. } => transcript.print(stream, text.as_bytes()),
            FromHandler::Loading { key, .. } => self.loading = key.map(|key| clip(&key, MAX_KEY_BYTES)),
            FromHandler::Keep { pids, .. } => self.kept_processes = pids,
            FromHandler::Restart { reason, .. } => {
                let cause = format!("step {} {}", task.step, clip(&reason, MAX_REASON_CHARS));
                self.has_damaged_handler |= self.connection.damage.set(cause).is_ok();
            }
            FromHandler::Progress { done, total, .. } => {
                if let Some(running) = agent.ledger().running.get_mut(&task.token) {
                    running.progress = Some(Progress { done, total });
                }
            }
            FromHandler::Emit { name, data, .. } => {
                self.events += 1;
                check_event(&name, &data).map_err(|cause| unsent(&cause))?;
                if let Some(outbox) = outbox {
                    let _ = outbox.send(Emit { token: task.token.clone(), number: self.events, name, data });
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Restarts a handler that cannot be trusted. A task that may have failed through no fault of its own is lost.
    async fn conclude(self, outcome: Outcome) -> Outcome {
        let Self { attempt, connection, call, has_damaged_handler, .. } = self;
        drop(call);
        let has_failed = matches!(outcome, Outcome::Failed { .. });
        match connection.damage.get() {
            Some(cause) if has_damaged_handler => {
                restart::after_neighbours(attempt, connection, cause).await;
                outcome
            }
            Some(_) if has_failed => Outcome::Lost(connection.death.wait().await.account.clone()),
            // A sick handler fails every step at once. Asking after each failure keeps it from swallowing the queue.
            None if has_failed => match timeout(PATIENCE, check_health(connection)).await {
                Ok(Err(departure)) if connection.death.get().is_none() => {
                    Outcome::Lost(connection.dismiss(departure).await)
                }
                _ => outcome,
            },
            _ => outcome,
        }
    }

    /// Returns when nothing of the task is alive. Asking first keeps the model warm.
    async fn stop(mut self, began: Moment) {
        let Self { attempt, connection, .. } = self;
        let step = &attempt.task.step;
        connection.send(&ToHandler::Cancel { id: self.call.id });
        if timeout(GRACE, self.drain()).await.is_err() {
            let cause = format!("step {step} would not stop");
            tokio::select! {
                // It may yet end by itself, and then no restart is needed.
                () = self.drain() => {}
                () = restart::after_neighbours(attempt, connection, &cause) => {}
            }
        }
        let Self { call, kept_processes, has_damaged_handler, .. } = self;
        drop(call);
        if connection.dismissal.get().is_some() {
            connection.death.wait().await;
        } else if let Some(cause) = connection.damage.get().filter(|_| has_damaged_handler) {
            restart::after_neighbours(attempt, connection, cause).await;
        } else if has_left_processes(connection, began, &kept_processes).await {
            // They may hold the GPU, and killing them alone could break what the handler keeps.
            restart::after_neighbours(attempt, connection, &format!("step {step} left processes behind")).await;
        }
    }

    /// Reads the messages of a task that is being stopped, to their end.
    async fn drain(&mut self) {
        while self.follow(None).await.is_err() {}
    }
}

fn unsent(cause: &str) -> String {
    format!("an event was not sent: {cause}")
}

/// A process may be that of a task in another slot, so it counts only once it has outlived those too.
async fn has_left_processes(connection: &Connection, began: Moment, kept: &BTreeSet<i32>) -> bool {
    let suspects = &connection.tree.started_since(began) - kept;
    let (neighbours, grace_ends) = (connection.open_calls(), Instant::now() + LEFTOVER_GRACE);
    while !connection.tree.started_since(began).is_disjoint(&suspects) {
        if connection.open_calls().is_disjoint(&neighbours) && Instant::now() >= grace_ends {
            return true;
        }
        sleep(LEFTOVER_POLL).await;
    }
    false
}
