//! Steps 3 and 4 of the cycle: finds a placement, starting from a worker, a gate or a request.

use limpet_protocol::{Gpus, RunId, StateKinds};

use super::{
    filter, lead,
    request::{PlacementRequest, QueueKey},
    scoring::{self, Deferrals, RECHECK_INTERVAL},
    snapshot::Snapshot,
};
use crate::{
    fleet::{Claimant, Worker, WorkerKey},
    history::{FrameId, GroupId, Unit},
    limits::Gate,
    run::Run,
};

/// The scheduler's answer to one request.
pub struct Placement {
    pub run: RunId,
    pub key: QueueKey,
    pub action: PlacementAction,
}

pub enum PlacementAction {
    /// Start a frame that was waiting for its concurrency limit.
    StartFrame(FrameId),
    /// Start the child of a `workflow` step that was waiting for its limits.
    Spawn(Unit),
    /// Bind a group to a worker for this unit's sake. A soft group may have to leave another first.
    Bind { group: GroupId, unit: Unit, worker: WorkerKey, gpus: Option<Gpus>, evicts: Option<Claimant> },
    /// Apply `onStateLoss`, because the bound worker has room but lacks some of the group's state.
    HandleStateLoss { group: GroupId, lost: StateKinds },
    /// Give a slot to an attempt that has fetched its files.
    Admit { attempt: u32, gpus: Option<Gpus> },
    /// Start an attempt.
    Start { unit: Unit, worker: WorkerKey, gpus: Option<Gpus> },
}

impl Placement {
    /// Returns the worker whose capacity the placement takes, if any.
    pub fn worker(&self) -> Option<&WorkerKey> {
        match &self.action {
            PlacementAction::Bind { worker, .. } | PlacementAction::Start { worker, .. } => Some(worker),
            // An admitted attempt overtakes nothing, since it had its turn when it started.
            PlacementAction::Admit { .. }
            | PlacementAction::StartFrame(_)
            | PlacementAction::Spawn(_)
            | PlacementAction::HandleStateLoss { .. } => None,
        }
    }
}

/// Finds work for a worker: a request of a run that is bound to it, or else the best in the queue.
pub fn for_worker(snapshot: Snapshot<'_>, key: &WorkerKey, deferrals: &mut Deferrals) -> Option<Placement> {
    if !snapshot.fleet.is_free(key) {
        return None;
    }
    let worker = snapshot.fleet.get(key)?;
    let mut own_requests = snapshot.in_turn(worker, snapshot.queue.for_own_worker(key));
    let own = own_requests.find_map(|request| for_request(snapshot, request, Some(key), deferrals));
    let mut best = None;
    if own.is_none() || snapshot.queue.is_contested(&key.namespace) {
        best = scoring::best_request(snapshot, worker, deferrals);
    }
    // The runs that are bound here come first, unless it is the turn of another fairness key.
    let has_the_turn = |other: &QueueKey| {
        own.as_ref().is_none_or(|own| {
            !snapshot.queue.share_a_turn(*other, own.key)
                && snapshot.standing(worker, *other) < snapshot.standing(worker, own.key)
        })
    };
    let other = best.filter(has_the_turn).and_then(|request| for_request(snapshot, request, Some(key), deferrals));
    // Two keys that evict each other's runs at every turn would only rebuild their state.
    let other = other.filter(|other| own.is_none() || !evicts_waiting_run(snapshot, other));
    let found = other.or(own)?;

    // A run that frees a worker and a permit at once must not keep taking the permit from older runs elsewhere.
    let gates = snapshot.queue.get(found.key)?.gates();
    let mut just_opened = gates.iter().filter(|gate| snapshot.gates_to_try.contains(gate));
    match just_opened.find_map(|gate| for_gate(snapshot, gate, Some(found.key), deferrals)) {
        Some(older) if older.worker() != Some(key) && snapshot.queue.share_a_turn(older.key, found.key) => Some(older),
        _ => Some(found),
    }
}

fn evicts_waiting_run(snapshot: Snapshot<'_>, placement: &Placement) -> bool {
    let PlacementAction::Bind { evicts: Some(victim), .. } = &placement.action else { return false };
    snapshot.queue.of_run(&victim.run).next().is_some()
}

/// Returns what the worker of a placement should take instead, if it is the turn of another fairness key there.
pub fn for_other_turn(snapshot: Snapshot<'_>, found: &Placement, deferrals: &mut Deferrals) -> Option<Placement> {
    let worker = found.worker().filter(|worker| snapshot.queue.is_contested(&worker.namespace))?;
    for_worker(snapshot, worker, deferrals).filter(|other| !snapshot.queue.share_a_turn(other.key, found.key))
}

/// Finds the oldest request at an open gate that can be placed. With `before`, only older requests are tried.
pub fn for_gate(
    snapshot: Snapshot<'_>,
    gate: &Gate,
    before: Option<QueueKey>,
    deferrals: &mut Deferrals,
) -> Option<Placement> {
    if snapshot.limits.room(gate) == 0 {
        return None;
    }
    for (key, request) in snapshot.queue.at_gate(gate) {
        if before.is_some_and(|end| key >= end) {
            break;
        }
        if snapshot.queue.is_worth_trying(&gate.counter.namespace, key, request)
            && let Some(found) = for_request(snapshot, key, None, deferrals)
        {
            return Some(found);
        }
    }
    None
}

/// Finds what a group can do next on the worker that it is bound to.
pub fn for_bound_group(snapshot: Snapshot<'_>, run: &Run, group: GroupId) -> Option<Placement> {
    let keys = snapshot.queue.of_run(run.id()).map(|(key, _)| key);
    let mut of_group = keys.filter(|key| key.unit().is_some_and(|unit| run.group_of(unit) == Some(group)));
    let found = of_group.find_map(|key| for_request(snapshot, key, None, &mut Deferrals::new()))?;
    if matches!(found.action, PlacementAction::Bind { .. }) { None } else { Some(found) }
}

/// Finds a placement for one request. `picked_by` is the worker that has picked it, if one has.
pub fn for_request(
    snapshot: Snapshot<'_>,
    key: QueueKey,
    picked_by: Option<&WorkerKey>,
    deferrals: &mut Deferrals,
) -> Option<Placement> {
    let request = snapshot.queue.get(key)?;
    if !snapshot.limits.all_open(request.gates()) {
        return None;
    }
    let run = snapshot.run_of(request)?;
    let place = |action| Some(Placement { run: request.run.clone(), key, action });

    let Some(unit) = key.unit() else { return place(PlacementAction::StartFrame(key.frame)) };
    if let Some(attempt) = request.fetched_attempt {
        let gpus = filter::fits(snapshot, run, unit, snapshot.fleet.get(request.own_worker.as_ref()?)?).ok()?;
        return place(PlacementAction::Admit { attempt, gpus });
    }
    if run.step_plan(unit).child().is_some() && !run.must_bind_before_spawning(unit) {
        return place(PlacementAction::Spawn(unit));
    }
    if let Some(group) = run.group_to_bind(unit) {
        return place(sticky_action(snapshot, run, group, key, request, picked_by, deferrals)?);
    }
    if request.is_suspect
        && let Some(worker) = &request.own_worker
    {
        let gpus = filter::fits(snapshot, run, unit, snapshot.fleet.get(worker)?).ok()?;
        return place(PlacementAction::Start { unit, worker: worker.clone(), gpus });
    }
    let (worker, gpus) = scoring::best_worker(snapshot, run, key, request, picked_by, deferrals)?;
    place(PlacementAction::Start { unit, worker, gpus })
}

/// Decides whether a sticky request uses its group's binding, gets a new one, or waits.
fn sticky_action(
    snapshot: Snapshot<'_>,
    run: &Run,
    group: GroupId,
    key: QueueKey,
    request: &PlacementRequest,
    picked_by: Option<&WorkerKey>,
    deferrals: &mut Deferrals,
) -> Option<PlacementAction> {
    let unit = key.unit()?;
    let free_worker = request.own_worker.as_ref().filter(|key| snapshot.fleet.is_free(key));
    let bound = free_worker.and_then(|key| snapshot.fleet.get(key));
    let fit = bound.and_then(|worker| Some((worker, filter::fits(snapshot, run, unit, worker).ok()?)));

    // A request that may not move has no class, and so no best worker.
    let prefers_to_stay = fit.as_ref().is_some_and(|(worker, _)| !worker.facts.is_draining());
    if !prefers_to_stay
        && let Some((worker, gpus)) = scoring::best_worker(snapshot, run, key, request, picked_by, deferrals)
    {
        let evicts =
            if run.is_hard(group) { None } else { soft_group_to_evict(snapshot, snapshot.fleet.get(&worker)?) };
        return Some(PlacementAction::Bind { group, unit, worker, gpus, evicts });
    }

    let (worker, gpus) = fit?;
    if filter::is_emptying_for_suspect(snapshot, worker, request) {
        deferrals.push((worker.facts.key.clone(), snapshot.now + RECHECK_INTERVAL));
        return None;
    }
    if let Some(until) = lead::waits_until(snapshot, worker, key, request) {
        deferrals.push((worker.facts.key.clone(), until));
        return None;
    }
    let heartbeat = worker.heartbeat.as_ref()?;
    let lost = run.local_state(group).missing_on(heartbeat.incarnation, &heartbeat.disk);
    if !lost.any() {
        Some(PlacementAction::Start { unit, worker: worker.facts.key.clone(), gpus })
    } else if run.has_running_attempt(group) {
        // Running attempts may leave state too, so the loss is handled once they have ended.
        None
    } else {
        Some(PlacementAction::HandleStateLoss { group, lost })
    }
}

/// Returns the least recently used idle soft group of a worker that has no room for another.
pub fn soft_group_to_evict(snapshot: Snapshot<'_>, worker: &Worker) -> Option<Claimant> {
    if worker.load.cached_runs < worker.facts.cached_runs {
        return None;
    }
    let idle = snapshot.fleet.claims_on(&worker.facts.key).filter(|(_, claim)| !claim.has_attempts());
    let (_, oldest) = idle.filter_map(|(claimant, claim)| Some((claim.cached_since?, claimant))).min()?;
    Some(oldest.clone())
}
