//! How events start and finish frames.

use std::{mem::take, sync::Arc};

use limpet_crds::{Phase, Reason, Timestamp};
use limpet_protocol::{Retry, StateKinds, encode};

use super::{Applied, ApplyError};
use crate::{
    history::{Arguments, Ending, FrameId, GroupId, StepResult, Unit},
    plan::Kind,
    run::{Activity, Failure, Frame, Run, Stage},
};

impl Run {
    pub(super) fn admit(&mut self, at: Timestamp, frame: FrameId) {
        let frame = self.frame_mut(frame);
        frame.stage = Stage::Running;
        frame.is_admitted = true;
        frame.since = at;
    }

    pub(super) fn start_child(
        &mut self,
        at: Timestamp,
        unit: Unit,
        arguments: &Arc<Arguments>,
        permit: Option<Arc<str>>,
    ) -> Applied {
        let step = self.step_plan(unit);
        let Kind::Child(child) = &step.kind else { return Err(ApplyError::NotAChild(unit)) };
        let id = FrameId(self.frames.len());
        let parent = self.frame(unit.frame);

        let mut frame = Frame::new(&self.plan, child.graph, Arc::clone(arguments), at, false);
        frame.parent = Some(unit);
        frame.permit = permit;
        frame.is_sticky = self.plan.graph(child.graph).is_sticky_as_child(step, parent.is_sticky);
        // A child joins its ancestor's group, so it never waits for capacity that the ancestor has reserved.
        frame.group = parent.group.or(frame.is_sticky.then_some(GroupId::led_by(id)));
        frame.timeout = frame.timeout.into_iter().chain(step.timeout).min();

        self.start_unit(at, unit, Activity::Child(id));
        self.bytes += encode(arguments).len();
        self.live_frames.insert(id);
        self.frames.push(frame);
        Ok(())
    }

    /// Finishes a child frame, and gives its outcome to the step that started it.
    pub(super) fn finish_child(&mut self, at: Timestamp, child: FrameId, ending: &Ending) {
        self.abandon_attempts(child);
        self.live_frames.remove(&child);
        self.finish_frame(at, child);

        let Some(parent) = self.frame(child).parent else { return };
        if !self.is_finally(parent) && !self.frame(parent.frame).is_undecided() {
            // The parent's `finally` steps could not start before this, so their time counts from here.
            self.frame_mut(parent.frame).since = at;
        }
        if self.unit(parent).is_none_or(|state| state.activity != Activity::Child(child)) {
            // The step was cancelled, and needs no outcome.
            return;
        }
        if self.group_led_by(child).is_none() {
            let steps = self.frame(child).steps.iter().chain([self.step(parent)]);
            let state_after = steps.fold(StateKinds::default(), |all, step| all.union(step.state_after));
            self.step_mut(parent).state_after = state_after;
        }
        if ending.phase == Phase::Succeeded {
            let named = |step| Some((self.step_plan(step).name.clone(), self.artifacts_of(step)?.clone()));
            let artifacts = self.steps(child).filter(|step| !self.is_finally(*step)).filter_map(named).collect();
            self.add_artifacts(parent, &artifacts);
            self.accept_output(at, parent, &Arc::new(self.outputs_of(child)));
        } else {
            let reason = if ending.reason == Some(Reason::Rejected) { Reason::Rejected } else { Reason::StepFailed };
            let failure = Failure { reason, message: ending.message.clone().unwrap_or_default() };
            self.record_failure(at, parent, failure, Retry::Allowed);
        }
    }

    /// Cancels a frame's main steps, so that its `finally` steps can run.
    pub(super) fn conclude(&mut self, at: Timestamp, id: FrameId, ending: &Ending) {
        self.abandon_attempts(id);
        let main_count = self.graph(id).main_count;
        let frame = self.frame_mut(id);
        let (main_steps, finally_steps) = frame.steps.split_at_mut(main_count);
        for step in main_steps {
            step.cancel(at);
        }
        if !frame.is_admitted {
            for step in finally_steps {
                step.finish(at, "", &StepResult::Skipped { cause: Some("the run never started".into()) });
            }
        }
        frame.stage = Stage::Finalizing(ending.clone());
        frame.since = at;
    }

    pub(super) fn finish_frame(&mut self, at: Timestamp, id: FrameId) {
        let binding = self.bindings.remove(&GroupId::led_by(id));
        if id == FrameId::ROOT
            && let Some(binding) = binding
        {
            self.last_location = Some(binding.location);
        }
        let frame = self.frame_mut(id);
        for step in &mut frame.steps {
            step.cancel(at);
        }
        frame.stage = Stage::Finished;
    }

    /// Gives up a frame's running attempts and pending replays.
    pub(super) fn abandon_attempts(&mut self, frame: FrameId) {
        self.running.retain(|_, running| running.frame != frame);
        for unit in take(&mut self.frame_mut(frame).local_state.pending_replays) {
            self.step_mut(unit).live_units.remove(&unit.index);
        }
    }
}
