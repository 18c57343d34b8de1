//! Explains why a run is waiting, for its status and for `kubectl limpet why`.

use limpet_crds::{Reason, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    filter, lead,
    queue::MAX_CANDIDATES,
    request::{BindingMode, Class, PlacementRequest, QueueKey},
    snapshot::Snapshot,
    survey::{DEFERRED, WaitReason},
};
use crate::{
    fleet::{Availability, Fleet, Worker},
    history::{Attempt, FrameId, GroupId, Location, Unit},
    limits::Counted,
    plan::Wait,
    run::{Activity, Run, RunningAttempt, Stage, UnitState},
};

/// For how many of a run's waiting steps the workers are listed.
const MAX_STEPS: usize = 3;
/// What is said of a worker that fits, and whose handler has a `wait` for the task.
const FILLING: &str = "has room, but waits for more items to fill a batch";

/// Why one worker does not take one waiting step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub step: String,
    pub worker: String,
    pub node: Option<String>,
    /// The rest of a sentence that begins with the worker's name.
    pub verdict: String,
}

/// Returns why a run is waiting, or `None` if a step of it is running or is about to be retried.
///
/// `of_class` gives [`WaitReason::of_class`]. That visits every worker, so a caller may keep it for many runs.
pub fn wait_reason(
    snapshot: Snapshot<'_>,
    run: &Run,
    of_class: impl Fn(&Class) -> Option<WaitReason>,
) -> Option<WaitReason> {
    if run.ending.is_some() {
        return None;
    }
    for (&group, binding) in &run.bindings {
        if run.is_hard(group)
            && needs_its_worker(snapshot, run, group)
            && let Some(reason) = pinned_worker_problem(snapshot, run, group, &binding.location)
        {
            return Some(reason);
        }
    }
    if run.running.values().any(|running| running.holds_slot()) {
        return None;
    }
    if let Some(running) = run.running.values().find(|running| running.is_ahead()) {
        let Attempt { unit, location, .. } = &*running.attempt;
        let message = format!("step {} is in the next batch of worker {}", run.path(*unit), location.worker);
        return Some(WaitReason { reason: Reason::WaitingForCapacity, message });
    }
    if !run.running.is_empty() {
        return run.running.values().find_map(|running| {
            let message =
                format!("step {}: {}", run.path(running.attempt.unit), hold_of(snapshot.fleet, run, running)?);
            Some(WaitReason { reason: Reason::WaitingForArtifactStore, message })
        });
    }
    if run.stored_values.is_loading() {
        let message = "an expression needs a large value from the artifact store".into();
        return Some(WaitReason { reason: Reason::WaitingForArtifactStore, message });
    }
    if run.is_paused(FrameId::ROOT) {
        return Some(WaitReason { reason: Reason::Paused, message: "spec.paused is set".into() });
    }
    let root = run.frame(FrameId::ROOT);
    if root.stage == Stage::Queued && root.starts_at > snapshot.now {
        return Some(WaitReason { reason: Reason::Scheduled, message: format!("it starts at {}", root.starts_at) });
    }
    let mut requests = snapshot.queue.of_run(run.id());
    requests.find_map(|(key, request)| of_request(snapshot, run, key, request, &of_class)).or_else(|| of_waits(run))
}

/// Returns why the artifact store holds back an attempt, if it does.
pub fn hold_of<'a>(fleet: &'a Fleet, run: &Run, running: &RunningAttempt) -> Option<&'a str> {
    fleet.by_id(&running.attempt.worker_id)?.hold_of(&run.token(running.attempt.number))
}

/// Returns what a run is doing, for the message of its timeout.
pub fn current_activity(snapshot: Snapshot<'_>, run: &Run) -> String {
    let of_class = |class: &Class| Some(WaitReason::of_class(snapshot.fleet, run.namespace(), class));
    if let Some(reason) = wait_reason(snapshot, run, of_class) {
        reason.message
    } else if let Some(running) = run.running.values().next() {
        format!("step {} was running on node {}", run.path(running.attempt.unit), running.attempt.location.node)
    } else if let Some((unit, _)) = current_units(run).find(|(_, state)| state.next_attempt_at().is_some()) {
        format!("step {} was waiting for its next attempt", run.path(unit))
    } else {
        "no step was running".into()
    }
}

/// Returns a verdict on every worker of the namespace, for each of the first steps that wait for one. Then follow the
/// workers on which a setting keeps the batches of a current step small.
pub fn candidates(snapshot: Snapshot<'_>, run: &Run) -> Vec<Candidate> {
    let requests = snapshot.queue.of_run(run.id());
    let needing_workers = requests.filter(|(_, request)| request.own_worker.is_some() || request.class.is_some());
    let mut candidates = Vec::new();
    for (key, request) in needing_workers.take(MAX_STEPS) {
        let Some(unit) = key.unit() else { continue };
        for worker in snapshot.fleet.in_namespace(run.namespace()) {
            candidates.push(Candidate {
                step: run.path(unit),
                worker: worker.facts.key.name.clone(),
                node: worker.facts.node.clone(),
                verdict: verdict(snapshot, run, key, request, worker),
            });
        }
    }
    let steps = run.live_frames.iter().flat_map(|frame| run.current_steps(*frame));
    for (step, task) in steps.filter_map(|step| Some((step, run.task_name(step)?))).take(MAX_STEPS) {
        for worker in snapshot.fleet.in_namespace(run.namespace()) {
            candidates.extend(worker.batches.shortfalls.get(task).map(|shortfall| Candidate {
                step: run.step_plan(step).name.clone(),
                worker: worker.facts.key.name.clone(),
                node: worker.facts.node.clone(),
                verdict: shortfall.clone(),
            }));
        }
    }
    candidates
}

fn verdict(snapshot: Snapshot<'_>, run: &Run, key: QueueKey, request: &PlacementRequest, worker: &Worker) -> String {
    let Some(unit) = key.unit() else { return String::new() };
    let fit = match (&request.own_worker, &request.class) {
        (Some(own), _) if *own == worker.facts.key => filter::fits(snapshot, run, unit, worker),
        (_, Some(class)) => class.fits(worker),
        (Some(own), None) => return format!("is not {}, which the run is bound to", own.name),
        (None, None) => Ok(None),
    };
    match (fit, snapshot.limits.first_closed(request.gates())) {
        (Err(obstacle), _) => obstacle.to_string(),
        (Ok(_), Some(gate)) => format!("has room, but {gate}"),
        (Ok(_), None) if lead::waits_until(snapshot, worker, key, request).is_some() => FILLING.into(),
        (Ok(_), None) => DEFERRED.into(),
    }
}

/// Returns whether a sticky step of the group is running or queued.
fn needs_its_worker(snapshot: Snapshot<'_>, run: &Run, group: GroupId) -> bool {
    let mut queued = snapshot.queue.of_run(run.id()).filter_map(|(key, _)| key.unit());
    run.has_running_attempt(group) || queued.any(|unit| run.group_of(unit) == Some(group))
}

/// Returns why a hard group's worker is not available to it, if it is not.
fn pinned_worker_problem(snapshot: Snapshot<'_>, run: &Run, group: GroupId, pinned: &Location) -> Option<WaitReason> {
    let Location { worker: name, node } = pinned;
    let worker = snapshot.fleet.bound_worker(run, group);
    let problem = match worker.map(|worker| (worker.facts.node.as_ref(), worker.availability())) {
        None => "does not exist".into(),
        Some((Some(other), _)) if other != node => format!("is on node {other} instead"),
        Some((_, Availability::NodeDown(problem))) => {
            let message = format!("pinned node {node} is {problem}");
            return Some(WaitReason { reason: Reason::WaitingForPinnedNode, message });
        }
        Some((_, Availability::Ready)) => return None,
        // A step can be running well on such a worker.
        Some((_, Availability::NotConnected | Availability::Starting | Availability::Unhealthy { .. }))
            if run.has_running_attempt(group) =>
        {
            return None;
        }
        Some((_, availability)) => availability.to_string(),
    };
    let message = format!("pinned worker {name} of node {node} {problem}");
    Some(WaitReason { reason: Reason::WaitingForPinnedWorker, message })
}

/// Returns why a request has not been placed: a limit, its bound worker, or else all the workers of its class.
fn of_request(
    snapshot: Snapshot<'_>,
    run: &Run,
    key: QueueKey,
    request: &PlacementRequest,
    of_class: impl Fn(&Class) -> Option<WaitReason>,
) -> Option<WaitReason> {
    let naming_step = |WaitReason { reason, message }| match key.unit() {
        Some(unit) => WaitReason { reason, message: format!("step {}: {message}", run.path(unit)) },
        None => WaitReason { reason, message },
    };
    if let Some(gate) = snapshot.limits.first_closed(request.gates()) {
        let reason = match gate.counter.counted {
            Counted::Starts => Reason::RateLimit,
            Counted::EqualSteps => Reason::WaitingForEqualStep,
            Counted::Runs | Counted::Steps => Reason::ConcurrencyLimit,
        };
        return Some(naming_step(WaitReason { reason, message: gate.to_string() }));
    }
    if !request.sub_queue.batch_keys.is_empty() {
        let mut free =
            snapshot.fleet.free_in(run.namespace()).filter_map(|key| snapshot.fleet.get(key)).take(MAX_CANDIDATES);
        if let Some(worker) = free.find(|worker| verdict(snapshot, run, key, request, worker) == FILLING) {
            let message = format!("{} {FILLING}", worker.facts.key.name);
            return Some(naming_step(WaitReason { reason: Reason::WaitingForCapacity, message }));
        }
    }
    if let Some(class) = &request.class
        && class.mode == BindingMode::None
    {
        return of_class(class).map(naming_step);
    }
    let may_move = request.class.is_some();
    if let Some(worker) = request.own_worker.as_ref().and_then(|key| snapshot.fleet.get(key))
        && let Err(obstacle) = filter::fits(snapshot, run, key.unit()?, worker)
        && (!may_move || obstacle.is_capacity())
    {
        let reason = if obstacle.is_capacity() { obstacle.capacity_reason() } else { Reason::WaitingForPinnedWorker };
        let Location { worker, node } = worker.location();
        return Some(WaitReason { reason, message: format!("its worker {worker} on node {node} {obstacle}") });
    }
    of_class(request.class.as_ref()?)
}

/// Describes the run's most urgent wait: an approval comes before a signal or an event, and a sleep comes last.
fn of_waits(run: &Run) -> Option<WaitReason> {
    let waits = current_units(run).filter_map(|(unit, state)| -> Option<(Unit, &Wait, Timestamp)> {
        let Activity::Waiting { since } = state.activity else { return None };
        Some((unit, run.step_plan(unit).wait()?, since))
    });
    let (unit, wait, since) = waits.min_by_key(|(_, wait, _)| match wait {
        Wait::Approval(_) => 0,
        Wait::Signal(_) | Wait::Event { .. } => 1,
        Wait::Sleep(_) => 2,
    })?;
    let reason = match wait {
        Wait::Sleep(_) => Reason::Sleeping,
        Wait::Event { .. } => Reason::WaitingForEvent,
        Wait::Signal(_) => Reason::WaitingForSignal,
        Wait::Approval(_) => Reason::WaitingForApproval,
    };
    let description = run.describe_wait(unit, wait, since).ok()?;
    Some(WaitReason { reason, message: format!("step {} {description}", run.path(unit)) })
}

/// Returns the live units of all current steps of the run.
fn current_units(run: &Run) -> impl Iterator<Item = (Unit, &UnitState)> {
    run.live_frames.iter().flat_map(|&frame| run.current_steps(frame)).flat_map(|step| run.live_units(step))
}
