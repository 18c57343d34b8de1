//! `repeat`.

use serde_json::Value;

use super::conclusion::MAX_ERROR_BYTES;
use crate::{
    history::{Event, StepResult, Unit},
    plan::Loop,
    run::Run,
    text::clip,
};

/// Evaluates `until` after a round, and so ends the step or starts another round.
pub fn after_round(run: &Run, unit: Unit, output: &Value) -> Event {
    let Loop::Repeat { until, limit, .. } = &run.step_plan(unit).looping else { return Event::Accepted { unit } };
    let fail = |problem| Event::settled(unit, StepResult::failed(problem));
    match run.in_scope(unit, &[("output", output)], |scope| until.evaluate(scope)) {
        Ok(true) => Event::Accepted { unit },
        Ok(false) if unit.index + 1 < *limit => Event::Repeated { unit },
        Ok(false) => fail(format!("reached its repeat.limit of {limit} rounds, and until is still false")),
        Err(error) => fail(format!("cannot go on: {}", clip(&error.to_string(), MAX_ERROR_BYTES))),
    }
}
