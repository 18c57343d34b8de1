//! How events change bindings and local state.

use limpet_crds::Timestamp;
use limpet_protocol::{BindingId, Gpus, StateKinds};

use crate::{
    history::{FrameId, GroupId, Location, Unit},
    run::{Binding, Run, StepState, UnitState, local_state::Replayable},
};

impl Run {
    pub(super) fn next_binding_id(&mut self) -> BindingId {
        self.last_binding += 1;
        BindingId { run: self.id().clone(), number: self.last_binding }
    }

    pub(super) fn bind(&mut self, at: Timestamp, group: GroupId, location: Location, gpus: Option<Gpus>) {
        let id = self.next_binding_id();
        let binding = Binding { id, location, gpus, last_used: at, has_started: false, has_progressed: false };
        self.bindings.insert(group, Box::new(binding));
        self.local_state_mut(group).was_bound = true;
    }

    pub(super) fn use_binding(&mut self, at: Timestamp, group: GroupId, gpus: Option<&Gpus>) {
        let is_hard = self.is_hard(group);
        let Some(binding) = self.bindings.get_mut(&group) else { return };
        binding.has_started = true;
        binding.last_used = at;
        if !is_hard && gpus.is_some() {
            binding.gpus = gpus.cloned();
        }
    }

    pub(super) fn unbind(&mut self, group: GroupId, cause: &str) {
        let binding = self.bindings.remove(&group);
        if binding.is_some_and(|binding| binding.has_started) {
            self.local_state_mut(group).leave_worker(&format!("when it left its worker, because {cause}"));
        }
    }

    pub(super) fn remember_for_replay(&mut self, group: GroupId, unit: Unit, state_after: StateKinds, attempts: u32) {
        let plan = self.step_plan(unit);
        if plan.replay {
            let uses_handler = plan.work().is_some_and(|work| work.uses_handler());
            self.local_state_mut(group).add_replayable(Replayable { unit, state_after, uses_handler, attempts });
        }
    }

    pub(super) fn lose_state(&mut self, group: GroupId, lost: StateKinds, replay: bool) {
        let replays = self.local_state_mut(group).accept_loss(lost, replay);
        for Replayable { unit, attempts, .. } in replays {
            let state = UnitState { attempts, is_replay: true, ..UnitState::default() };
            self.step_mut(unit).live_units.entry(unit.index).or_insert(Box::new(state));
        }
    }

    /// Resets a group to before its first step, with a new workspace on the same worker.
    pub(super) fn restart(&mut self, at: Timestamp, group: GroupId, lost: StateKinds) {
        let leader = group.leader();
        self.abandon_attempts(leader);
        let is_descendant = |frame: &FrameId| self.lineage(*frame).skip(1).any(|ancestor| ancestor == leader);
        let descendants: Vec<FrameId> = self.live_frames.iter().copied().filter(is_descendant).collect();
        self.running.retain(|_, running| !descendants.contains(&running.frame));
        for frame in descendants {
            self.live_frames.remove(&frame);
            self.finish_frame(at, frame);
        }

        for (_, event) in self.events_for_restart.extract_if(.., |(consumer, _)| *consumer == group) {
            self.inbox.push(event);
        }
        self.inbox.sort_by_key(|event| event.sequence);

        let id = self.next_binding_id();
        if let Some(binding) = self.bindings.get_mut(&group) {
            binding.id = id;
        }
        let frame = self.frame_mut(leader);
        for step in &mut frame.steps {
            let attempts = step.attempts;
            *step = StepState::default();
            step.attempts = attempts;
        }
        frame.local_state.restart(lost);
        frame.since = at;
    }
}
