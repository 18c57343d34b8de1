//! Runs suspects alone, to find the step that uses up a worker's memory.
//!
//! On cgroup v2 the whole container is killed, so every step that was in it is a suspect. The first kill costs none of
//! them a retry. They then run one at a time, and one that is killed while alone in a fresh container has failed.
//!
//! Suspects stay on the worker that was killed, since the guilty one would cost other workers their memory too.

use super::snapshot::Snapshot;
use crate::{
    fleet::{Availability, Worker},
    history::{GroupId, Isolation, Unit},
    run::{Run, Suspect},
};

/// Returns the worker on which the unit must run alone, if it is a suspect or a replay that a suspect waits for.
pub fn worker_for<'a>(snapshot: Snapshot<'a>, run: &Run, unit: Unit) -> Option<&'a Worker> {
    if run.suspects.is_empty() {
        return None;
    }
    match run.group_of(unit) {
        Some(group) if run.is_replay(unit) => worker_for_group(snapshot, run, group),
        _ => killed_worker(snapshot, run, unit, run.suspects.get(&unit)?),
    }
}

/// Returns the worker on which a sticky step of the group has yet to run alone.
pub fn worker_for_group<'a>(snapshot: Snapshot<'a>, run: &Run, group: GroupId) -> Option<&'a Worker> {
    let is_pending = |unit: Unit| run.group_of(unit) == Some(group) && run.unit(unit).is_some();
    let mut pending = run.suspects.iter().filter(|(unit, _)| is_pending(**unit));
    pending.find_map(|(unit, suspect)| killed_worker(snapshot, run, *unit, suspect))
}

/// Returns how an attempt of the unit would be isolated on the worker, if it would be.
pub fn of_attempt(snapshot: Snapshot<'_>, run: &Run, unit: Unit, worker: &Worker) -> Option<Isolation> {
    worker_for(snapshot, run, unit)?;
    Some(if worker.container.is_fresh_for(run.id()) { Isolation::FreshContainer } else { Isolation::UsedContainer })
}

/// Returns the worker that was killed, while it can be counted on to run the unit. Otherwise the unit is like any
/// other.
fn killed_worker<'a>(snapshot: Snapshot<'a>, run: &Run, unit: Unit, suspect: &Suspect) -> Option<&'a Worker> {
    let attempt = &suspect.attempt;
    let worker = snapshot.fleet.by_name(run, &attempt.location.worker)?;
    let can_run = match worker.availability() {
        Availability::Ready => run.step_plan(unit).work().is_some_and(|work| worker.matches(&work.needs).is_ok()),
        Availability::NotRunning(_) | Availability::NotConnected | Availability::Starting => {
            snapshot.now < suspect.wait_ends_at()
        }
        _ => false,
    };
    let group = run.group_of(unit);
    let is_pinned = group.is_some_and(|group| run.is_hard(group));
    let will_stay = worker.has_pod_of(attempt) && (is_pinned || !worker.facts.is_draining());
    let is_bound_here = |group| run.bindings.get(&group).is_some_and(|binding| binding.location == attempt.location);
    (can_run && will_stay && group.is_none_or(is_bound_here)).then_some(worker)
}
