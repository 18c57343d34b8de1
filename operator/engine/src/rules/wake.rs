//! Finds the next time at which a rule may give a different answer although nothing has happened.

use std::time::Duration;

use limpet_crds::Timestamp;

use super::{finally, review::Review, wait};
use crate::{
    history::{StepRef, Unit},
    run::{Activity, Run},
};

/// How often a `finally` step checks whether any worker matches, which can change with no event for its run.
const CLEANUP_RECHECK: Duration = Duration::from_secs(1);

/// Returns when the run must be reviewed next.
pub fn next(review: Review<'_>) -> Option<Timestamp> {
    let Review { snapshot, run, .. } = review;
    let mut times = Vec::new();
    for &id in &run.live_frames {
        let frame = run.frame(id);
        times.push(frame.starts_at);
        times.extend(frame.deadline());
        times.extend(frame.next_replay().and_then(|unit| due_at(run, unit)));
        for step in run.current_steps(id) {
            times.extend(run.live_units(step).filter_map(|(unit, _)| due_at(run, unit)));
            times.extend(cleanup_check(run, step, snapshot.now));
        }
    }
    for &group in run.bindings.keys() {
        times.extend(run.sticky_until(group));
        times.extend(snapshot.fleet.bound_worker(run, group).and_then(|worker| worker.facts.drain_deadline));
    }
    for running in run.running.values() {
        times.extend(running.slot_wait_ends_at());
        if let Some(worker) = snapshot.fleet.by_name(run, &running.attempt.location.worker) {
            times.extend(worker.facts.drain_deadline);
            times.push(worker.container.exit_status_deadline());
        }
    }
    times.extend(run.suspects.values().map(|suspect| suspect.wait_ends_at()));
    times.into_iter().filter(|at| *at > snapshot.now).min()
}

/// Returns when a unit's backoff or wait ends.
fn due_at(run: &Run, unit: Unit) -> Option<Timestamp> {
    match run.unit(unit)?.activity {
        Activity::Idle { not_before } => Some(not_before),
        Activity::Waiting { since } => wait::ends_at(run.step_plan(unit), since),
        Activity::LookingUp | Activity::Running | Activity::Child(_) | Activity::RoundEnded(_) => None,
    }
}

fn cleanup_check(run: &Run, step: StepRef, now: Timestamp) -> Option<Timestamp> {
    let deadline = finally::start_deadline(run, step)?;
    Some(if finally::skips_unmatched_cleanup(run) { deadline.min(now + CLEANUP_RECHECK) } else { deadline })
}
