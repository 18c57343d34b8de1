//! How events start and finish units.

use std::sync::Arc;

use limpet_crds::{OnStateLoss, Timestamp};
use limpet_protocol::StateKinds;
use serde_json::{Map, Value};

use super::{Applied, ApplyError};
use crate::{
    history::{Consumed, FrameId, InheritedStep, MemoResult, StepId, StepRef, StepResult, Unit},
    plan::Loop,
    run::{Activity, Run, UnitState},
};

impl Run {
    pub(super) fn start_unit(&mut self, at: Timestamp, unit: Unit, activity: Activity) -> &mut UnitState {
        self.started_at.get_or_insert(at);
        let frame = &mut self.frames[unit.frame.0];
        let plan = self.plan.graph(frame.graph).step(unit.step);
        let state = frame.steps[unit.step.0].start_unit(at, unit.index, plan);
        state.activity = activity;
        state
    }

    pub(super) fn give_memo_key(&mut self, at: Timestamp, unit: Unit, key: &Arc<str>) {
        let frame = &mut self.frames[unit.frame.0];
        let plan = self.plan.graph(frame.graph).step(unit.step);
        let state = frame.steps[unit.step.0].add_unit(unit.index, plan);
        state.memo_key = Some(Arc::clone(key));
        state.activity = if self.plan.ignores_memos { Activity::Idle { not_before: at } } else { Activity::LookingUp };
    }

    pub(super) fn reuse(&mut self, at: Timestamp, unit: Unit, from: &str, result: &MemoResult) {
        self.started_at.get_or_insert(at);
        let step = self.step_mut(unit);
        step.started_at.get_or_insert(at);
        step.reused = Some((step.reused.as_ref().map_or(0, |(count, _)| *count) + 1, from.into()));
        self.add_artifacts(unit, &result.artifacts);
        self.accept_output(at, unit, &result.output);
    }

    pub(super) fn add_artifacts(&mut self, unit: Unit, artifacts: &Map<String, Value>) {
        let step = self.step_mut(unit);
        let size = step.add_artifacts(unit.index, artifacts);
        if step.items.is_some() {
            step.bytes += size;
        }
        self.bytes += size;
    }

    /// Gives a unit its output. That finishes it, unless it is a round whose `until` must be evaluated first.
    pub(super) fn accept_output(&mut self, at: Timestamp, unit: Unit, output: &Arc<Value>) {
        self.step_mut(unit).message = None;
        if matches!(self.step_plan(unit).looping, Loop::Repeat { .. })
            && let Some(round) = self.unit_mut(unit)
        {
            round.activity = Activity::RoundEnded(Arc::clone(output));
        } else {
            self.finish_unit(at, unit, &StepResult::Succeeded(Arc::clone(output)));
        }
    }

    pub(super) fn finish_unit(&mut self, at: Timestamp, unit: Unit, result: &StepResult) {
        let continue_on_error = self.step_plan(unit).continue_on_error || self.is_finally(unit);
        let label = self.label(unit);
        let bytes_before = self.step(unit).bytes;
        self.step_mut(unit).finish_unit(at, unit.index, &label, result, continue_on_error);
        self.bytes += self.step(unit).bytes.saturating_sub(bytes_before);
    }

    pub(super) fn round_output(&self, unit: Unit) -> Result<Arc<Value>, ApplyError> {
        match &self.unit(unit).ok_or(ApplyError::InactiveUnit(unit))?.activity {
            Activity::RoundEnded(output) => Ok(Arc::clone(output)),
            _ => Err(ApplyError::NotARound(unit)),
        }
    }

    pub(super) fn start_next_round(&mut self, at: Timestamp, unit: Unit) -> Applied {
        let Loop::Repeat { delay, .. } = self.step_plan(unit).looping else { return Err(ApplyError::NotARound(unit)) };
        let output = self.round_output(unit)?;
        let step = self.step_mut(unit);
        step.live_units.remove(&unit.index);
        step.output = output;
        step.finished_units += 1;
        step.next_index = unit.index + 2;
        let activity = Activity::Idle { not_before: at + delay };
        step.live_units.insert(unit.index + 1, Box::new(UnitState { activity, ..UnitState::default() }));
        Ok(())
    }

    pub(super) fn consume(&mut self, unit: Unit, consumed: &Consumed) {
        let Consumed::Event(sequence) = consumed else {
            self.consumed.insert(consumed.clone(), self.path(unit));
            return;
        };
        let Some(position) = self.inbox.iter().position(|event| event.sequence == *sequence) else { return };
        let event = self.inbox.remove(position);
        if let Some(group) = self.frame(unit.frame).group
            && self.graph(group.leader()).on_state_loss == Some(OnStateLoss::Restart)
        {
            self.events_for_restart.push((group, event));
        }
    }

    pub(super) fn inherit_step(&mut self, at: Timestamp, step: StepId, from: &str, inherited: &InheritedStep) {
        let step = StepRef { frame: FrameId::ROOT, step };
        let state = self.step_mut(step);
        state.finish(at, "", &inherited.result);
        state.items = inherited.items.clone();
        state.skipped = inherited.skipped.clone();
        state.artifacts = inherited.artifacts.clone();
        state.state_after = inherited.state_after;
        state.message = Some(format!("taken over from {from}"));

        let (Some(group), StepResult::Succeeded(_)) = (self.group_of(step), &inherited.result) else { return };
        let how = format!("at the end of {from}, the run that it resumes");
        let local_state = self.local_state_mut(group);
        let restored = StateKinds { memory: false, workspace: local_state.save.is_some() };
        local_state.abandon(inherited.state_after.without(restored), &how);
        let unit_count = inherited.items.as_ref().map_or(1, |items| items.len());
        for index in (0..).take(unit_count) {
            if !inherited.skipped.contains(&index) {
                self.remember_for_replay(group, step.unit(index), inherited.state_after, 0);
            }
        }
    }
}
