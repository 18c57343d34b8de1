//! Prevents starvation by bounding how often a worker passes over the oldest request that it could serve.

use std::collections::BTreeMap;

use super::queue::{Class, MAX_CANDIDATES, PlacementRequest, Queue, QueueKey};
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
    /// Counts that a worker takes a request, if an older one is waiting that it could serve now or once it has room.
    pub fn count(&mut self, worker: &Worker, taken: QueueKey, queue: &Queue, limits: &Limits) {
        if queue.get(taken).is_none_or(|request| request.own_worker.is_some()) {
            return;
        }
        let could_serve = |class: &Class| match class.fits(worker) {
            Ok(_) => true,
            Err(obstacle) => obstacle.exhausted_resource().is_some(),
        };
        let is_within_limits = |key: &QueueKey| queue.get(*key).is_some_and(|request| limits.all_open(request.gates()));
        let classes = queue.classes(&worker.facts.key.namespace).filter(|(class, _)| could_serve(class));
        let oldest = classes.filter_map(|(_, class)| class.heads().take(MAX_CANDIDATES).find(is_within_limits)).min();
        let Some(oldest) = oldest.filter(|oldest| *oldest < taken) else { return };

        let before = match self.0.get(&worker.facts.key) {
            Some((known, times)) if *known == oldest => *times,
            _ => 0,
        };
        self.0.insert(worker.facts.key.clone(), (oldest, before.saturating_add(1)));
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
        let overdue = self.overdue(worker).filter(|overdue| key.is_new && *overdue < key);
        let Some(larger) = overdue.and_then(|overdue| queue.get(overdue)) else { return false };
        let (Some(larger_class), Some(class)) = (&larger.class, &request.class) else { return false };
        let Err(obstacle) = larger_class.fits(worker) else { return false };
        limits.all_open(larger.gates())
            && obstacle.exhausted_resource().is_some_and(|resource| resource.is_used_by(&class.needs))
    }

    pub fn forget(&mut self, worker: &WorkerKey) {
        self.0.remove(worker);
    }
}
