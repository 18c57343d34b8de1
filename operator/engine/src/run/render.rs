//! Evaluates a unit's expressions, and builds the task that is sent to a worker.

use std::{mem::take, sync::Arc, time::Duration};

use limpet_crds::{FieldError, Phase};
use limpet_protocol::{StickyKey, Task, TaskFiles, has_reference};
use serde_json::Value;

use super::{Frame, Run, Stage};
use crate::{
    expression::{Scope, Steps, StoredValues, Text},
    history::{Attempt, Ending, StepRef, Unit},
    plan::{Graph, Loop, Rendered, workflow_variable},
};

/// The value of `${steps}` in one frame.
struct FrameSteps<'a> {
    graph: &'a Graph,
    frame: &'a Frame,
    stored_values: Option<&'a StoredValues>,
}

impl Steps for FrameSteps<'_> {
    fn get(&self, name: &str) -> Option<(&Value, Phase)> {
        let step = self.frame.step(*self.graph.ids_by_name.get(name)?);
        Some((&step.output, step.phase?))
    }

    fn artifacts(&self, name: &str) -> Option<&Value> {
        let id = *self.graph.ids_by_name.get(name)?;
        self.frame.step(id).artifacts_or_nulls(self.graph.step(id))
    }

    fn stored_values(&self) -> Option<&StoredValues> {
        self.stored_values
    }
}

impl Run {
    /// Calls `evaluate` with the variables that the unit's expressions can read.
    ///
    /// `extra` holds the variables that only one field has, such as the `event` of a `match`.
    pub fn in_scope<T>(&self, unit: Unit, extra: &[(&str, &Value)], evaluate: impl FnOnce(&Scope<'_>) -> T) -> T {
        let frame = self.frame(unit.frame);
        let step = self.step(unit);
        let workflow = match &frame.stage {
            Stage::Finalizing(ending) if self.is_finally(unit) => self.workflow_variable_after(ending),
            _ => workflow_variable(&self.plan.header),
        };
        let round = Value::from(unit.index);

        let mut variables = extra.to_vec();
        variables.push(("workflow", &workflow));
        if let Some(item) = step.items.as_ref().and_then(|items| items.get(unit.index as usize)) {
            variables.push(("item", item));
        }
        variables.extend([("round", &round), ("output", &*step.output)]);
        let stored_values = self.references.have_stored_values.then_some(&self.stored_values);
        let steps = FrameSteps { graph: self.graph(unit.frame), frame, stored_values };
        evaluate(&Scope { params: Some(&frame.arguments.params), steps: Some(&steps), variables: &variables })
    }

    /// Returns the value of `${workflow}` for a `finally` step.
    fn workflow_variable_after(&self, ending: &Ending) -> Value {
        let mut workflow = workflow_variable(&self.plan.header);
        workflow["phase"] = ending.phase.to_string().into();
        workflow["reason"] = ending.reason.map(|reason| reason.to_string()).unwrap_or_default().into();
        workflow["message"] = ending.message.clone().unwrap_or_default().into();
        workflow
    }

    /// Evaluates the key of one of the unit's limits.
    pub fn render_key(&self, unit: Unit, key: &Text) -> Result<Arc<str>, FieldError> {
        self.in_scope(unit, &[], |scope| key.render_key(scope)).map(Into::into)
    }

    /// Returns the key of the unit's concurrency limit, if it has one.
    pub fn permit_key(&self, unit: Unit) -> Option<Arc<str>> {
        let limit = self.step_plan(unit).concurrency.as_ref()?;
        self.render_key(unit, &limit.key).ok()
    }

    /// Returns the name of the handler's task that a step calls, if it is a `task` step.
    pub fn task_name(&self, step: impl Into<StepRef>) -> Option<&str> {
        self.step_plan(step).work()?.task()
    }

    /// Evaluates the arguments, input and environment of a unit that runs on a worker.
    pub fn render_work(&self, unit: Unit) -> Result<Rendered, FieldError> {
        let plan = self.step_plan(unit);
        let work = plan.work().ok_or_else(|| FieldError::new(&plan.path, "does not run on a worker"))?;
        self.in_scope(unit, &[], |scope| work.render(&plan.path, scope))
    }

    /// Returns the message to the worker for an attempt that has been recorded as started.
    pub fn task(&self, attempt: &Attempt, mut work: Rendered) -> Task {
        let unit = attempt.unit;
        let plan = self.step_plan(unit);
        let millis = |duration: Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        let ttl_ms = millis(self.graph(unit.frame).sticky_ttl);
        let binding = self.group_of(unit).and_then(|group| self.bindings.get(&group));
        let files = self.task_files(unit, &mut work);
        Task {
            token: self.token(attempt.number),
            incarnation: attempt.incarnation,
            binding: binding.map(|binding| binding.id.clone()),
            run_name: self.plan.header.name.clone(),
            step: plan.name.clone(),
            path: self.path(unit),
            round: if matches!(plan.looping, Loop::Repeat { .. }) { unit.index } else { 0 },
            attempt: self.unit(unit).map_or(1, |state| state.attempts),
            replay_mode: attempt.replay_mode,
            lost: attempt.lost,
            action: work.action,
            input: work.input,
            env: work.env,
            output_format: plan.work().and_then(|work| work.output_format),
            timeout_ms: plan.timeout.map(millis),
            checkpoint: None,
            key: self.sticky_key(unit).map(|key| StickyKey { name: key.to_string(), ttl_ms }),
            gpus: attempt.gpus.clone(),
            traceparent: None,
            files: files.map(Box::new),
            is_memoized: plan.memoize().is_some(),
        }
    }

    /// Takes what concerns files from a unit's work. Returns `None` if the unit has nothing to do with any.
    fn task_files(&self, unit: Unit, work: &mut Rendered) -> Option<TaskFiles> {
        if !self.uses_store() {
            return None;
        }
        let persistent_group = self.group_of(unit).filter(|group| self.persists_workspace(*group));
        let files = TaskFiles {
            has_references: has_reference(&work.input),
            in_text: take(&mut work.files_in_text),
            artifacts: take(&mut work.artifacts),
            persists_workspace: persistent_group.is_some(),
            save: persistent_group.and_then(|group| self.local_state(group).save),
            checkpoint: self.unit(unit).and_then(|state| state.checkpoint),
        };
        (files != TaskFiles::default()).then_some(files)
    }
}
