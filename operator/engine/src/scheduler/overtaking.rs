//! Prevents starvation by bounding how often a worker passes over the request that is first in line.

use std::collections::BTreeMap;

use super::{
    queue::Queue,
    request::{PlacementRequest, QueueKey},
};
use crate::{
    fleet::{Worker, WorkerKey},
    limits::Limits,
};

/// How often a worker may take a later request in place of the same older one.
const MAX_OVERTAKES: u32 = 12;

/// For each worker, the request that it last passed over, and how often it has.
#[derive(Debug, Default)]
pub struct Overtakes(BTreeMap<WorkerKey, (QueueKey, u32)>);

impl Overtakes {
    /// Counts that a worker takes another request in place of this one, which was first in line.
    pub fn count(&mut self, worker: &Worker, first: QueueKey) {
        let before = match self.0.get(&worker.facts.key) {
            Some((known, times)) if *known == first => *times,
            _ => 0,
        };
        self.0.insert(worker.facts.key.clone(), (first, before.saturating_add(1)));
    }

    /// Returns the request that the worker may not pass over again, if there is one.
    pub fn overdue(&self, worker: &Worker) -> Option<QueueKey> {
        let (key, times) = self.0.get(&worker.facts.key)?;
        (*times >= MAX_OVERTAKES).then_some(*key)
    }

    /// Returns whether the worker must refuse a request, to gather room for a larger one that is overdue.
    ///
    /// Only new runs are refused, since the runs that have started may be what the larger one is waiting for.
    pub fn is_saving_room(
        &self,
        worker: &Worker,
        key: QueueKey,
        request: &PlacementRequest,
        queue: &Queue,
        limits: &Limits,
    ) -> bool {
        let Some(overdue) = self.overdue(worker).filter(|_| key.is_new) else { return false };
        let Some(larger) = queue.get(overdue) else { return false };
        let has_other_turn = larger.sub_queue.fairness_key != request.sub_queue.fairness_key;
        let comes_first = overdue < key || (has_other_turn && overdue.priority == key.priority);
        let (Some(larger_class), Some(class)) = (&larger.class, &request.class) else { return false };
        let Err(obstacle) = larger_class.fits(worker) else { return false };
        comes_first
            && limits.all_open(larger.gates())
            && obstacle.exhausted_resource().is_some_and(|resource| resource.is_used_by(&class.needs))
    }

    pub fn forget(&mut self, worker: &WorkerKey) {
        self.0.remove(worker);
    }
}
