//! Runs the items of a batch in the handler. That takes one call, unless the call fails and the batch is split.
//!
//! - `waiting` gathers the items, and holds those that wait for a call.
//! - `call` makes one call, and stops it when a timeout passes or nothing wants its results.
//! - `split` decides from the end of a call which items have ended, and which run again together.

mod call;
mod split;
mod waiting;

use std::{
    collections::BTreeSet,
    mem::take,
    pin::pin,
    sync::{Arc, OnceLock},
};

use limpet_protocol::{Incarnation, Outcome, StatePolicy, Task};
use tokio::task::yield_now;

use self::{
    split::{Overload, Verdict},
    waiting::Waiting,
};
use super::restart;
use crate::{
    agent::Agent,
    attempt::Caller,
    attempt_log::AttemptLog,
    connection::{Connection, wire::FromHandler},
    process::Uptime,
    seat::{Member, Seat},
};

/// Items that have ended, each with the message that tells it so.
type Ends = Vec<(Member, FromHandler)>;

/// Runs one batch.
pub struct BatchRunner<'a> {
    agent: &'a Agent,
    task: String,
    /// The name of the first item's run, its step and its path.
    names: [String; 3],
    incarnation: Incarnation,
    waiting: Waiting,
    /// Whether any item has files to copy before the slot is used again.
    keeps_slot: bool,
}

impl<'a> BatchRunner<'a> {
    /// Returns the runner for `count` items of the handler's task `task`, and a seat for each.
    pub fn new(agent: &'a Agent, task: &str, first: &Task, count: usize) -> (Self, Vec<Seat>) {
        let (waiting, seats) = Waiting::new(count);
        let runner = Self {
            agent,
            task: task.into(),
            names: [&first.run_name, &first.step, &first.path].map(String::clone),
            incarnation: first.incarnation,
            waiting,
            keeps_slot: agent.config.state != StatePolicy::Keep,
        };
        (runner, seats)
    }

    /// Runs the batch once `turn` gives it a slot, or gives its items back if that gives none.
    ///
    /// Before the last items end, `oversized` is set if a call was too large although each of its items fitted alone.
    pub async fn run<Slot>(mut self, turn: impl Future<Output = Option<Slot>>, oversized: &OnceLock<u32>) {
        let mut turn = pin!(turn);
        let mut slot = loop {
            tokio::select! {
                biased;
                slot = &mut turn => break slot,
                note = self.waiting.notes.recv() => match note {
                    Some(note) => self.waiting.handle(note),
                    None => return,
                },
            }
        };
        if slot.is_none() {
            return self.waiting.recall().await;
        }
        self.waiting.assemble().await;
        let ends = self.run_calls(oversized).await;
        if !self.keeps_slot {
            // The next batch reaches the handler first, and these items are reported while it runs.
            slot = None;
            yield_now().await;
        }
        deliver(ends);
        while self.waiting.notes.recv().await.is_some() {}
        self.agent.wipe_tmp_dir().await;
        drop(slot);
    }

    /// Returns whether the incarnation that the batch was sent to can take a call, once no restart is pending.
    async fn is_serving(&self, connection: &Connection) -> bool {
        connection.wait_for_pending_restart().await;
        self.incarnation == self.agent.incarnation() && !self.agent.shutdown.is_cancelled()
    }

    /// Calls the handler until every item has ended. The ends from the last call are returned, and not yet delivered.
    async fn run_calls(&mut self, oversized: &OnceLock<u32>) -> Ends {
        let connection = self.agent.handler.borrow().connection.clone();
        let connection = match connection {
            Some(connection) if self.is_serving(&connection).await => connection,
            _ => {
                self.waiting.end_all(&Outcome::Declined);
                return Ends::new();
            }
        };
        let [run_name, step, path] = &self.names;
        let agent = self.agent;
        let started_at = Uptime::now();
        let mut overload = Overload::default();
        let mut ends = Ends::new();
        let mut logs = Vec::new();
        while let Some(mut group) = self.waiting.next_group() {
            logs = one_log_for_each_run(&group);
            let caller = Caller { agent, run_name, step, path, logs: &logs };
            let end = call::run(&mut self.waiting, &self.task, caller, &connection, &mut group).await;
            let Verdict { ended, again, notice } = split::decide(group, end, &mut overload);
            ends = ended;
            self.keeps_slot |= ends.iter().any(|(member, message)| member.keeps_slot || has_artifacts(message));
            if let Some(notice) = notice {
                caller.log_notice(notice).await;
            }
            self.waiting.run_next(again);
            if self.waiting.is_empty() {
                break;
            }
            deliver(take(&mut ends));
            if self.keeps_slot {
                // The next call may overwrite the files that those items are copying.
                self.waiting.wait_for_departures().await;
            }
            if !self.is_serving(&connection).await {
                // This counts as a loss, or an item that always forces a restart would be sent for ever.
                self.waiting.end_all(&Outcome::Lost(connection.termination.wait().await.message.clone()));
            }
        }
        if !logs.is_empty() {
            let caller = Caller { agent, run_name, step, path, logs: &logs };
            restart::apply_pool_policies(caller, &connection, started_at).await;
        }
        if let Some(size) = overload.oversized() {
            oversized.get_or_init(|| size);
        }
        ends
    }
}

fn deliver(ends: Ends) {
    for (member, message) in ends {
        member.send(message);
    }
}

fn has_artifacts(message: &FromHandler) -> bool {
    matches!(message, FromHandler::Result { artifacts, .. } if !artifacts.is_empty())
}

/// Returns the log of each run's first item. What the call prints goes there, so that a run's log shows it once.
fn one_log_for_each_run(group: &[Member]) -> Vec<Arc<AttemptLog>> {
    let mut runs = BTreeSet::new();
    let mut logs = Vec::new();
    for member in group {
        let is_first = runs.insert(&member.run);
        if is_first {
            logs.push(Arc::clone(&member.log));
        }
    }
    logs
}
