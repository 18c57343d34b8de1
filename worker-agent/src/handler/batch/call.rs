//! Makes one call of the handler with some items of a batch.

use std::time::Duration;

use limpet_protocol::{Outcome, Usage};
use tokio::time::{Instant, sleep_until};

use super::waiting::Waiting;
use crate::{
    attempt::Caller,
    connection::{
        Call, Connection,
        wire::{FromHandler, ItemResult, ToHandler},
    },
    handler::call::{CallState, cancel},
    lock,
    process::Uptime,
    seat::{Member, Note},
};

/// The least time for which a call goes on for the other items, after one has been stopped. That one may be stuck.
const MIN_PATIENCE: Duration = Duration::from_secs(10);

/// How a call has ended.
pub struct CallEnd {
    /// Of a call that was stopped, this is `None` unless it returned an output for every item all the same.
    pub reply: Option<Reply>,
    /// Set if the call was stopped because this timeout passed.
    pub timed_out: Option<Duration>,
    /// The cache key that the task was loading then.
    pub loading: Option<String>,
}

pub enum Reply {
    Results(Vec<ItemResult>, Usage),
    Raised(Raised),
    Lost(String),
}

/// The failure of a whole call.
pub struct Raised {
    pub message: String,
    pub fatal: bool,
    pub retry_after: Option<f64>,
    pub out_of_memory: bool,
}

/// Why a call is stopped.
enum Interruption {
    TimedOut(Duration),
    /// Every item has given up, or one has and the call has not ended since.
    Unwanted,
    Shutdown,
}

struct BatchCall<'a> {
    caller: Caller<'a>,
    connection: &'a Connection,
    call: Call<'a>,
    state: CallState,
}

/// Calls the handler's task with a group of items, and returns once it is no longer working on them.
pub async fn run(
    waiting: &mut Waiting,
    task: &str,
    caller: Caller<'_>,
    connection: &Connection,
    group: &mut [Member],
) -> CallEnd {
    let started_at = Uptime::now();
    let running = connection.count_as_running();
    connection.begin_step(caller.logs, caller.agent.config.slots).await;
    let items: Vec<_> = group.iter().map(|member| &*member.request).collect();
    let call = connection.call(|id| ToHandler::Batch { id, task, items: &items });
    let mut batch_call = BatchCall { caller, connection, call, state: CallState::default() };
    let replied = batch_call.watch(waiting, group).await;
    drop(running);

    let mut end = match replied {
        Ok(reply) => batch_call.finish(reply).await,
        Err(interruption) => batch_call.stop(interruption, group.len(), started_at).await,
    };
    let cause = if let Some(Reply::Lost(cause)) = &end.reply { Outcome::Lost(cause.clone()) } else { Outcome::Stopped };
    if let Some(log) = caller.logs.first()
        && let Outcome::Lost(cause) = connection.end_step(log, cause).await
    {
        end.reply = Some(Reply::Lost(cause));
    }
    end
}

impl BatchCall<'_> {
    /// Waits for the reply. Fails if the call must be stopped first.
    async fn watch(&mut self, waiting: &mut Waiting, group: &mut [Member]) -> Result<Reply, Interruption> {
        let began = Instant::now();
        let shutdown = &self.caller.agent.shutdown;
        let mut patience_ends_at = None;
        loop {
            let wanting = || group.iter().filter(|member| !member.has_given_up);
            if wanting().next().is_none() {
                return Err(Interruption::Unwanted);
            }
            let timeout = wanting().filter_map(|member| member.timeout).min();
            let note = tokio::select! {
                biased;
                reply = self.receive_reply() => {
                    if let Reply::Results(..) = reply {
                        let mut longest = lock(&self.connection.longest_batch);
                        *longest = began.elapsed().max(*longest);
                    }
                    return Ok(reply);
                }
                () = shutdown.cancelled() => return Err(Interruption::Shutdown),
                () = wait_until(timeout.and_then(|timeout| began.checked_add(timeout))) => {
                    return Err(Interruption::TimedOut(timeout.unwrap_or_default()));
                }
                () = wait_until(patience_ends_at) => return Err(Interruption::Unwanted),
                Some(note) = waiting.notes.recv() => note,
            };
            if let Note::GaveUp(id) = note
                && let Some(member) = group.iter_mut().find(|member| member.id == id)
            {
                member.has_given_up = true;
                let patience = MIN_PATIENCE.max(*lock(&self.connection.longest_batch) * 2);
                patience_ends_at.get_or_insert(Instant::now() + patience);
            } else {
                waiting.handle(note);
            }
        }
    }

    /// Handles the call's messages until its last one. It is cancel safe.
    async fn receive_reply(&mut self) -> Reply {
        loop {
            match self.call.next().await {
                Err(error) => return Reply::Lost(error.to_string()),
                Ok(FromHandler::Results { results, usage, .. }) => return Reply::Results(results, usage),
                Ok(FromHandler::Error { message, fatal, retry_after, out_of_memory, .. }) => {
                    return Reply::Raised(Raised { message, fatal, retry_after, out_of_memory });
                }
                Ok(FromHandler::Result { .. }) => {
                    return unreadable("a batch is answered with results, not with result");
                }
                Ok(FromHandler::Unreadable { problem, is_last: true, .. }) => return unreadable(&problem),
                Ok(message) => self.state.handle(self.caller, self.connection, message),
            }
        }
    }

    /// Checks the handler after the call has ended by itself.
    async fn finish(self, reply: Reply) -> CallEnd {
        let Self { caller, connection, call, state } = self;
        drop(call);
        let has_failed = match &reply {
            Reply::Results(results, _) => results.iter().all(|result| result.error.is_some()),
            Reply::Raised(_) => true,
            Reply::Lost(_) => false,
        };
        let reply = state.check_handler(caller, connection, has_failed).await.map_or(reply, Reply::Lost);
        CallEnd { reply: Some(reply), timed_out: None, loading: None }
    }

    /// Stops the call, and returns once none of its work or processes is left.
    async fn stop(mut self, interruption: Interruption, size: usize, started_at: Uptime) -> CallEnd {
        let Self { caller, connection, .. } = self;
        let loading = self.state.loading.take();
        let late_reply = cancel(caller, connection, self.call.id, self.receive_reply()).await;
        let Self { call, state, .. } = self;
        drop(call);
        state.clean_up(caller, connection, started_at).await;
        // Any failure or gap may be due to the stop.
        let is_complete = |results: &[ItemResult]| results.len() == size && results.iter().all(|it| it.error.is_none());
        let reply = late_reply.filter(|reply| matches!(reply, Reply::Results(results, _) if is_complete(results)));
        match interruption {
            Interruption::TimedOut(timeout) => CallEnd { reply, timed_out: Some(timeout), loading },
            Interruption::Unwanted => CallEnd { reply, timed_out: None, loading },
            Interruption::Shutdown => {
                CallEnd { reply: Some(Reply::Lost("its worker shut down".into())), timed_out: None, loading }
            }
        }
    }
}

fn unreadable(problem: &str) -> Reply {
    let message = format!("the handler's response cannot be read: {problem}");
    Reply::Raised(Raised { message, fatal: true, retry_after: None, out_of_memory: false })
}

async fn wait_until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}
