//! `waitFor.event`: which external events a run stores, and which one a step consumes.

use std::sync::Arc;

use limpet_crds::Timestamp;

use super::review::Review;
use crate::{
    expression::Condition,
    history::{Consumed, Event, ExternalEvent, StepRef, StepResult, Unit},
    plan::{Kind, Loop, Wait},
    run::{MAX_INBOX, Run},
};

pub fn is_full(run: &Run) -> bool {
    run.inbox.len() >= MAX_INBOX
}

/// Returns the history events that store an external event in a run's inbox. There are none if it has no use for it.
pub fn receive(run: &Run, event: &ExternalEvent) -> Vec<Event> {
    let is_new = event.sequence > run.last_event && event.at >= run.plan.starts_at();
    if run.ending.is_some() || !is_new || !may_consume(run, event) {
        return Vec::new();
    }
    let mut events = Vec::new();
    if is_full(run)
        && let Some(oldest) = run.inbox.first()
    {
        events.push(Event::Discarded { sequence: oldest.sequence });
    }
    events.push(Event::Received(event.clone()));
    events
}

/// Ends a wait that started at `since` with the oldest matching event in the inbox.
pub fn consume(
    review: Review<'_>,
    unit: Unit,
    name: &str,
    condition: Option<&Condition>,
    since: Timestamp,
) -> Option<Event> {
    // If the unit was already waiting at the last review, the events of that time are known not to match.
    let checked = if since < review.state.reviewed_at { review.state.reviewed_event } else { 0 };
    let mut unchecked = review.run.inbox.iter().filter(|event| event.sequence > checked && event.name == name);
    let event =
        unchecked.find(|event| condition.is_none_or(|condition| matches(review.run, unit, condition, event)))?;
    let result = StepResult::Succeeded(Arc::clone(&event.data));
    Some(Event::Settled { unit, result, consumed: Some(Consumed::Event(event.sequence)) })
}

/// An error counts as no match: an event that lacks a field of the condition is meant for another run.
fn matches(run: &Run, unit: Unit, condition: &Condition, event: &ExternalEvent) -> bool {
    run.in_scope(unit, &[("event", &event.data)], |scope| condition.evaluate(scope)) == Ok(true)
}

/// Returns whether any step may ever consume the event. Runs that each wait for their own do not store the others'.
fn may_consume(run: &Run, event: &ExternalEvent) -> bool {
    let mut child_steps = run.plan.child_graphs().flat_map(|graph| &graph.steps);
    let is_for_a_child = child_steps.any(|step| step.event_name() == Some(&event.name));
    let steps = run.live_frames.iter().flat_map(|&frame| run.steps(frame));
    steps.filter(|step| !run.step(*step).is_finished()).any(|step| match &run.step_plan(step).kind {
        Kind::Wait(Wait::Event { name, condition }) if *name == event.name => match condition {
            Some(condition) if is_final(run, step, condition) => matches(run, step.unit(0), condition, event),
            _ => true,
        },
        Kind::Child(_) => is_for_a_child && may_spawn_again(run, step),
        Kind::Wait(_) | Kind::Work(_) => false,
    })
}

/// Returns whether the condition gives the same answer for an event now as it will later.
fn is_final(run: &Run, step: StepRef, condition: &Condition) -> bool {
    let has_its_steps = !condition.reads("steps") || run.unit(step.unit(0)).is_some();
    let varies = ["item", "round", "output"].iter().any(|variable| condition.reads(variable));
    has_its_steps && !varies && !run.is_finally(step) && run.values_to_load_for(step.unit(0)).is_empty()
}

fn may_spawn_again(run: &Run, step: StepRef) -> bool {
    let state = run.step(step);
    let plan = run.step_plan(step);
    let has_more_units = (state.next_index as usize) < state.items.as_ref().map_or(1, |items| items.len());
    has_more_units || plan.retry_limit > 0 || matches!(plan.looping, Loop::Repeat { .. })
}
