//! `workflow`: a child is a frame of its parent's run, and has no Workflow object of its own.

use std::sync::Arc;

use limpet_crds::FieldError;
use limpet_protocol::check_json;
use serde_json::Value;

use super::conclusion::cannot_start;
use crate::{
    history::{Arguments, Event, Unit},
    plan::workflow_variable,
    run::{MAX_STEP_BYTES, Run},
};

const MAX_NESTING: usize = 8;
const MAX_CHILDREN: usize = 20_000;

/// Returns the event that starts the unit's child, or fails the unit if that is not possible.
pub fn spawn(run: &Run, unit: Unit) -> Event {
    match arguments(run, unit) {
        Ok(arguments) => Event::Spawned { unit, arguments: Arc::new(arguments), permit: run.permit_key(unit) },
        Err(error) => Event::settled(unit, cannot_start(error)),
    }
}

fn arguments(run: &Run, unit: Unit) -> Result<Arguments, FieldError> {
    let plan = run.step_plan(unit);
    let error = |problem: String| FieldError::new(format!("{}.workflow", plan.path), problem);
    let child = plan.child().ok_or_else(|| error("is missing".into()))?;
    if run.lineage(unit.frame).count() > MAX_NESTING {
        return Err(error(format!("children may be nested {MAX_NESTING} deep, which is the limit")));
    }
    if run.frames().len() > MAX_CHILDREN {
        return Err(error(format!("the run has had {MAX_CHILDREN} children, which is the limit")));
    }
    let given = run.in_scope(unit, &[], |scope| child.params.render(scope))?;
    check_json("its params", &given, MAX_STEP_BYTES).map_err(|problem| error(problem.to_string()))?;

    let graph = run.plan.graph(child.graph);
    let mut params = graph.default_params.clone();
    if let Value::Object(given) = given {
        params.extend(given);
    }
    let arguments = graph.arguments(params, &workflow_variable(&run.plan.header), Some(&run.stored_values));
    arguments.map_err(|problem| error(format!("template {}: {problem}", child.template)))
}
