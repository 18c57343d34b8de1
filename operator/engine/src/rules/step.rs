//! The order in which the rules apply to a step, and what each kind of step does when a unit can start.

use limpet_crds::FieldError;

use super::{child, conclusion::cannot_start, finally, for_each, memo, repeat, retry, review::Review, wait};
use crate::{
    history::{Event, FrameId, StepRef, StepResult, Unit},
    plan::Kind,
    run::{Activity, Failure, UnitState},
};

/// Returns the next event for any current step of a frame.
pub fn next_event(review: Review<'_>, frame: FrameId) -> Option<Event> {
    review.run.current_steps(frame).find_map(|step| for_step(review, step))
}

fn for_step(review: Review<'_>, step: StepRef) -> Option<Event> {
    let run = review.run;
    let now = review.snapshot.now;
    if !run.values_to_load(step, now).is_empty() {
        return while_loading(review, step);
    }
    for_each::check_output_size(run, step)
        .or_else(|| for_each::open(run, step))
        .or_else(|| run.live_units(step).find_map(|(unit, state)| for_live_unit(review, unit, state)))
        .or_else(|| finally::skip(review, step))
        // A unit that needs a memo key gets it here, even if an earlier one still waits for a worker.
        .or_else(|| for_next_unit(review, run.unit_to_look_up(step, now)?))
        .or_else(|| for_next_unit(review, run.next_unit(step, now)?))
}

/// Applies the rules that need none of the large values which a step is waiting for: those about time.
fn while_loading(review: Review<'_>, step: StepRef) -> Option<Event> {
    let end_wait = |(unit, state): (Unit, &UnitState)| match state.activity {
        // An event that came in time may turn out to match.
        Activity::Waiting { since } if review.run.inbox.is_empty() => wait::end(review, unit, since),
        _ => None,
    };
    review.run.live_units(step).find_map(end_wait).or_else(|| finally::skip(review, step))
}

fn for_live_unit(review: Review<'_>, unit: Unit, state: &UnitState) -> Option<Event> {
    if state.is_replay {
        // A replay that fails ends its group, not its step.
        return None;
    }
    match &state.activity {
        Activity::Idle { .. } => {
            let Failure { reason, message } = retry::final_failure(review.run, unit)?;
            Some(Event::settled(unit, StepResult::Failed { reason, message }))
        }
        Activity::Waiting { since } => wait::end(review, unit, *since),
        Activity::RoundEnded(output) => Some(repeat::after_round(review.run, unit, output)),
        Activity::LookingUp | Activity::Running | Activity::Child(_) => None,
    }
}

fn for_next_unit(review: Review<'_>, unit: Unit) -> Option<Event> {
    match start(review, unit) {
        Ok(event) => event,
        Err(error) => Some(Event::settled(unit, cannot_start(error))),
    }
}

/// Returns the event that starts or skips a unit, or `None` if the scheduler must place it.
fn start(review: Review<'_>, unit: Unit) -> Result<Option<Event>, FieldError> {
    let Review { snapshot, run, .. } = review;
    if run.skips_item(unit)? {
        return Ok(Some(Event::settled(unit, StepResult::Skipped { cause: None })));
    }
    let gates = snapshot.limits.unit_gates(run, unit)?;
    Ok(match &run.step_plan(unit).kind {
        Kind::Work(_) => memo::give_key(run, unit)?,
        Kind::Wait(wait) => Some(Event::Waiting { unit, message: run.describe_wait(unit, wait, snapshot.now)? }),
        Kind::Child(_) if !gates.is_empty() || run.must_bind_before_spawning(unit) => None,
        Kind::Child(_) => Some(child::spawn(run, unit)),
    })
}
