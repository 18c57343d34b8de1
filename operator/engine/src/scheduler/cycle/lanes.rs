//! The part of the cycle that looks after lanes. It comes last, so that a free slot gets work before a busy one.

use limpet_crds::Timestamp;

use super::Scheduler;
use crate::{
    fleet::{Recall, WorkerKey},
    run::Runs,
    scheduler::{
        batches::lanes::{self, Lane, LaneChange},
        queue::MAX_CANDIDATES,
    },
};

impl Scheduler {
    /// Returns the next change to a lane, with its worker. Call it when no placement is left.
    pub fn next_lane_change(&mut self, runs: &Runs, now: Timestamp) -> Option<(WorkerKey, LaneChange)> {
        while let Some(key) = self.lanes_to_try.first().cloned() {
            if let Some(change) = self.change_lanes_of(&key, runs, now) {
                return Some((key, change));
            }
            self.lanes_to_try.pop_first();
        }
        while let Some(idle) = self.idle_to_try.pop_first() {
            if let Some((key, lane)) = lanes::to_recall_for(self.snapshot(runs, now), &idle)
                && let Some(change) = self.recall(&key, lane, Some(idle))
            {
                return Some((key, change));
            }
        }
        None
    }

    fn change_lanes_of(&mut self, key: &WorkerKey, runs: &Runs, now: Timestamp) -> Option<LaneChange> {
        let worker = self.fleet.get(key)?;
        if let Some(batch) = lanes::due_to_start(worker) {
            return Some(LaneChange::Start(batch));
        }
        for lane in lanes::of(worker) {
            self.fleet.recount(key, Some(lane.id));
            let change = self.change_vacated_lane(key, lane, runs, now);
            self.fleet.recount(key, None);
            if change.is_some() {
                return change;
            }
        }
        None
    }

    fn change_vacated_lane(&mut self, key: &WorkerKey, lane: Lane, runs: &Runs, now: Timestamp) -> Option<LaneChange> {
        let snapshot = self.snapshot(runs, now);
        match lane.ahead {
            Some(ahead) if lanes::must_give_way(snapshot, key, ahead) => self.recall(key, lane, None),
            Some(_) => None,
            None => {
                let batch = lanes::next_batch(snapshot, key, lane)?;
                self.count_pick(runs, key, batch.lead, now);
                Some(LaneChange::SendAhead(batch))
            }
        }
    }

    fn recall(&mut self, key: &WorkerKey, lane: Lane, for_worker: Option<WorkerKey>) -> Option<LaneChange> {
        let batch = lane.ahead?;
        self.fleet.get_mut(key)?.batches.recalls.insert(lane.running, Recall { batch, for_worker });
        Some(LaneChange::Recall(batch))
    }

    /// Makes starting points of the workers whose lanes a run's requests may change. A run that has only just begun to
    /// wait may outrank a batch that was sent ahead. Any other can only fill a new one.
    pub(super) fn try_lanes(&mut self, namespace: &str, is_newly_waiting: bool) {
        let affected =
            self.fleet.batching_in(namespace).filter(|worker| is_newly_waiting || worker.load.has_open_lane());
        self.lanes_to_try.extend(affected.take(MAX_CANDIDATES).map(|worker| worker.facts.key.clone()));
    }

    /// Follows up a change to a worker's load: forgets the recalls in lanes that have moved on, and tries its lanes.
    pub(super) fn refresh_lanes(&mut self, key: &WorkerKey) {
        let Some(worker) = self.fleet.get_mut(key) else { return };
        let batches = &worker.load.batches;
        for (_, recall) in worker.batches.recalls.extract_if(.., |running, _| !batches.contains_key(running)) {
            // The batch may have started first, and then the idle worker needs another.
            self.idle_to_try.extend(recall.for_worker);
        }
        if !batches.is_empty() {
            self.lanes_to_try.insert(key.clone());
        }
    }
}
