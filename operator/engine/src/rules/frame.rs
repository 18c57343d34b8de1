//! The order in which the rules apply to a frame, and the rules that decide its outcome.

use limpet_crds::{Phase, Reason, format_duration};

use super::{
    admission,
    conclusion::{conclude, failed_replay},
    finally, retry,
    review::Review,
    state_loss, step,
};
use crate::{
    history::{Ending, Event, FrameId},
    run::{Activity, MAX_RUN_BYTES, Stage},
    scheduler::explain,
};

/// Returns the next event for a frame, from the first rule that has one.
pub fn next_event(review: Review<'_>, frame: FrameId) -> Option<Event> {
    let run = review.run;
    match &run.frame(frame).stage {
        Stage::Queued | Stage::Running => {
            if let Some(ending) = outcome(review, frame) {
                return Some(conclude(run, frame, ending));
            }
            pause_or_resume(review)
                .or_else(|| admission::next_event(review, frame))
                .or_else(|| step::next_event(review, frame))
                .or_else(|| state_loss::fail_early(review, run.group_led_by(frame)?))
        }
        Stage::Finalizing(ending) => {
            step::next_event(review, frame).or_else(|| finally::finish_frame(run, frame, ending))
        }
        Stage::Finished => None,
    }
}

fn pause_or_resume(review: Review<'_>) -> Option<Event> {
    match (review.run.paused, review.state.controls.paused) {
        (false, true) => Some(Event::Paused),
        (true, false) => Some(Event::Resumed),
        _ => None,
    }
}

/// Returns a frame's outcome, once it has one. A result of its steps comes before a cancellation or a timeout.
fn outcome(review: Review<'_>, id: FrameId) -> Option<Ending> {
    let Review { snapshot, run, .. } = review;
    let frame = run.frame(id);

    let mut fatal =
        run.main_steps(id).filter(|(plan, step)| step.phase == Some(Phase::Failed) && !plan.continue_on_error);
    if let Some(failure) = fatal.find_map(|(_, step)| step.failure.clone()) {
        return Some(Ending::failed(failure.reason, failure.message));
    }
    if frame.is_admitted && run.main_steps(id).all(|(_, step)| step.is_finished()) {
        return Some(Ending::succeeded());
    }
    if is_cancelled(review, id) {
        return Some(Ending::cancelled(Reason::Cancelled, "the run was cancelled"));
    }
    if frame.deadline().is_some_and(|deadline| deadline <= snapshot.now) {
        let whose = if id == FrameId::ROOT { "run" } else { "child" };
        let timeout = format_duration(frame.timeout.unwrap_or_default());
        let message =
            format!("the {whose}'s timeout of {timeout} passed: {}", explain::current_activity(snapshot, run));
        return Some(Ending::failed(Reason::DeadlineExceeded, message));
    }
    if run.bytes > MAX_RUN_BYTES {
        let message = format!("the run's outputs come to more than the limit of {MAX_RUN_BYTES} bytes");
        return Some(Ending::failed(Reason::StepFailed, message));
    }
    if let Some(replay) = frame.next_replay()
        && let Some(failure) = retry::final_failure(run, replay)
    {
        return Some(failed_replay(run, replay, failure));
    }
    if let Some(group) = run.group_led_by(id)
        && run.is_hard(group)
        && let Some(worker) = snapshot.fleet.bound_worker(run, group)
        && worker.is_past_drain_deadline(snapshot.now)
    {
        let message = format!("pinned worker {} reached its pool's drainTimeout", worker.facts.key.name);
        return Some(Ending::failed(Reason::DrainTimeout, message));
    }
    None
}

/// The root frame is cancelled by `spec.cancel`, and a child by the end of the step that started it.
fn is_cancelled(review: Review<'_>, frame: FrameId) -> bool {
    match review.run.frame(frame).parent {
        Some(parent) => review.run.unit(parent).is_none_or(|unit| unit.activity != Activity::Child(frame)),
        None => review.state.controls.cancel,
    }
}
