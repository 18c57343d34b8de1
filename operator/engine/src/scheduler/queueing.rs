//! Step 1 of the cycle: turns what is ready in a run into placement requests.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;

use super::{
    filter, isolation,
    request::{BindingMode, Class, PlacementRequest, QueueKey},
    snapshot::Snapshot,
};
use crate::{
    fleet::{Availability, Obstacle, WorkerKey},
    history::{Attempt, GroupId, UnbindReason, Unit},
    run::Run,
};

/// Returns a run's requests, and the next time at which the `stickyWait` of one of them ends.
pub fn of_run(snapshot: Snapshot<'_>, run: &Run) -> (BTreeMap<QueueKey, PlacementRequest>, Option<Timestamp>) {
    let now = snapshot.now;
    let mut requests = BTreeMap::new();
    let mut needing_workers = run.ready_work(now);

    // Frames and children need no worker, only room under their limits.
    for &frame in &run.live_frames {
        if run.awaits_admission(frame, now) {
            let gates = snapshot.limits.frame_gate(run, frame).into_iter().collect();
            requests.insert(QueueKey::for_frame_start(run, frame), PlacementRequest::at_gates(run, gates));
        }
        let child_steps = run.current_steps(frame).filter(|step| run.step_plan(*step).child().is_some());
        for unit in child_steps.filter_map(|step| run.next_unit(step, now)) {
            if run.must_bind_before_spawning(unit) {
                needing_workers.push(unit);
            } else {
                requests.insert(QueueKey::for_unit(run, unit), at_unit_gates(snapshot, run, unit));
            }
        }
    }

    for running in run.running.values().filter(|running| running.slot_wait_ends_at().is_some()) {
        let Attempt { number, unit, location, .. } = &*running.attempt;
        // It has passed its limits, and its unit may have ended with its step.
        if run.unit(*unit).is_some() {
            let own_worker = Some(WorkerKey::new(run.namespace(), &location.worker));
            let request = PlacementRequest {
                own_worker,
                fetched_attempt: Some(*number),
                ..PlacementRequest::at_gates(run, Vec::new())
            };
            requests.insert(QueueKey::for_unit(run, *unit), request);
        }
    }

    let mut wait_ends = Vec::new();
    let mut counted_groups = BTreeSet::new();
    for unit in needing_workers {
        let mut request;
        if let Some(group) = run.group_to_bind(unit) {
            request = sticky_request(snapshot, run, group, unit);
            // A group needs one worker, however many of its steps are ready.
            let is_first_of_group = counted_groups.insert(group);
            request.weight = is_first_of_group.into();
            wait_ends.extend(sticky_wait_end(snapshot, run, group, unit).filter(|end| *end > now));
        } else {
            request = unbound_request(snapshot, run, unit);
        }
        request.sub_queue.batch_keys = snapshot.batch_inputs.keys_of(run, unit);
        if !snapshot.settings.soft_affinity {
            request.sub_queue.sticky_key = None;
        }
        requests.insert(QueueKey::for_unit(run, unit), request);
    }
    (requests, wait_ends.into_iter().min())
}

fn at_unit_gates(snapshot: Snapshot<'_>, run: &Run, unit: Unit) -> PlacementRequest {
    // A unit whose keys cannot be evaluated has already failed in the run's review.
    PlacementRequest::at_gates(run, snapshot.limits.unit_gates(run, unit).unwrap_or_default())
}

/// Returns the request of a unit that waits for a group's binding. It has a class only if the group may bind anew.
fn sticky_request(snapshot: Snapshot<'_>, run: &Run, group: GroupId, unit: Unit) -> PlacementRequest {
    let mut request = at_unit_gates(snapshot, run, unit);
    request.own_worker = bound_worker_key(run, group);
    request.is_suspect = isolation::worker_for(snapshot, run, unit).is_some();
    request.sub_queue.sticky_key = run.frame(group.leader()).arguments.sticky_key.clone();
    if request.own_worker.is_none() || reason_to_move(snapshot, run, group, unit).is_some() {
        let mode = if run.is_hard(group) { BindingMode::Hard } else { BindingMode::Soft };
        request.class = run.graph(group.leader()).binding_needs.clone().map(|needs| Class {
            mode,
            needs,
            uses_store: run.uses_store(),
        });
    }
    request
}

/// Returns the request of a unit that is not sticky.
fn unbound_request(snapshot: Snapshot<'_>, run: &Run, unit: Unit) -> PlacementRequest {
    let mut request = at_unit_gates(snapshot, run, unit);
    request.sub_queue.sticky_key = run.sticky_key(unit).cloned();
    if let Some(worker) = isolation::worker_for(snapshot, run, unit) {
        request.is_suspect = true;
        request.own_worker = Some(worker.facts.key.clone());
        return request;
    }
    // It may borrow what its hard run has reserved.
    if let Some(group) = run.frame(unit.frame).group
        && run.is_hard(group)
    {
        request.own_worker = bound_worker_key(run, group);
    }
    let needs = run.step_plan(unit).work().map(|work| Arc::clone(&work.needs));
    request.class = needs.map(|needs| Class { mode: BindingMode::None, needs, uses_store: run.uses_store() });
    request.weight = run.waiting_units(unit.into(), snapshot.now).max(1);
    request
}

fn bound_worker_key(run: &Run, group: GroupId) -> Option<WorkerKey> {
    run.bindings.get(&group).map(|binding| WorkerKey::new(run.namespace(), &binding.location.worker))
}

/// Returns why a soft group would leave its worker for this unit if another were free, with the cause in words.
///
/// A group never moves while it has a running attempt or a suspect.
pub fn reason_to_move(snapshot: Snapshot<'_>, run: &Run, group: GroupId, unit: Unit) -> Option<(UnbindReason, String)> {
    let has_suspect = isolation::worker_for(snapshot, run, unit).is_some()
        || isolation::worker_for_group(snapshot, run, group).is_some();
    if run.is_hard(group) || run.has_running_attempt(group) || has_suspect {
        return None;
    }
    let Some(worker) = snapshot.fleet.bound_worker(run, group) else {
        return Some((UnbindReason::OwnerGone, "it was removed".into()));
    };
    if worker.facts.is_draining() {
        return Some((UnbindReason::OwnerDraining, "it is draining".into()));
    }
    // A worker that is free right now may be taken before this run's turn comes.
    let obstacle = filter::fits(snapshot, run, unit, worker).err().unwrap_or(Obstacle::NoSlot);
    let (reason, is_worth_waiting) = match obstacle {
        Obstacle::Unavailable(Availability::NotConnected) => return None,
        Obstacle::Unavailable(Availability::NodeDown(_) | Availability::NoPod(_)) => (UnbindReason::OwnerGone, false),
        Obstacle::Unavailable(_) => (UnbindReason::OwnerGone, true),
        _ if obstacle.is_capacity() => (UnbindReason::OwnerBusy, true),
        _ => (UnbindReason::OwnerMismatch, false),
    };
    let has_waited = sticky_wait_end(snapshot, run, group, unit).is_some_and(|end| end <= snapshot.now);
    if is_worth_waiting && !has_waited { None } else { Some((reason, format!("it {obstacle}"))) }
}

/// Returns when a soft group has waited its `stickyWait` for this unit.
fn sticky_wait_end(snapshot: Snapshot<'_>, run: &Run, group: GroupId, unit: Unit) -> Option<Timestamp> {
    if run.is_hard(group) {
        return None;
    }
    let worker = snapshot.fleet.bound_worker(run, group)?;
    let queued_at = snapshot.queue.queued_at(QueueKey::for_unit(run, unit)).unwrap_or(snapshot.now);
    let mut since = queued_at.max(run.bindings.get(&group)?.last_used);
    // The time since an unresponsive worker's last heartbeat counts as waiting.
    if worker.is_unresponsive() {
        since = since.min(worker.heartbeat_at);
    }
    Some(since + run.graph(group.leader()).sticky_wait)
}
