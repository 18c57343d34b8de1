//! Steps 3 and 5 of the cycle: the best request for a free worker, and the best free worker for a request.

use std::{cmp::Reverse, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::Gpus;

use super::{
    filter, lead,
    queue::MAX_CANDIDATES,
    request::{BindingMode, Class, PlacementRequest, QueueKey},
    snapshot::Snapshot,
    turns::Turn,
    warmth::{self, Cost},
};
use crate::{
    fleet::{Worker, WorkerKey},
    run::Run,
};

/// How often a worker that is kept free, for a larger request or for a suspect, checks that it still must be.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Workers that have turned down a request for now, each with the time at which it must be tried again.
pub type Deferrals = Vec<(WorkerKey, Timestamp)>;

/// How much a worker prefers a request. The fields are compared in order, and the least is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RequestScore {
    priority: Reverse<i32>,
    may_be_overtaken: bool,
    cost_rank: u8,
    turn: Turn,
    key: QueueKey,
}

/// How much a request prefers a worker. The fields are compared in order, and the least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct WorkerScore<'a> {
    cost: Cost,
    slots_in_use: u32,
    other_runs: u32,
    /// Counted only for a load, which should go where the cache is emptiest.
    warm_keys: usize,
    /// Ties go by name, so that runs which follow each other find a warm worker.
    name: &'a WorkerKey,
}

/// Returns the request that a free worker should take: by priority, then cost, then its fairness key's turn, then age.
pub fn best_request(snapshot: Snapshot<'_>, worker: &Worker, deferrals: &mut Deferrals) -> Option<QueueKey> {
    let mut score = |key: QueueKey| {
        let cost = offer(snapshot, worker, key, snapshot.queue.get(key)?, deferrals)?;
        let may_be_overtaken = snapshot.overtakes.overdue(worker) != Some(key);
        let (priority, turn) = snapshot.standing(worker, key);
        Some(RequestScore { priority, may_be_overtaken, cost_rank: cost.rank(), turn, key })
    };
    let mut best = None;
    for (class, queue) in snapshot.queue.classes(&worker.facts.key.namespace) {
        if class.fits(worker).is_err() {
            continue;
        }
        // The requests that need no load here, however far back they are.
        for sticky_key in worker.warmth.keys.iter().map(Some).chain([None]) {
            for (head, _) in queue.with_sticky_key(sticky_key).take(MAX_CANDIDATES) {
                best = better(best, score(head));
            }
        }
        // The requests that are first in line, whatever their sticky keys.
        for (position, head) in snapshot.in_turn(worker, queue.heads()).enumerate() {
            best = better(best, score(head));
            if best.is_some() && position >= MAX_CANDIDATES {
                break;
            }
        }
    }
    best.map(|score| score.key)
}

/// Returns the first request in line, warmth aside, of those that a worker could serve now or once it has room.
pub fn first_in_line(snapshot: Snapshot<'_>, worker: &Worker) -> Option<QueueKey> {
    let Snapshot { queue, limits, .. } = snapshot;
    let could_serve = |class: &Class| match class.fits(worker) {
        Ok(_) => true,
        Err(obstacle) => obstacle.exhausted_resource().is_some(),
    };
    let is_within_limits = |key: &QueueKey| queue.get(*key).is_some_and(|request| limits.all_open(request.gates()));
    let classes = queue.classes(&worker.facts.key.namespace).filter(|(class, _)| could_serve(class));
    let firsts = classes
        .filter_map(|(_, class)| snapshot.in_turn(worker, class.heads()).take(MAX_CANDIDATES).find(is_within_limits));
    firsts.min_by_key(|key| (snapshot.standing(worker, *key), *key))
}

fn better(one: Option<RequestScore>, other: Option<RequestScore>) -> Option<RequestScore> {
    one.into_iter().chain(other).min()
}

/// Returns the worker that a request should go to, with its devices: the warmest, then the least loaded.
///
/// `picked_by` is the worker that has picked the request, if one has.
pub fn best_worker(
    snapshot: Snapshot<'_>,
    run: &Run,
    key: QueueKey,
    request: &PlacementRequest,
    picked_by: Option<&WorkerKey>,
    deferrals: &mut Deferrals,
) -> Option<(WorkerKey, Option<Gpus>)> {
    let class = request.class.as_ref()?;
    let unit = key.unit()?;
    let mut best: Option<(WorkerScore<'_>, Option<Gpus>)> = None;
    let mut compared = 0;
    for worker in candidates(snapshot, run.namespace(), request, picked_by) {
        let name = &worker.facts.key;
        let is_own_worker = request.own_worker.as_ref() == Some(name);
        if Some(name) != picked_by && has_better_to_do(snapshot, worker) {
            continue;
        }
        let fit = match class.mode {
            BindingMode::None => filter::fits(snapshot, run, unit, worker),
            // A group that asks for a new binding is leaving this worker.
            BindingMode::Soft | BindingMode::Hard if is_own_worker => continue,
            BindingMode::Soft | BindingMode::Hard => class.fits(worker),
        };
        let Ok(gpus) = fit else { continue };
        let Some(cost) = offer(snapshot, worker, key, request, deferrals) else { continue };
        let score = WorkerScore {
            cost,
            slots_in_use: worker.load.slots + worker.load.transfers,
            other_runs: worker.load.runs.saturating_sub(is_own_worker.into()),
            warm_keys: if cost == Cost::None { 0 } else { worker.warmth.keys.len() },
            name,
        };
        if best.as_ref().is_none_or(|(best, _)| score < *best) {
            best = Some((score, gpus));
        }
        compared += 1;
        if compared == MAX_CANDIDATES {
            break;
        }
    }
    best.map(|(score, gpus)| (score.name.clone(), gpus))
}

/// Returns the workers to compare for a request, the most promising first. A worker may come more than once.
fn candidates<'a>(
    snapshot: Snapshot<'a>,
    namespace: &'a str,
    request: &'a PlacementRequest,
    picked_by: Option<&'a WorkerKey>,
) -> impl Iterator<Item = &'a Worker> {
    let fleet = snapshot.fleet;
    let wants_binding = request.class.as_ref().is_some_and(|class| class.mode != BindingMode::None);
    let own_worker = if wants_binding { None } else { request.own_worker.as_ref() };

    // If there are too many free workers to compare them all, the warm ones must be among those that are.
    let are_too_many = fleet.free_in(namespace).nth(MAX_CANDIDATES).is_some();
    let sticky_key = if are_too_many { request.sub_queue.sticky_key.as_ref() } else { None };
    let warm = sticky_key.into_iter().flat_map(move |key| fleet.warm_for(namespace, key));
    let free_and_warm = warm.map(|worker| &worker.facts.key).filter(|key| fleet.is_free(key));

    // A worker that has picked the request will do, so the search for a better one can be short.
    let limit = if picked_by.is_some() { MAX_CANDIDATES } else { usize::MAX };
    let others = free_and_warm.chain(fleet.free_in(namespace)).take(limit);
    picked_by.into_iter().chain(own_worker).chain(others).filter_map(|key| fleet.get(key))
}

/// Returns whether a worker has yet to pick a request, and has bound runs or warm keys that are waiting for it.
fn has_better_to_do(snapshot: Snapshot<'_>, worker: &Worker) -> bool {
    let key = &worker.facts.key;
    let is_awaited = |sticky_key| {
        snapshot
            .queue
            .classes(&key.namespace)
            .any(|(_, queue)| queue.with_sticky_key(Some(sticky_key)).next().is_some())
    };
    snapshot.workers_to_try.contains(key)
        && (snapshot.queue.for_own_worker(key).next().is_some() || worker.warmth.keys.iter().any(is_awaited))
}

/// Returns the cost of serving a request now on a worker that has room. If it should only later, adds a deferral.
fn offer(
    snapshot: Snapshot<'_>,
    worker: &Worker,
    key: QueueKey,
    request: &PlacementRequest,
    deferrals: &mut Deferrals,
) -> Option<Cost> {
    if !snapshot.limits.all_open(request.gates()) {
        return None;
    }
    let (cost, mut from) = warmth::cost(snapshot, worker, key, request)?;
    if snapshot.overtakes.is_saving_room(worker, key, request, snapshot.queue, snapshot.limits)
        || filter::is_emptying_for_suspect(snapshot, worker, request)
    {
        from = snapshot.now + RECHECK_INTERVAL;
    }
    from = from.max(lead::waits_until(snapshot, worker, key, request).unwrap_or_default());
    if from > snapshot.now {
        deferrals.push((worker.facts.key.clone(), from));
        return None;
    }
    Some(cost)
}
