//! Keeps the next batch ready on a worker, so that its devices do not wait for a hand-off.
//!
//! A *lane* is a slot that batches hand from each to the next. While one runs, the scheduler picks what it would give
//! that slot if it were free. If that is a full batch which needs the same capacity, it is *sent ahead*, and the agent
//! starts it by itself. Until then it can be *recalled*. Its items stay with the worker until the agent says that they
//! have not started, so a recall never makes a step run twice.

use limpet_protocol::{BatchId, Gpus, LaneId};

use super::gather::{self, Item};
use crate::{
    fleet::{Availability, Share, Worker, WorkerKey},
    history::Unit,
    run::{Run, RunningAttempt},
    scheduler::{
        filter,
        lead::Lead,
        placement::{self, PlacementAction},
        queue::MAX_CANDIDATES,
        request::QueueKey,
        scoring::{self, Deferrals},
        snapshot::Snapshot,
    },
};

/// What the scheduler has decided about a lane of a worker.
pub enum LaneChange {
    SendAhead(AheadBatch),
    /// The batch before this one has ended.
    Start(BatchId),
    Recall(BatchId),
}

/// A batch to send ahead.
pub struct AheadBatch {
    pub lane: LaneId,
    pub gpus: Option<Gpus>,
    pub lead: QueueKey,
    pub items: Vec<Item>,
}

/// The two batches of a lane that the scheduler can change.
#[derive(Clone, Copy)]
pub struct Lane {
    pub id: LaneId,
    pub running: BatchId,
    pub ahead: Option<BatchId>,
}

/// Returns a batch that was sent ahead, and that is now the first of its lane.
pub fn due_to_start(worker: &Worker) -> Option<BatchId> {
    let load = &worker.load;
    load.batches
        .iter()
        .find(|(id, items)| items.are_ahead && load.lane(items.lane).next() == Some(**id))
        .map(|(id, _)| *id)
}

/// Returns the worker's lanes, apart from those in which a batch has been recalled since the running one started.
pub fn of(worker: &Worker) -> Vec<Lane> {
    let load = &worker.load;
    let mut lanes = Vec::new();
    for (&running, items) in load.batches.iter().filter(|(id, _)| !worker.batches.recalls.contains_key(id)) {
        let batches: Vec<_> = load.lane(items.lane).collect();
        let ahead = match batches[..] {
            [_] => None,
            [first, next] if first == running && load.batches.get(&next).is_some_and(|it| it.are_ahead) => Some(next),
            _ => continue,
        };
        lanes.push(Lane { id: items.lane, running, ahead });
    }
    lanes
}

/// Returns the attempts of a batch that the engine has not abandoned.
pub fn items_of<'a>(
    snapshot: Snapshot<'a>,
    worker: &'a Worker,
    batch: BatchId,
) -> impl Iterator<Item = (&'a Run, &'a RunningAttempt)> {
    let claims =
        snapshot.fleet.claims_on(&worker.facts.key).filter(move |(_, claim)| claim.batches.contains_key(&batch));
    let mut runs: Vec<_> = claims.map(|(claimant, _)| &claimant.run).collect();
    runs.dedup();
    let runs = runs.into_iter().filter_map(|id| snapshot.runs.get(id));
    runs.flat_map(move |run| {
        run.running.values().filter(move |running| running.is_in(batch)).map(move |running| (&**run, &**running))
    })
}

/// Returns the batch to send ahead in a lane, if there is one. The lane must be vacated.
pub fn next_batch(snapshot: Snapshot<'_>, key: &WorkerKey, lane: Lane) -> Option<AheadBatch> {
    let worker = snapshot.fleet.get(key).filter(|worker| takes_batches_ahead(worker))?;
    let found = placement::for_worker(snapshot, key, &mut Deferrals::new())?;
    let PlacementAction::Start { worker: chosen, gpus, .. } = found.action else { return None };
    let lead = Lead::new(snapshot, worker, found.key).filter(|_| chosen == *key)?;
    if Share::of_unit(lead.run, lead.unit, gpus.as_ref()) != worker.load.batches.get(&lane.running)?.share {
        return None;
    }
    // It would only be recalled for a worker that is idle, even if that one waits before it loads a model.
    let mut idle = snapshot.fleet.free_in(&key.namespace).filter(|idle| *idle != key).take(MAX_CANDIDATES);
    if idle.any(|idle| snapshot.fleet.get(idle).is_some_and(|idle| can_move_to(snapshot, lead.run, lead.unit, idle))) {
        return None;
    }
    let items = gather::to_send_ahead(lead, gpus.as_ref())?;
    Some(AheadBatch { lane: lane.id, gpus, lead: found.key, items })
}

fn takes_batches_ahead(worker: &Worker) -> bool {
    let is_leaving = worker.facts.is_draining() || worker.is_restart_due();
    worker.availability() == Availability::Ready && worker.facts.keeps_state && !is_leaving
}

fn can_move_to(snapshot: Snapshot<'_>, run: &Run, unit: Unit, idle: &Worker) -> bool {
    run.group_of(unit).is_none() && filter::fits(snapshot, run, unit, idle).is_ok()
}

/// Returns whether a batch that was sent ahead should not start after all. Its lane must be vacated.
pub fn must_give_way(snapshot: Snapshot<'_>, key: &WorkerKey, ahead: BatchId) -> bool {
    let Some(worker) = snapshot.fleet.get(key) else { return false };
    if worker.availability() == Availability::NotConnected {
        // This is a new leader, which has yet to hear from the worker.
        return false;
    }
    let is_paused = worker.load.batches.get(&ahead).is_some_and(|items| items.are_paused);
    is_paused || !takes_batches_ahead(worker) || is_outranked(snapshot, worker, ahead)
}

/// Returns whether a request is waiting that has a higher priority than the batch, or that has the same and the turn
/// of a fairness key with nothing running. A busy key loses only one batch's time by waiting.
fn is_outranked(snapshot: Snapshot<'_>, worker: &Worker, ahead: BatchId) -> bool {
    let best = scoring::best_request(snapshot, worker, &mut Deferrals::new());
    let Some(rival) = best.and_then(|key| snapshot.run_of(snapshot.queue.get(key)?)) else { return false };
    let turn = |run: &Run| snapshot.turns.of(&run.plan.fairness_key, worker, snapshot.now);
    let is_idle = !snapshot.turns.is_running(&rival.plan.fairness_key, worker);
    let is_behind = |run: &Run| {
        run.plan.priority < rival.plan.priority
            || (run.plan.priority == rival.plan.priority && is_idle && turn(rival) < turn(run))
    };
    let mut items = items_of(snapshot, worker, ahead).peekable();
    items.peek().is_some() && items.all(|(run, _)| is_behind(run))
}

/// Returns a lane whose batch ahead has an item that an idle worker could start, with the lane's worker.
pub fn to_recall_for(snapshot: Snapshot<'_>, key: &WorkerKey) -> Option<(WorkerKey, Lane)> {
    let idle = snapshot.fleet.get(key).filter(|_| snapshot.fleet.is_free(key))?;
    let busy = || snapshot.fleet.batching_in(&key.namespace);
    let is_expecting = |worker: &Worker| {
        let mut unanswered = worker.batches.recalls.values().filter(|recall| worker.has_batch_ahead(recall.batch));
        worker.availability() == Availability::Ready && unanswered.any(|recall| recall.for_worker.as_ref() == Some(key))
    };
    if busy().any(is_expecting) {
        return None;
    }
    for worker in busy() {
        for lane in of(worker) {
            let mut items = lane.ahead.into_iter().flat_map(|ahead| items_of(snapshot, worker, ahead));
            if items.any(|(run, running)| can_move_to(snapshot, run, running.attempt.unit, idle)) {
                return Some((worker.facts.key.clone(), lane));
            }
        }
    }
    None
}
