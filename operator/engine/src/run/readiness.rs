//! Queries for the steps and units that may start next.

use limpet_crds::{FieldError, Timestamp};

use super::{Run, Stage, UnitState};
use crate::{
    history::{FrameId, StepId, StepRef, Unit},
    plan::Loop,
};

impl Run {
    /// Returns whether a pause applies to the frame. It does not apply to cleanup.
    pub fn is_paused(&self, frame: FrameId) -> bool {
        self.paused && self.lineage(frame).all(|frame| self.frame(frame).is_undecided())
    }

    /// Returns whether only its concurrency limit can still keep the frame from starting.
    pub fn awaits_admission(&self, id: FrameId, now: Timestamp) -> bool {
        let frame = self.frame(id);
        frame.stage == Stage::Queued && frame.starts_at <= now && !self.is_paused(id)
    }

    /// Returns the steps of a frame that have not finished, and whose dependencies have.
    pub fn current_steps(&self, id: FrameId) -> impl Iterator<Item = StepRef> {
        let frame = self.frame(id);
        let graph = self.graph(id);
        let candidates = match frame.stage {
            Stage::Running => 0..graph.main_count,
            Stage::Finalizing(_) => self.current_finally_step(id).map_or(0..0, |step| step.0..step.0 + 1),
            Stage::Queued | Stage::Finished => 0..0,
        };
        let is_finished = |step: &StepId| frame.step(*step).is_finished();
        let is_current =
            move |step: &StepId| !is_finished(step) && graph.step(*step).depends_on.iter().all(is_finished);
        candidates.map(StepId).filter(is_current).map(move |step| StepRef { frame: id, step })
    }

    /// Returns the `finally` step whose turn it is. They run one at a time, after the main steps' children have ended.
    fn current_finally_step(&self, id: FrameId) -> Option<StepId> {
        let is_of_main_step = |child: FrameId| self.frame(child).parent.is_some_and(|unit| !self.is_finally(unit));
        if self.live_children(id).any(is_of_main_step) {
            return None;
        }
        self.graph(id).finally_ids().find(|step| !self.frame(id).step(*step).is_finished())
    }

    /// Returns the unit of a current step that may start now. A retry comes before a new unit.
    pub fn next_unit(&self, step: StepRef, now: Timestamp) -> Option<Unit> {
        self.next_due_unit(step, now).filter(|unit| self.values_to_load_for(*unit).is_empty())
    }

    /// Returns the unit that may start once the stored values that it looks into are loaded.
    pub(super) fn next_due_unit(&self, step: StepRef, now: Timestamp) -> Option<Unit> {
        let state = self.step(step);
        if (self.step_plan(step).needs_opening() && !state.is_open) || self.is_paused(step.frame) {
            return None;
        }
        if let Some((retry, _)) = self.live_units(step).find(|(_, unit)| !unit.is_replay && unit.is_due(now)) {
            return Some(retry);
        }
        (self.startable_units(step) > 0).then_some(step.unit(state.first_unstarted()))
    }

    /// Returns whether a `when` that reads `item` is false for an item that has not started.
    pub fn skips_item(&self, unit: Unit) -> Result<bool, FieldError> {
        match &self.step_plan(unit).when {
            Some(when) if when.reads("item") && self.unit(unit).is_none() => {
                Ok(!self.in_scope(unit, &[], |scope| when.evaluate(scope))?)
            }
            _ => Ok(false),
        }
    }

    /// Returns how many new units of the step its `parallelism` allows to start now.
    pub fn startable_units(&self, step: StepRef) -> usize {
        let state = self.step(step);
        let (Loop::ForEach { parallelism, .. }, Some(_)) = (&self.step_plan(step).looping, &state.items) else {
            return usize::from(state.next_index == 0);
        };
        let in_progress = state.live_units.values().filter(|unit| !unit.is_replay).count();
        state.unstarted_count().min((*parallelism as usize).saturating_sub(in_progress))
    }

    /// Returns a unit of a step with `memoize` that needs its key. New units are looked up while earlier ones wait.
    pub fn unit_to_look_up(&self, step: StepRef, now: Timestamp) -> Option<Unit> {
        self.step_plan(step).memoize()?;
        let next = self.next_due_unit(step, now)?;
        let has_key = self.unit(next).is_some_and(|state| state.memo_key.is_some());
        if has_key {
            (self.startable_units(step) > 0).then_some(step.unit(self.step(step).first_unstarted()))
        } else {
            Some(next)
        }
    }

    /// Returns how many units of the step could start if there were workers for all.
    pub fn waiting_units(&self, step: StepRef, now: Timestamp) -> usize {
        let due = self.live_units(step).filter(|(_, unit)| unit.is_due(now)).count();
        match self.step_plan(step).memoize() {
            Some(_) => due,
            None => due + self.startable_units(step),
        }
    }

    /// Returns the units that lack only a worker and room under their limits, at most one for each step.
    pub fn ready_work(&self, now: Timestamp) -> Vec<Unit> {
        let mut ready = Vec::new();
        for &frame in &self.live_frames {
            if let Some(replay) = self.frame(frame).next_replay()
                && !self.is_paused(frame)
                && self.unit(replay).is_some_and(|state| state.is_due(now))
                && self.values_to_load_for(replay).is_empty()
            {
                ready.push(replay);
            }
            for step in self.current_steps(frame) {
                let awaits_replay =
                    self.group_of(step).is_some_and(|group| !self.local_state(group).pending_replays.is_empty());
                if self.step_plan(step).work().is_some() && !awaits_replay {
                    let needs_key = |unit: &Unit| {
                        self.step_plan(step).memoize().is_some()
                            && self.unit(*unit).is_none_or(|state| state.memo_key.is_none())
                    };
                    ready.extend(self.next_unit(step, now).filter(|unit| !needs_key(unit)));
                }
            }
        }
        ready
    }

    /// Returns since when nothing in the run itself has kept the unit from starting.
    pub fn ready_since(&self, unit: Unit) -> Timestamp {
        let frame = self.frame(unit.frame);
        let previous_finally = self.graph(unit.frame).finally_ids().take_while(|step| *step < unit.step).last();
        let predecessors = self.step_plan(unit).depends_on.iter().copied().chain(previous_finally);
        let finish_times = predecessors.filter_map(|step| frame.step(step).updated_at);
        let backoff_end = self.unit(unit).and_then(UnitState::next_attempt_at);
        finish_times.chain(backoff_end).fold(frame.since, Ord::max)
    }
}
