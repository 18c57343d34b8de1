//! How each event changes a run. Nothing is decided here, and no expression is evaluated.

mod attempts;
mod bindings;
mod frames;
mod units;

use std::mem::take;

use limpet_crds::{Reason, Timestamp};

use crate::{
    history::{Event, FrameId, GroupId, StepId, StepRef, StepResult, Unit},
    run::{Activity, AttemptStage, Failure, Frame, LocalState, Run, StepState, UnitState},
};

/// An event that does not fit the state of its run. The engine never writes one.
#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error("attempt {0} is not running")]
    UnknownAttempt(u32),
    #[error("{0:?} has not started, or has finished")]
    InactiveUnit(Unit),
    #[error("{0:?} is not a workflow step")]
    NotAChild(Unit),
    #[error("{0:?} is not a round that has ended")]
    NotARound(Unit),
}

type Applied = Result<(), ApplyError>;

impl Run {
    /// Returns whether the frame and the step that a stored event names exist. If not, applying it would panic.
    pub(super) fn has_step_of(&self, event: &Event) -> bool {
        let any_step = StepId(0);
        let (frame, step) = match event {
            Event::Inherited { step, .. } => (FrameId::ROOT, *step),
            Event::Admitted { frame } | Event::ChildEnded { frame, .. } | Event::Concluded { frame, .. } => {
                (*frame, any_step)
            }
            Event::Bound { group, .. }
            | Event::Unbound { group, .. }
            | Event::StateLost { group, .. }
            | Event::Restarted { group, .. } => (group.leader(), any_step),
            Event::Opened { frame, step, .. } | Event::Closed { frame, step, .. } => (*frame, *step),
            Event::Waiting { unit, .. }
            | Event::Spawned { unit, .. }
            | Event::Settled { unit, .. }
            | Event::MemoKeyed { unit, .. }
            | Event::MemoMissed { unit }
            | Event::Reused { unit, .. }
            | Event::Repeated { unit }
            | Event::Accepted { unit } => (unit.frame, unit.step),
            Event::AttemptStarted(attempt) => (attempt.unit.frame, attempt.unit.step),
            _ => (FrameId::ROOT, any_step),
        };
        self.frames.get(frame.0).is_some_and(|frame| step.0 < frame.steps.len())
    }

    /// Applies the next event of the run's history. It counts as an entry even if it does not fit.
    pub fn apply(&mut self, at: Timestamp, event: &Event) -> Applied {
        self.entry_count += 1;
        self.references.add_from(event);
        match event {
            Event::Submitted { .. } => {}
            Event::Inherited { step, from, inherited } => self.inherit_step(at, *step, from, inherited),
            Event::WorkspaceInherited(save) => self.local_state_mut(GroupId::ROOT).record_save(*save),
            Event::Paused => self.paused = true,
            Event::Resumed => self.paused = false,
            Event::Admitted { frame } => self.admit(at, *frame),
            Event::Bound { group, location, gpus } => self.bind(at, *group, location.clone(), gpus.clone()),
            Event::Unbound { group, cause, .. } => self.unbind(*group, cause),
            Event::StateLost { group, lost, replay } => self.lose_state(*group, *lost, *replay),
            Event::Restarted { group, lost } => self.restart(at, *group, *lost),
            Event::Opened { frame, step, items } => {
                let frame = &mut self.frames[frame.0];
                frame.steps[step.0].open(at, items.clone(), self.plan.graph(frame.graph).step(*step));
            }
            Event::Closed { frame, step, result } => {
                let step = StepRef { frame: *frame, step: *step };
                let name = self.step_plan(step).name.clone();
                self.step_mut(step).finish(at, &name, result);
            }
            Event::Waiting { unit, message } => {
                self.start_unit(at, *unit, Activity::Waiting { since: at });
                self.step_mut(*unit).message = Some(message.clone());
            }
            Event::Received(event) => {
                self.last_event = event.sequence;
                self.inbox.push(event.clone());
            }
            Event::Discarded { sequence } => self.inbox.retain(|event| event.sequence != *sequence),
            Event::Spawned { unit, arguments, permit } => self.start_child(at, *unit, arguments, permit.clone())?,
            Event::ChildEnded { frame, ending } => self.finish_child(at, *frame, ending),
            Event::Repeated { unit } => self.start_next_round(at, *unit)?,
            Event::Accepted { unit } => {
                let output = self.round_output(*unit)?;
                self.finish_unit(at, *unit, &StepResult::Succeeded(output));
            }
            Event::Settled { unit, result, consumed } => {
                if let Some(consumed) = consumed {
                    self.consume(*unit, consumed);
                }
                match result {
                    StepResult::Succeeded(output) => self.accept_output(at, *unit, output),
                    StepResult::Skipped { .. } | StepResult::Failed { .. } => self.finish_unit(at, *unit, result),
                }
            }
            Event::AttemptStarted(attempt) => self.start_attempt(at, attempt),
            Event::BatchStarted { batch } => self.start_batch(at, *batch),
            Event::MemoKeyed { unit, key } => self.give_memo_key(at, *unit, key),
            Event::MemoMissed { unit } => {
                self.unit_mut(*unit).ok_or(ApplyError::InactiveUnit(*unit))?.activity =
                    Activity::Idle { not_before: at };
            }
            Event::Reused { unit, from, result } => self.reuse(at, *unit, from, result),
            Event::AttemptFetching { attempt } => self.enter_stage(*attempt, AttemptStage::Fetching)?,
            Event::AttemptFetched { attempt } => self.enter_stage(*attempt, AttemptStage::Fetched { since: at })?,
            Event::AttemptAdmitted { attempt, gpus } => self.admit_attempt(at, *attempt, gpus.as_ref())?,
            Event::AttemptSaving { attempt } => self.enter_stage(*attempt, AttemptStage::Saving)?,
            Event::Checkpointed { attempt, checkpoint, save } => {
                self.record_checkpoint(*attempt, *checkpoint, *save)?
            }
            Event::AttemptSucceeded { attempt, output, memory, workspace, stored, .. } => {
                let finished = self.finish_attempt(at, *attempt)?;
                self.record_success(at, &finished, output, *memory, *workspace, stored);
            }
            Event::AttemptFailed { attempt, message, retry, .. } => {
                let finished = self.finish_attempt(at, *attempt)?;
                let failure = Failure { reason: Reason::StepFailed, message: message.clone() };
                self.record_failure(at, finished.attempt.unit, failure, *retry);
            }
            Event::AttemptLost { attempt, cause, is_suspect } => {
                let finished = self.finish_attempt(at, *attempt)?;
                self.record_loss(at, finished.attempt, cause, *is_suspect);
            }
            Event::AttemptDeclined { attempt } | Event::AttemptWithdrawn { attempt } => {
                let finished = self.finish_attempt(at, *attempt)?;
                let unit = finished.attempt.unit;
                self.step_mut(unit).attempts -= 1;
                if let Some(state) = self.unit_mut(unit) {
                    state.attempts -= 1;
                    state.was_withdrawn |= matches!(event, Event::AttemptWithdrawn { .. }) && !finished.is_ahead();
                }
            }
            Event::Concluded { frame, ending } => self.conclude(at, *frame, ending),
            Event::Finished(ending) => {
                self.running.clear();
                for frame in take(&mut self.live_frames).into_iter().rev() {
                    self.finish_frame(at, frame);
                }
                self.ending = Some((at, ending.clone()));
            }
        }
        Ok(())
    }

    fn frame_mut(&mut self, id: FrameId) -> &mut Frame {
        &mut self.frames[id.0]
    }

    fn step_mut(&mut self, step: impl Into<StepRef>) -> &mut StepState {
        let StepRef { frame, step } = step.into();
        &mut self.frame_mut(frame).steps[step.0]
    }

    fn unit_mut(&mut self, unit: Unit) -> Option<&mut UnitState> {
        self.step_mut(unit).live_units.get_mut(&unit.index).map(Box::as_mut)
    }

    fn local_state_mut(&mut self, group: GroupId) -> &mut LocalState {
        &mut self.frame_mut(group.leader()).local_state
    }
}
