//! Sticky groups, and their bindings to workers.

use std::sync::Arc;

use limpet_crds::Timestamp;
use limpet_protocol::{BindingId, Gpus, StateKinds};

use super::{LocalState, Run};
use crate::{
    history::{FrameId, GroupId, Location, StepRef},
    plan::Kind,
};

/// A sticky group's tie to one worker.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    /// Names the workspace and the `ctx.state` on the worker. A restart of the group gives it a new one.
    pub id: BindingId,
    pub location: Location,
    /// The devices that a hard group reserves, or that a soft group used last.
    pub gpus: Option<Gpus>,
    pub last_used: Timestamp,
    /// Whether an attempt was sent to the worker.
    pub has_started: bool,
    /// Whether a step succeeded on the worker, not counting replays.
    pub has_progressed: bool,
}

impl Run {
    /// Returns the group whose binding a step uses, if the step is sticky.
    pub fn group_of(&self, step: impl Into<StepRef>) -> Option<GroupId> {
        let step = step.into();
        let frame = self.frame(step.frame);
        if frame.is_sticky && !self.step_plan(step).opts_out { frame.group } else { None }
    }

    /// Returns the group that a frame leads, if it leads one.
    pub fn group_led_by(&self, frame: FrameId) -> Option<GroupId> {
        self.frame(frame).group.filter(|group| group.leader() == frame)
    }

    pub fn is_hard(&self, group: GroupId) -> bool {
        self.graph(group.leader()).is_hard()
    }

    pub fn local_state(&self, group: GroupId) -> &LocalState {
        &self.frame(group.leader()).local_state
    }

    pub fn has_binding(&self, id: &BindingId) -> bool {
        self.bindings.values().any(|binding| binding.id == *id)
    }

    pub fn has_running_attempt(&self, group: GroupId) -> bool {
        self.running.values().any(|running| running.group == Some(group))
    }

    /// Returns when a soft group's binding expires, unless a step is running on the worker then.
    pub fn sticky_until(&self, group: GroupId) -> Option<Timestamp> {
        let binding = self.bindings.get(&group)?;
        let graph = self.graph(group.leader());
        if graph.is_hard() { None } else { Some(binding.last_used + graph.sticky_ttl) }
    }

    /// Returns the key that a step's worker should be warm for: that of its frame, or else that of its group.
    pub fn sticky_key(&self, step: impl Into<StepRef>) -> Option<&Arc<str>> {
        let step = step.into();
        if self.step_plan(step).opts_out {
            return None;
        }
        let key_of = |frame: FrameId| self.frame(frame).arguments.sticky_key.as_ref();
        key_of(step.frame).or_else(|| key_of(self.group_of(step)?.leader()))
    }

    /// Returns the group whose binding a step waits for.
    ///
    /// That is the step's own group. A step that is not sticky waits too, but only for its frame's first binding.
    pub fn group_to_bind(&self, step: impl Into<StepRef>) -> Option<GroupId> {
        let step = step.into();
        self.group_of(step).or_else(|| self.never_bound_group(step.frame))
    }

    /// Returns whether a `workflow` step must wait for its hard group's first binding before it starts the child.
    ///
    /// A hard run takes its worker before a child's concurrency permit. In the other order it could hold the permit
    /// while it waits for the worker of a run that waits for the permit.
    pub fn must_bind_before_spawning(&self, step: impl Into<StepRef>) -> bool {
        let step = step.into();
        let plan = self.step_plan(step);
        let is_child_limited = match &plan.kind {
            Kind::Child(child) => self.plan.graph(child.graph).concurrency.is_some(),
            Kind::Work(_) | Kind::Wait(_) => false,
        };
        let takes_permit = is_child_limited || plan.concurrency.is_some();
        takes_permit && self.never_bound_group(step.frame).is_some_and(|group| self.is_hard(group))
    }

    /// Returns the frame's group, if that needs a worker and has never had one.
    fn never_bound_group(&self, frame: FrameId) -> Option<GroupId> {
        let frame = self.frame(frame);
        let group = frame.group?;
        let needs_worker = self.graph(group.leader()).binding_needs.is_some();
        (frame.is_undecided() && needs_worker && !self.local_state(group).was_bound).then_some(group)
    }

    /// Returns a sentence that says which state the group lost, and where.
    pub fn describe_loss(&self, group: GroupId, lost: StateKinds) -> String {
        match (self.local_state(group).abandonment(), self.bindings.get(&group)) {
            (None, Some(binding)) => format!("the run lost its {lost} on worker {}", binding.location.worker),
            (how, _) => format!("the run lost its {lost} {}", how.unwrap_or_default()),
        }
    }
}
