//! Which large values the engine must load before a step can go on.

use std::collections::BTreeSet;

use limpet_crds::Timestamp;
use limpet_protocol::Content;
use serde_json::Value;

use super::{Activity, Run};
use crate::{
    expression::{Depth, Scope, Unloaded},
    history::{StepRef, Unit},
    plan::Child,
};

impl Run {
    /// Returns what a current step lacks: to open, to end a round or a wait, or to start its next unit.
    pub fn values_to_load(&self, step: StepRef, now: Timestamp) -> BTreeSet<Content> {
        if !self.references.have_stored_values {
            return BTreeSet::new();
        }
        let plan = self.step_plan(step);
        if plan.needs_opening() && !self.step(step).is_open {
            let mut unloaded = Unloaded::default();
            self.in_scope(step.unit(0), &[], |scope| plan.find_unloaded_to_open(scope, &mut unloaded));
            return unloaded.wanted;
        }
        let is_deciding = |activity: &Activity| matches!(activity, Activity::RoundEnded(_) | Activity::Waiting { .. });
        let deciding = self.live_units(step).filter(|(_, state)| is_deciding(&state.activity)).map(|(unit, _)| unit);
        let starting = [self.next_due_unit(step, now), self.unit_to_look_up(step, now)];
        deciding.chain(starting.into_iter().flatten()).flat_map(|unit| self.values_to_load_for(unit)).collect()
    }

    /// Returns the stored values that the expressions of one unit look into, and that are not loaded.
    pub fn values_to_load_for(&self, unit: Unit) -> BTreeSet<Content> {
        if !self.references.have_stored_values {
            return BTreeSet::new();
        }
        let round_output = match self.unit(unit).map(|state| &state.activity) {
            Some(Activity::RoundEnded(output)) => Some(("output", &**output)),
            _ => None,
        };
        let plan = self.step_plan(unit);
        let mut unloaded = Unloaded::default();
        self.in_scope(unit, round_output.as_slice(), |scope| {
            plan.find_unloaded(scope, &mut unloaded);
            if let Some(child) = plan.child() {
                self.find_unloaded_in_keys(child, scope, &mut unloaded);
            }
        });
        unloaded.wanted
    }

    /// Notes the stored values in a child's params that its template's own keys look into.
    fn find_unloaded_in_keys(&self, child: &Child, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        for key in self.plan.graph(child.graph).keys() {
            if let Ok(Value::Object(params)) = child.params.render(scope) {
                let of_child = Scope { params: Some(&params), steps: Some(&self.stored_values), variables: &[] };
                key.find_unloaded(&of_child, Depth::All, unloaded);
            }
        }
    }
}
