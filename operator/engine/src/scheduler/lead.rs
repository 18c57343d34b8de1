//! The request that a batch is formed around, and how long it waits for others.

use std::time::Duration;

use limpet_crds::Timestamp;
use limpet_protocol::{Batching, Gpus, MAX_BATCHED_ITEMS};

use super::{
    batch_key::BatchKey,
    filter,
    request::{PlacementRequest, QueueKey},
    snapshot::Snapshot,
};
use crate::{fleet::Worker, history::Unit, run::Run};

/// How many requests are examined for each place in a batch.
const REQUESTS_PER_PLACE: usize = 4;

/// The request that a batch is formed around, on the worker that it was placed on.
#[derive(Clone, Copy)]
pub struct Lead<'a> {
    pub snapshot: Snapshot<'a>,
    pub worker: &'a Worker,
    pub run: &'a Run,
    pub unit: Unit,
    pub task: &'a str,
    pub(super) queue_key: QueueKey,
    pub(super) batching: &'a Batching,
    pub(super) batch_key: BatchKey,
}

impl<'a> Lead<'a> {
    /// Returns `None` if the worker does not take the request's task in batches, or if its unit must run alone.
    pub fn new(snapshot: Snapshot<'a>, worker: &'a Worker, queue_key: QueueKey) -> Option<Self> {
        let run = snapshot.run_of(snapshot.queue.get(queue_key)?)?;
        let unit = queue_key.unit()?;
        let task = run.task_name(unit)?;
        let batching = worker.batching(task)?;
        let batch_key = BatchKey::of(run, unit, &batching.by)?;
        Some(Self { snapshot, worker, run, unit, task, queue_key, batching, batch_key })
    }

    /// Returns how many items a full batch has on this worker now.
    pub(super) fn full_size(self) -> usize {
        self.wanted_size().min(self.room_on_worker()).max(1) as usize
    }

    /// Returns whether the worker holds so many items that this batch must be smaller.
    pub(super) fn is_crowded(self) -> bool {
        self.room_on_worker() < self.wanted_size()
    }

    fn wanted_size(self) -> u32 {
        let limit = self.worker.batches.size_limit(self.task, self.snapshot.now).unwrap_or(u32::MAX);
        self.batching.size.min(limit)
    }

    fn room_on_worker(self) -> u32 {
        let held: u32 = self.worker.load.batches.values().map(|items| items.count).sum();
        MAX_BATCHED_ITEMS.saturating_sub(held)
    }

    /// Returns the other requests whose next unit has the lead's key: those of the runs that are bound to the worker,
    /// and then those that can go to any.
    pub(super) fn others(self) -> impl Iterator<Item = (QueueKey, &'a PlacementRequest)> {
        let Self { snapshot, worker, run, batch_key, .. } = self;
        let with_request = move |key| Some((key, snapshot.queue.get(key)?));
        let bound = snapshot.queue.for_own_worker(&worker.facts.key).filter_map(with_request);
        let bound = bound.filter(move |(_, request)| request.sub_queue.batch_keys.contains(&batch_key));
        let unbound = snapshot.queue.with_batch_key(batch_key, &run.plan.fairness_key).filter_map(with_request);
        let unbound = unbound.filter(|(_, request)| request.own_worker.as_ref() != Some(&worker.facts.key));
        // A stateless pool keeps runs apart.
        let may_share = move |request: &PlacementRequest| worker.facts.keeps_state || request.run == *run.id();
        let examined = bound.chain(unbound).take(self.full_size() * REQUESTS_PER_PLACE);
        examined.filter(move |(key, request)| *key != self.queue_key && may_share(request))
    }

    /// Returns whether a unit can start on the worker, with the devices that the batch has.
    pub(super) fn fits(self, run: &Run, unit: Unit, gpus: Option<&Gpus>) -> bool {
        filter::fits(self.snapshot, run, unit, self.worker).is_ok_and(|own| own.as_ref() == gpus)
    }
}

/// Returns until when a worker leaves a request in the queue, because its task has a `wait` and its batch is not full.
pub fn waits_until(
    snapshot: Snapshot<'_>,
    worker: &Worker,
    key: QueueKey,
    request: &PlacementRequest,
) -> Option<Timestamp> {
    if request.sub_queue.batch_keys.is_empty() {
        return None;
    }
    let run = snapshot.run_of(request)?;
    let step = run.step(key.unit()?);
    // The items of a `forEach` were all ready when its first batch was, so they have had their wait.
    if step.items.is_some() && step.attempts > 0 {
        return None;
    }
    let task = run.task_name(key.unit()?)?;
    let until = snapshot.queue.queued_at(key)? + Duration::from_millis(worker.batching(task)?.wait_ms);
    if until <= snapshot.now {
        return None;
    }
    let lead = Lead::new(snapshot, worker, key)?;
    let items_of = |(key, request): (QueueKey, &PlacementRequest)| {
        Some(snapshot.run_of(request)?.waiting_units(key.unit()?.into(), snapshot.now))
    };
    let waiting: usize = lead.others().chain([(key, request)]).filter_map(items_of).sum();
    (waiting < lead.full_size()).then_some(until)
}
