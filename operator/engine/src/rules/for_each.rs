//! `when` and `forEach`.

use std::sync::Arc;

use limpet_crds::FieldError;
use limpet_protocol::encode;
use serde_json::Value;

use super::conclusion::cannot_start;
use crate::{
    history::{Event, StepRef, StepResult},
    plan::Loop,
    run::{MAX_STEP_BYTES, Run},
};

const MAX_ITEMS: usize = 100_000;

/// Evaluates the `when` and the `forEach` of a step whose dependencies have finished.
pub fn open(run: &Run, step: StepRef) -> Option<Event> {
    if run.step(step).is_open || !run.step_plan(step).needs_opening() || run.is_paused(step.frame) {
        return None;
    }
    Some(evaluate(run, step).unwrap_or_else(|error| close(step, cannot_start(error))))
}

/// Fails a step whose items' outputs have become too large together.
pub fn check_output_size(run: &Run, step: StepRef) -> Option<Event> {
    if run.step(step).bytes <= MAX_STEP_BYTES {
        return None;
    }
    let message = format!("has outputs that come to more than the limit of {MAX_STEP_BYTES} bytes");
    Some(close(step, StepResult::failed(message)))
}

fn evaluate(run: &Run, step: StepRef) -> Result<Event, FieldError> {
    if let Some(when) = &run.step_plan(step).when
        && !when.reads("item")
        && !run.in_scope(step.unit(0), &[], |scope| when.evaluate(scope))?
    {
        return Ok(close(step, StepResult::Skipped { cause: None }));
    }
    Ok(Event::Opened { frame: step.frame, step: step.step, items: items(run, step)?.map(Arc::new) })
}

fn close(step: StepRef, result: StepResult) -> Event {
    Event::Closed { frame: step.frame, step: step.step, result }
}

fn items(run: &Run, step: StepRef) -> Result<Option<Vec<Value>>, FieldError> {
    let plan = run.step_plan(step);
    let Loop::ForEach { items, .. } = &plan.looping else { return Ok(None) };
    let path = format!("{}.forEach", plan.path);
    let items = run.in_scope(step.unit(0), &[], |scope| items.render_list(&path, scope))?;
    if items.len() > MAX_ITEMS {
        Err(FieldError::new(path, format!("has {} items; the limit is {MAX_ITEMS}", items.len())))
    } else if encode(&items).len() > MAX_STEP_BYTES {
        Err(FieldError::new(path, format!("is larger than the limit of {MAX_STEP_BYTES} bytes")))
    } else {
        Ok(Some(items))
    }
}
