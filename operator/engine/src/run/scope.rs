//! What a unit's expressions see, and the task that results.

use std::sync::Arc;

use limpet_crds::{FieldError, Phase};
use limpet_protocol::{StickyKey, Task};
use serde_json::Value;

use super::{Run, Stage};
use crate::{
    expression::{Scope, Steps},
    history::{Attempt, Unit},
    plan::{Loop, Rendered},
};

struct StepsOf<'a>(&'a Run, usize);

impl Steps for StepsOf<'_> {
    fn get(&self, name: &str) -> Option<(&Value, Phase)> {
        let step = &self.0.frames[self.1].steps[*self.0.graph(self.1).positions.get(name)?];
        Some((&step.output, step.phase?))
    }
}

impl Run {
    /// `more` are variables that only one field has, such as the `event` of a `match`.
    pub fn in_scope<T>(&self, unit: Unit, more: &[(&str, &Value)], evaluate: impl FnOnce(&Scope<'_>) -> T) -> T {
        let (frame, step) = (&self.frames[unit.frame], self.step(unit));
        let concluded = match &frame.stage {
            Stage::Closing(ending) if self.is_finally(unit) => {
                let mut workflow = self.plan.identity.clone();
                workflow["phase"] = ending.phase.to_string().into();
                workflow["reason"] = ending.reason.map(|reason| reason.to_string()).unwrap_or_default().into();
                workflow["message"] = ending.message.clone().unwrap_or_default().into();
                Some(workflow)
            }
            _ => None,
        };
        let round = Value::from(unit.index);
        let mut variables = more.to_vec();
        variables.push(("workflow", concluded.as_ref().unwrap_or(&self.plan.identity)));
        variables
            .extend(step.items.as_ref().and_then(|items| items.get(unit.index as usize)).map(|item| ("item", item)));
        variables.extend([("round", &round), ("output", &*step.output)]);
        let steps = StepsOf(self, unit.frame);
        evaluate(&Scope { params: Some(&frame.arguments.params), steps: Some(&steps), variables: &variables })
    }

    pub fn render(&self, unit: Unit) -> Result<Rendered, FieldError> {
        let plan = self.step_plan(unit);
        let work = plan.work().ok_or_else(|| FieldError::new(&plan.path, "does not run on a worker"))?;
        self.in_scope(unit, &[], |scope| work.render(&plan.path, scope))
    }

    /// The key that the unit's worker should be warm for: its frame's, or else that of its home.
    pub fn sticky_key(&self, unit: Unit) -> Option<&Arc<str>> {
        let of = |frame: usize| self.frames[frame].arguments.sticky_key.as_ref();
        of(unit.frame).or_else(|| of(self.home_of(unit)?)).filter(|_| !self.step_plan(unit).opts_out)
    }

    /// The message for an attempt that has been recorded as started.
    pub fn task(&self, attempt: &Attempt, work: Rendered) -> Task {
        let (unit, plan) = (attempt.unit, self.step_plan(attempt.unit));
        let millis = |duration: std::time::Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        let ttl_ms = millis(self.graph(unit.frame).sticky_ttl);
        Task {
            token: self.token(attempt.number),
            incarnation: attempt.incarnation,
            tenancy: self.home_of(unit).and_then(|home| self.tenancy(home)),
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
        }
    }
}
