//! Step 4 of the cycle: whether a particular worker can start a particular unit now.

use limpet_protocol::Gpus;

use super::{isolation, request::PlacementRequest, snapshot::Snapshot};
use crate::{
    fleet::{Claimant, Obstacle, Requester, Worker},
    history::Unit,
    run::{Activity, Run},
};

/// Checks that a worker can start the unit, given what the run holds there. Returns the devices that it would get.
pub fn fits<'a>(
    snapshot: Snapshot<'_>,
    run: &'a Run,
    unit: Unit,
    worker: &'a Worker,
) -> Result<Option<Gpus>, Obstacle<'a>> {
    let claim = snapshot.fleet.claim(&worker.facts.key, &Claimant::of_frame(run, unit.frame));
    // A unit that is running already counts among the worker's transfers.
    let uses_store = run.uses_store() && run.unit(unit).is_none_or(|state| state.activity != Activity::Running);
    let mut requester = Requester { claim, uses_store, ..Requester::default() };
    if let Some(group) = run.group_of(unit) {
        requester.is_confined = run.is_hard(group);
        requester.preferred_gpus = run.bindings.get(&group).and_then(|binding| binding.gpus.as_ref());
        // A soft run's worker must still match all its steps, or the run would stay only to be stuck later.
        if !run.is_hard(group)
            && let Some(needs) = &run.graph(group.leader()).binding_needs
        {
            worker.matches(needs)?;
        }
    }
    let gpus = match run.step_plan(unit).work() {
        Some(work) => worker.can_start(&work.needs, requester)?,
        None => None,
    };
    if worker.load.slots > 0 && isolation::worker_for(snapshot, run, unit).is_some() {
        return Err(Obstacle::NotAlone);
    }
    Ok(gpus)
}

/// Returns whether the worker must refuse this request for now, so that a suspect can run alone on it.
///
/// A suspect that lacks anything else holds nothing back, since it may be waiting for those very steps.
pub fn is_emptying_for_suspect(snapshot: Snapshot<'_>, worker: &Worker, request: &PlacementRequest) -> bool {
    if request.is_suspect {
        return false;
    }
    snapshot.queue.suspects_on(&worker.facts.key).any(|(key, suspect)| {
        let (Some(run), Some(unit)) = (snapshot.run_of(suspect), key.unit()) else { return false };
        snapshot.limits.all_open(suspect.gates())
            && matches!(fits(snapshot, run, unit, worker), Ok(_) | Err(Obstacle::NotAlone))
    })
}
