//! `sleep`, `waitFor` and `approval`: steps that hold no slot, and end by time or by a message.

use std::sync::Arc;

use limpet_crds::{Reason, Timestamp, format_duration};

use super::{conclusion::MAX_ERROR_BYTES, inbox, review::Review};
use crate::{
    history::{Consumed, Event, StepResult, Unit},
    plan::{StepPlan, Wait},
    run::Run,
    text::clip,
};

/// Ends a wait that started at `since`, if its message has come or its time has passed.
pub fn end(review: Review<'_>, unit: Unit, since: Timestamp) -> Option<Event> {
    let plan = review.run.step_plan(unit);
    let wait = plan.wait()?;
    let is_due = ends_at(plan, since).is_some_and(|end| end <= review.snapshot.now);
    let answer = match wait {
        Wait::Sleep(_) if is_due => Some(Event::settled(unit, StepResult::Succeeded(Arc::default()))),
        Wait::Sleep(_) => None,
        Wait::Event { name, condition } => inbox::consume(review, unit, name, condition.as_ref(), since),
        Wait::Signal(name) => consume_signal(review, unit, name),
        Wait::Approval(_) => consume_approval(review, unit),
    };
    if answer.is_some() || !is_due {
        return answer;
    }
    let timeout = format_duration(plan.timeout?);
    let message = format!("waited its timeout of {timeout} for {}", review.run.describe_awaited(unit, wait));
    Some(Event::settled(unit, StepResult::failed(message)))
}

/// Returns when a wait that started at `since` ends by time alone.
pub fn ends_at(plan: &StepPlan, since: Timestamp) -> Option<Timestamp> {
    let length = match plan.wait()? {
        Wait::Sleep(length) => *length,
        Wait::Event { .. } | Wait::Signal(_) | Wait::Approval(_) => plan.timeout?,
    };
    Some(since + length)
}

fn consume_signal(review: Review<'_>, unit: Unit, name: &str) -> Option<Event> {
    let key = review.run.signal_key(name, unit);
    let signal = review.state.controls.signals.get(&key)?;
    let consumed = if_available(review.run, unit, Consumed::Signal(key))?;
    let result = StepResult::Succeeded(Arc::new(signal.data.clone().unwrap_or_default()));
    Some(Event::Settled { unit, result, consumed: Some(consumed) })
}

/// In a child, an approval may name the step by its label as well as by its whole path.
fn consume_approval(review: Review<'_>, unit: Unit) -> Option<Event> {
    let run = review.run;
    let (decision, consumed) = [run.path(unit), run.label(unit)].into_iter().find_map(|key| {
        let decision = review.state.controls.approvals.get(&key)?;
        Some((decision, if_available(run, unit, Consumed::Approval(key))?))
    })?;
    let result = if decision.approved {
        StepResult::Succeeded(Arc::new(serde_json::to_value(decision).unwrap_or_default()))
    } else {
        let message = match &decision.comment {
            Some(comment) => format!("was rejected: {}", clip(comment, MAX_ERROR_BYTES)),
            None => "was rejected".into(),
        };
        StepResult::Failed { reason: Reason::Rejected, message }
    };
    Some(Event::Settled { unit, result, consumed: Some(consumed) })
}

/// Returns the signal or approval unless another unit has consumed it.
///
/// A step that starts again consumes its own once more, since no second one can be given.
fn if_available(run: &Run, unit: Unit, answer: Consumed) -> Option<Consumed> {
    let is_available = run.consumed.get(&answer).is_none_or(|consumer| *consumer == run.path(unit));
    is_available.then_some(answer)
}
