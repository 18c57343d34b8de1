//! What a run keeps in the artifact store, and which of its values must go there.

use std::collections::BTreeSet;

use limpet_protocol::{MAX_OUTPUT_BYTES, Reference, Root, visit_references};
use serde_json::Value;

use super::Run;
use crate::history::{Event, GroupId, StepResult, Unit};

/// The size of a run's outputs and children's params beyond which further outputs go to the artifact store.
const RUN_BUDGET_BYTES: usize = 64 << 20;
/// The most that the history holds of one step's outputs, of its items, or of a child's params. It is above the budget
/// for outputs, because references count too, and so do the results of children that were already running.
pub const MAX_STEP_BYTES: usize = 2 * MAX_OUTPUT_BYTES;
/// The same for a whole run.
pub const MAX_RUN_BYTES: usize = 2 * RUN_BUDGET_BYTES;
/// The room that a step keeps for each item to come, whose output may have to be a reference to the store.
const REFERENCE_BYTES: usize = 200;

/// The references that have appeared in a run.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct References {
    roots: BTreeSet<Root>,
    /// Whether there is any. An empty file has no root.
    pub exist: bool,
    pub have_stored_values: bool,
}

impl References {
    pub(super) fn add(&mut self, value: &Value) {
        visit_references(value, &mut |reference| {
            self.exist = true;
            self.have_stored_values |= matches!(reference, Reference::Value { .. });
            self.roots.extend(reference.roots());
        });
    }

    /// Adds the references that an event brings into its run.
    pub(super) fn add_from(&mut self, event: &Event) {
        let mut add = |value| self.add(value);
        match event {
            Event::Submitted { spec, templates, .. } => {
                for spec in templates.values().chain([&**spec]) {
                    let steps = spec.steps.iter().chain(&spec.finally);
                    let of_children =
                        steps.clone().filter_map(|step| step.workflow.as_ref()).map(|child| &child.params);
                    of_children.chain([&spec.params]).flat_map(|params| params.values()).for_each(&mut add);
                    steps.flat_map(|step| step.input.iter().chain(&step.for_each)).for_each(&mut add);
                }
            }
            Event::Inherited { inherited, .. } => {
                if let StepResult::Succeeded(output) = &inherited.result {
                    add(output);
                }
                add(&inherited.artifacts);
                inherited.items.iter().flat_map(|items| items.iter()).for_each(add);
            }
            Event::Received(event) => add(&event.data),
            Event::Settled { result: StepResult::Succeeded(output), .. } => add(output),
            Event::AttemptSucceeded { output, stored, .. } => {
                stored.artifacts.values().chain([&**output]).for_each(add)
            }
            Event::Reused { result, .. } => result.artifacts.values().chain([&*result.output]).for_each(add),
            _ => {}
        }
    }
}

impl Run {
    /// Returns all that must stay in the store for this run. Of a workspace, that is only the latest save.
    pub fn roots(&self) -> BTreeSet<Root> {
        let mut roots = self.references.roots.clone();
        for (id, frame) in self.frames() {
            // A child's workspace ends with the child. The root's is needed to retry the run.
            if frame.parent.is_some() && !self.live_frames.contains(&id) {
                continue;
            }
            roots.extend(frame.local_state.save.map(|save| Root::Listing(save.listing)));
        }
        for running in self.frames().flat_map(|(_, frame)| &frame.steps).flat_map(|step| step.live_units.values()) {
            roots.extend(running.checkpoint.and_then(|checkpoint| checkpoint.root()));
        }
        roots
    }

    /// Returns whether the run's steps may have files to move, and so need an agent that can.
    pub fn uses_store(&self) -> bool {
        self.plan.stores_files || self.references.exist || self.has_transferred
    }

    pub fn persists_workspace(&self, group: GroupId) -> bool {
        self.graph(group.leader()).persists_workspace
    }

    /// Returns whether a result of this size is within the budget of its step, its parents' steps and the run.
    pub fn is_within_budget(&self, unit: Unit, size: usize) -> bool {
        let step = self.step(unit);
        let unfinished = step.unstarted_count() + step.live_units.len();
        let leaves_room = step.bytes + size + unfinished * REFERENCE_BYTES <= MAX_STEP_BYTES;
        leaves_room
            && self.largest_step_around(unit) + size <= MAX_OUTPUT_BYTES
            && self.bytes + size <= RUN_BUDGET_BYTES
    }

    /// Returns whether a memoized result of this size fits. The budget is exceeded by half rather than run a step again.
    pub fn has_room_to_reuse(&self, unit: Unit, size: usize) -> bool {
        self.largest_step_around(unit) + size <= MAX_OUTPUT_BYTES * 3 / 2
            && self.bytes + size <= RUN_BUDGET_BYTES * 3 / 2
    }

    fn largest_step_around(&self, unit: Unit) -> usize {
        let parents = self.lineage(unit.frame).filter_map(|frame| self.frame(frame).parent);
        parents.chain([unit]).map(|unit| self.step(unit).bytes).max().unwrap_or(0)
    }
}
