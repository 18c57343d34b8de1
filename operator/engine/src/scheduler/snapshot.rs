//! The read-only view that every decision is made from.

use std::{cmp::Reverse, collections::BTreeSet};

use limpet_crds::{OnStateLoss, Timestamp};

use super::{
    batch_key::BatchInputs,
    overtaking::Overtakes,
    queue::Queue,
    request::{PlacementRequest, QueueKey},
    turns::{Turn, Turns},
};
use crate::{
    fleet::{Fleet, Worker, WorkerKey},
    history::GroupId,
    invariant::broken_invariant,
    limits::{Gate, Limits},
    run::{Run, Runs},
};

/// The engine's configuration.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// If false, soft runs leave their worker after every step, and sticky keys are ignored.
    pub soft_affinity: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { soft_affinity: true }
    }
}

/// The runs and the scheduler's state at one moment.
#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    pub now: Timestamp,
    pub settings: Settings,
    pub runs: &'a Runs,
    pub fleet: &'a Fleet,
    pub limits: &'a Limits,
    pub queue: &'a Queue,
    pub(super) overtakes: &'a Overtakes,
    pub(super) turns: &'a Turns,
    pub(super) batch_inputs: &'a BatchInputs,
    pub(super) workers_to_try: &'a BTreeSet<WorkerKey>,
    pub(super) gates_to_try: &'a BTreeSet<Gate>,
}

impl<'a> Snapshot<'a> {
    /// Returns the run that made a request. A run's requests are removed before the run is.
    pub fn run_of(self, request: &PlacementRequest) -> Option<&'a Run> {
        let run = self.runs.get(&request.run);
        if run.is_none() {
            broken_invariant!("the queue holds a request of the unknown run {}", request.run);
        }
        run.map(|run| &**run)
    }

    /// Returns where a request stands for a worker, apart from warmth and age. The least goes first.
    pub(super) fn standing(self, worker: &Worker, key: QueueKey) -> (Reverse<i32>, Turn) {
        let turn = |request: &PlacementRequest| self.turns.of(&request.sub_queue.fairness_key, worker, self.now);
        (key.priority, self.queue.get(key).map(turn).unwrap_or_default())
    }

    /// Puts requests that are in the order of the queue into the order in which it is their turn on a worker.
    pub(super) fn in_turn(
        self,
        worker: &Worker,
        keys: impl Iterator<Item = QueueKey>,
    ) -> impl Iterator<Item = QueueKey> {
        let mut rest = keys.fuse();
        let mut sorted = Vec::new();
        if self.queue.is_contested(&worker.facts.key.namespace) {
            sorted.extend(rest.by_ref());
            sorted.sort_by_cached_key(|key| self.standing(worker, *key));
        }
        sorted.into_iter().chain(rest)
    }

    /// Returns whether a group leaves its worker after each step, because soft affinity is turned off.
    ///
    /// A group that would restart or fail without its state keeps its worker all the same.
    pub fn is_affinity_off(self, run: &Run, group: GroupId) -> bool {
        let graph = run.graph(group.leader());
        let can_continue = graph.on_state_loss.is_none_or(|policy| policy == OnStateLoss::Continue);
        !self.settings.soft_affinity && !graph.is_hard() && can_continue
    }
}
