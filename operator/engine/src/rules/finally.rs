//! `finally`: cleanup steps, which must never keep a run from ending.

use limpet_crds::{Phase, Reason, Timestamp, format_duration};

use super::review::Review;
use crate::{
    fleet::{Availability, Obstacle},
    history::{Ending, Event, FrameId, GroupId, StepRef, StepResult},
    plan::Kind,
    run::{Run, Stage},
    scheduler::Snapshot,
};

/// Skips a `finally` step that cannot start: its pinned worker is gone, no worker matches, or its timeout has passed.
pub fn skip(review: Review<'_>, step: StepRef) -> Option<Event> {
    let Review { snapshot, run, .. } = review;
    let deadline = start_deadline(run, step)?;
    let pinned = pinned_group(run, step).and_then(|group| Some((group, &run.bindings.get(&group)?.location)));
    let cause = match pinned {
        Some((group, location)) if is_worker_gone(snapshot, run, group) => {
            format!("pinned worker {} on node {} is gone", location.worker, location.node)
        }
        None if skips_unmatched_cleanup(run) && has_no_matching_worker(snapshot, run, step) => {
            "no step has run, and no worker matches".into()
        }
        _ if deadline <= snapshot.now => {
            format!("it could not start within its timeout of {}", format_duration(run.step_plan(step).timeout?))
        }
        _ => return None,
    };
    Some(Event::Closed { frame: step.frame, step: step.step, result: StepResult::Skipped { cause: Some(cause) } })
}

/// Finishes a frame whose cleanup is done. A failed cleanup turns a success into a failure, and hides no other outcome.
pub fn finish_frame(run: &Run, frame: FrameId, ending: &Ending) -> Option<Event> {
    if !run.frame(frame).steps.iter().all(|step| step.is_finished()) || run.live_children(frame).next().is_some() {
        return None;
    }
    let mut required = run.steps(frame).filter(|step| run.is_finally(*step) && !run.step_plan(*step).continue_on_error);
    let ending = match required.find_map(|step| run.step(step).failure.clone()) {
        Some(failure) if ending.phase == Phase::Succeeded => Ending::failed(failure.reason, failure.message),
        _ => ending.clone(),
    };
    Some(Event::frame_finished(frame, ending))
}

/// Returns when a `finally` step is skipped if it has not started. `None` for other steps, and while a unit is active.
pub fn start_deadline(run: &Run, step: StepRef) -> Option<Timestamp> {
    if !run.is_finally(step) {
        return None;
    }
    let mut since = run.ready_since(step.unit(0)).max(run.step(step).updated_at.unwrap_or_default());
    for (_, unit) in run.live_units(step) {
        since = since.max(unit.next_attempt_at()?);
    }
    Some(since + run.step_plan(step).timeout?)
}

/// Returns whether the run does not wait for a matching worker to clean up.
///
/// That is so if it has never had a worker, and either never started or has timed out.
pub fn skips_unmatched_cleanup(run: &Run) -> bool {
    let stage = &run.frame(FrameId::ROOT).stage;
    let has_timed_out = matches!(stage, Stage::Finalizing(ending) if ending.reason == Some(Reason::DeadlineExceeded));
    run.last_attempt == 0 && (run.started_at.is_none() || has_timed_out)
}

/// Returns the hard group whose worker the step needs, if any.
fn pinned_group(run: &Run, step: StepRef) -> Option<GroupId> {
    let plan = run.step_plan(step);
    let needs_worker = match &plan.kind {
        Kind::Work(_) => true,
        Kind::Child(child) => run.plan.graph(child.graph).is_sticky_as_child(plan, true),
        Kind::Wait(_) => false,
    };
    run.group_of(step).filter(|group| needs_worker && run.is_hard(*group))
}

fn is_worker_gone(snapshot: Snapshot<'_>, run: &Run, group: GroupId) -> bool {
    let Some(worker) = snapshot.fleet.bound_worker(run, group) else { return true };
    matches!(worker.availability(), Availability::NodeDown(_) | Availability::Unresponsive)
        || worker.is_past_drain_deadline(snapshot.now)
}

fn has_no_matching_worker(snapshot: Snapshot<'_>, run: &Run, step: StepRef) -> bool {
    let Some(work) = run.step_plan(step).work() else { return false };
    // A worker that has not connected yet may still turn out to match.
    !snapshot.fleet.in_namespace(run.namespace()).any(|worker| {
        matches!(worker.matches(&work.needs), Ok(()) | Err(Obstacle::Unavailable(Availability::NotConnected)))
    })
}
