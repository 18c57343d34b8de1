//! How events start and finish attempts.
//!
//! An attempt can outlast its unit: when an item fails, its step finishes while other items still run.

use std::{sync::Arc, time::Duration};

use limpet_crds::{Reason, Timestamp};
use limpet_protocol::{BatchId, Content, Gpus, Retry, Save, StateKinds, Stored};
use serde_json::Value;

use super::{Applied, ApplyError};
use crate::{
    history::{Attempt, Unit},
    run::{Activity, AttemptStage, Failure, Run, RunningAttempt, Suspect, UnitState},
};

impl Run {
    pub(super) fn start_attempt(&mut self, at: Timestamp, attempt: &Attempt) {
        let attempt = Arc::new(attempt.clone());
        let unit = attempt.unit;
        let group = self.group_of(unit);

        let state = self.start_unit(at, unit, Activity::Running);
        state.first_attempt.get_or_insert(attempt.number);
        let memo_key = state.memo_key.clone();
        let frame = match group {
            Some(group) if state.is_replay => group.leader(),
            _ => unit.frame,
        };
        self.step_mut(unit).latest_attempt = Some(Arc::clone(&attempt));
        self.last_attempt = attempt.number;
        self.last_location = Some(attempt.location.clone());

        let mut is_alone = true;
        if let Some(group) = group {
            self.use_binding(at, group, attempt.gpus.as_ref());
            for sibling in self.running.values_mut().filter(|running| running.group == Some(group)) {
                sibling.is_alone = false;
                is_alone = false;
            }
        }
        let is_ahead = attempt.batch.is_some_and(|batch| batch.is_ahead);
        let stage = if is_ahead { AttemptStage::Ahead } else { AttemptStage::Started };
        let running = RunningAttempt {
            attempt,
            started_at: at,
            group,
            frame,
            stage,
            memo_key,
            checkpoint_sequence: None,
            checkpoint_count: 0,
            is_alone,
        };
        self.running.insert(running.attempt.number, Box::new(running));
    }

    pub(super) fn start_batch(&mut self, at: Timestamp, batch: BatchId) {
        for running in self.running.values_mut().filter(|running| running.is_ahead() && running.is_in(batch)) {
            running.stage = AttemptStage::Started;
            running.started_at = at;
        }
    }

    fn running_mut(&mut self, number: u32) -> Result<&mut RunningAttempt, ApplyError> {
        self.running.get_mut(&number).map(Box::as_mut).ok_or(ApplyError::UnknownAttempt(number))
    }

    pub(super) fn enter_stage(&mut self, number: u32, stage: AttemptStage) -> Applied {
        let running = self.running_mut(number)?;
        running.stage = stage;
        if stage == AttemptStage::Fetching {
            // Its batch does not wait for it.
            Arc::make_mut(&mut running.attempt).batch = None;
        }
        self.has_transferred = true;
        Ok(())
    }

    pub(super) fn admit_attempt(&mut self, at: Timestamp, number: u32, gpus: Option<&Gpus>) -> Applied {
        let running = self.running_mut(number)?;
        running.stage = AttemptStage::Admitted;
        Arc::make_mut(&mut running.attempt).gpus = gpus.cloned();
        if let Some(group) = running.group {
            self.use_binding(at, group, gpus);
        }
        Ok(())
    }

    pub(super) fn record_checkpoint(&mut self, number: u32, checkpoint: Content, save: Save) -> Applied {
        let running = self.running_mut(number)?;
        running.checkpoint_sequence = Some(save.sequence);
        running.checkpoint_count += 1;
        let unit = running.attempt.unit;
        let group = running.group;
        if let Some(group) = group {
            self.local_state_mut(group).record_save(save);
        }
        if let Some(state) = self.unit_mut(unit) {
            state.checkpoint = Some(checkpoint);
        }
        Ok(())
    }

    /// Removes an attempt from the running ones, whatever its outcome.
    pub(super) fn finish_attempt(&mut self, at: Timestamp, number: u32) -> Result<RunningAttempt, ApplyError> {
        let finished = self.running.remove(&number).ok_or(ApplyError::UnknownAttempt(number))?;
        if let Some(state) = self.unit_mut(finished.attempt.unit) {
            state.activity = Activity::Idle { not_before: at };
        }
        if let Some(binding) = finished.group.and_then(|group| self.bindings.get_mut(&group)) {
            binding.last_used = at;
        }
        if let Some(suspect) = self.suspects.get_mut(&finished.attempt.unit) {
            suspect.since = at;
        }
        Ok(*finished)
    }

    pub(super) fn record_success(
        &mut self,
        at: Timestamp,
        finished: &RunningAttempt,
        output: &Arc<Value>,
        memory: Option<bool>,
        workspace: bool,
        stored: &Stored,
    ) {
        let unit = finished.attempt.unit;
        self.suspects.remove(&unit);
        let Some(&UnitState { is_replay, attempts, .. }) = self.unit(unit) else { return };
        if let Some(group) = finished.group {
            let local_state = self.local_state_mut(group);
            if let Some(save) = stored.save {
                local_state.record_save(save);
            }
            // Files that are saved cannot be lost.
            local_state.record_success(&finished.attempt, memory, workspace && stored.save.is_none());
            if finished.is_alone {
                local_state.forget_emptied(&finished.attempt, memory, workspace);
            }
            if !is_replay && let Some(binding) = self.bindings.get_mut(&group) {
                binding.has_progressed = true;
            }
            let state_after = StateKinds { memory: memory == Some(true), workspace };
            let step = self.step_mut(unit);
            step.state_after = step.state_after.union(state_after);
            self.remember_for_replay(group, unit, state_after, attempts);
        }
        if is_replay {
            // The unit's first output stands.
            let step = self.step_mut(unit);
            step.live_units.remove(&unit.index);
            step.show_failure();
        } else {
            self.add_artifacts(unit, &stored.artifacts);
            self.accept_output(at, unit, output);
        }
    }

    /// Counts a failure of the unit, and starts its backoff.
    pub(super) fn record_failure(&mut self, at: Timestamp, unit: Unit, failure: Failure, retry: Retry) {
        let failures = self.unit(unit).map_or(1, |state| state.failures + 1);
        let backoff = self.step_plan(unit).backoff(failures);
        let requested_wait = match retry {
            Retry::AfterMs(millis) => Duration::from_millis(millis),
            Retry::Allowed | Retry::Never => Duration::ZERO,
        };
        self.step_mut(unit).message = Some(failure.message.clone());
        if let Some(state) = self.unit_mut(unit) {
            state.failures = failures;
            state.is_fatal = retry == Retry::Never;
            state.last_failure = Some(failure);
            state.activity = Activity::Idle { not_before: at + backoff.max(requested_wait) };
        }
    }

    pub(super) fn record_loss(&mut self, at: Timestamp, attempt: Arc<Attempt>, cause: &str, is_suspect: bool) {
        let unit = attempt.unit;
        if is_suspect {
            self.suspects.insert(unit, Suspect { attempt, since: at });
        }
        self.step_mut(unit).message = Some(cause.into());
        if let Some(state) = self.unit_mut(unit) {
            state.losses += 1;
            state.last_failure = Some(Failure { reason: Reason::StepFailed, message: cause.into() });
        }
    }
}
