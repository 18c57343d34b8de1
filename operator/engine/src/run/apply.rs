//! How each event changes a run. Nothing is decided here, and no expression is evaluated.

use std::{mem::take, sync::Arc, time::Duration};

use limpet_crds::{OnStateLoss, Phase, Reason, Timestamp};
use limpet_protocol::{BindingId, Gpus, Retry, StateKinds, encode};
use serde_json::Value;

use super::{
    Activity, Binding, Failure, Frame, LocalState, Run, RunningAttempt, Stage, StepState, Suspect, UnitState,
    local_state::Replayable,
};
use crate::{
    history::{
        Arguments, Attempt, Consumed, Ending, Event, FrameId, GroupId, InheritedStep, Location, StepId, StepRef,
        StepResult, Unit,
    },
    plan::{Kind, Loop},
};

/// An event that does not fit the state of its run. The engine never writes one.
#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error("attempt {0} is not running")]
    NotRunning(u32),
    #[error("{0:?} has not started, or has finished")]
    NotLive(Unit),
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
        match event {
            Event::Submitted { .. } => {}
            Event::Inherited { step, from, inherited } => self.inherit_step(at, *step, from, inherited),
            Event::Paused => self.paused = true,
            Event::Resumed => self.paused = false,
            Event::Admitted { frame } => self.admit(at, *frame),
            Event::Bound { group, location, gpus } => self.bind(at, *group, location.clone(), gpus.clone()),
            Event::Unbound { group, cause, .. } => self.unbind(*group, cause),
            Event::StateLost { group, lost, replay } => self.lose_state(*group, *lost, *replay),
            Event::Restarted { group, lost } => self.restart(at, *group, *lost),
            Event::Opened { frame, step, items } => {
                self.step_mut(StepRef { frame: *frame, step: *step }).open(at, items.clone());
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
            Event::AttemptSucceeded { attempt, output, memory, workspace, .. } => {
                let finished = self.finish_attempt(at, *attempt)?;
                self.record_success(at, &finished, output, *memory, *workspace);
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
            Event::AttemptDeclined { attempt } => {
                let unit = self.finish_attempt(at, *attempt)?.attempt.unit;
                self.step_mut(unit).attempts -= 1;
                if let Some(state) = self.unit_mut(unit) {
                    state.attempts -= 1;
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
        self.step_mut(unit).live_units.get_mut(&unit.index)
    }

    fn local_state_mut(&mut self, group: GroupId) -> &mut LocalState {
        &mut self.frame_mut(group.leader()).local_state
    }
}

/// Units.
impl Run {
    fn start_unit(&mut self, at: Timestamp, unit: Unit, activity: Activity) -> &mut UnitState {
        self.started_at.get_or_insert(at);
        let frame = &mut self.frames[unit.frame.0];
        let plan = self.plan.graph(frame.graph).step(unit.step);
        let state = frame.steps[unit.step.0].start_unit(at, unit.index, plan);
        state.activity = activity;
        state
    }

    /// Gives a unit its output. That finishes it, unless it is a round whose `until` must be evaluated first.
    fn accept_output(&mut self, at: Timestamp, unit: Unit, output: &Arc<Value>) {
        self.step_mut(unit).message = None;
        if matches!(self.step_plan(unit).looping, Loop::Repeat { .. })
            && let Some(round) = self.unit_mut(unit)
        {
            round.activity = Activity::RoundEnded(Arc::clone(output));
        } else {
            self.finish_unit(at, unit, &StepResult::Succeeded(Arc::clone(output)));
        }
    }

    fn finish_unit(&mut self, at: Timestamp, unit: Unit, result: &StepResult) {
        let continue_on_error = self.step_plan(unit).continue_on_error || self.is_finally(unit);
        let label = self.label(unit);
        let bytes_before = self.step(unit).bytes;
        self.step_mut(unit).finish_unit(at, unit.index, &label, result, continue_on_error);
        self.bytes += self.step(unit).bytes.saturating_sub(bytes_before);
    }

    fn round_output(&self, unit: Unit) -> Result<Arc<Value>, ApplyError> {
        match &self.unit(unit).ok_or(ApplyError::NotLive(unit))?.activity {
            Activity::RoundEnded(output) => Ok(Arc::clone(output)),
            _ => Err(ApplyError::NotARound(unit)),
        }
    }

    fn start_next_round(&mut self, at: Timestamp, unit: Unit) -> Applied {
        let Loop::Repeat { delay, .. } = self.step_plan(unit).looping else { return Err(ApplyError::NotARound(unit)) };
        let output = self.round_output(unit)?;
        let step = self.step_mut(unit);
        step.live_units.remove(&unit.index);
        step.output = output;
        step.finished_units += 1;
        step.next_index = unit.index + 2;
        let activity = Activity::Idle { not_before: at + delay };
        step.live_units.insert(unit.index + 1, UnitState { activity, ..UnitState::default() });
        Ok(())
    }

    fn consume(&mut self, unit: Unit, consumed: &Consumed) {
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

    fn inherit_step(&mut self, at: Timestamp, step: StepId, from: &str, inherited: &InheritedStep) {
        let step = StepRef { frame: FrameId::ROOT, step };
        let state = self.step_mut(step);
        state.finish(at, "", &inherited.result);
        state.items = inherited.items.clone();
        state.skipped = inherited.skipped.clone();
        state.state_after = inherited.state_after;
        state.message = Some(format!("taken over from {from}"));

        let (Some(group), StepResult::Succeeded(_)) = (self.group_of(step), &inherited.result) else { return };
        let how = format!("at the end of {from}, the run that it resumes");
        self.local_state_mut(group).abandon(inherited.state_after, &how);
        let unit_count = inherited.items.as_ref().map_or(1, |items| items.len());
        for index in (0..).take(unit_count) {
            if !inherited.skipped.contains(&index) {
                self.remember_for_replay(group, step.unit(index), inherited.state_after, 0);
            }
        }
    }
}

/// Attempts. An attempt can outlast its unit: when an item fails, its step finishes while other items still run.
impl Run {
    fn start_attempt(&mut self, at: Timestamp, attempt: &Attempt) {
        let attempt = Arc::new(attempt.clone());
        let unit = attempt.unit;
        let group = self.group_of(unit);

        let state = self.start_unit(at, unit, Activity::Running);
        state.first_attempt.get_or_insert(attempt.number);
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
        self.running.insert(attempt.number, RunningAttempt { attempt, started_at: at, group, frame, is_alone });
    }

    /// Removes an attempt from the running ones, whatever its outcome.
    fn finish_attempt(&mut self, at: Timestamp, number: u32) -> Result<RunningAttempt, ApplyError> {
        let finished = self.running.remove(&number).ok_or(ApplyError::NotRunning(number))?;
        if let Some(state) = self.unit_mut(finished.attempt.unit) {
            state.activity = Activity::Idle { not_before: at };
        }
        if let Some(binding) = finished.group.and_then(|group| self.bindings.get_mut(&group)) {
            binding.last_used = at;
        }
        if let Some(suspect) = self.suspects.get_mut(&finished.attempt.unit) {
            suspect.since = at;
        }
        Ok(finished)
    }

    fn record_success(
        &mut self,
        at: Timestamp,
        finished: &RunningAttempt,
        output: &Arc<Value>,
        memory: Option<bool>,
        workspace: bool,
    ) {
        let unit = finished.attempt.unit;
        self.suspects.remove(&unit);
        let Some(&UnitState { is_replay, attempts, .. }) = self.unit(unit) else { return };
        if let Some(group) = finished.group {
            let local_state = self.local_state_mut(group);
            local_state.record_success(&finished.attempt, memory, workspace);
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
            self.accept_output(at, unit, output);
        }
    }

    /// Counts a failure of the unit, and starts its backoff.
    fn record_failure(&mut self, at: Timestamp, unit: Unit, failure: Failure, retry: Retry) {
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

    fn record_loss(&mut self, at: Timestamp, attempt: Arc<Attempt>, cause: &str, is_suspect: bool) {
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

/// Frames.
impl Run {
    fn admit(&mut self, at: Timestamp, frame: FrameId) {
        let frame = self.frame_mut(frame);
        frame.stage = Stage::Running;
        frame.is_admitted = true;
        frame.since = at;
    }

    fn start_child(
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
    fn finish_child(&mut self, at: Timestamp, child: FrameId, ending: &Ending) {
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
            self.accept_output(at, parent, &Arc::new(self.outputs_of(child)));
        } else {
            let reason = if ending.reason == Some(Reason::Rejected) { Reason::Rejected } else { Reason::StepFailed };
            let failure = Failure { reason, message: ending.message.clone().unwrap_or_default() };
            self.record_failure(at, parent, failure, Retry::Allowed);
        }
    }

    /// Cancels a frame's main steps, so that its `finally` steps can run.
    fn conclude(&mut self, at: Timestamp, id: FrameId, ending: &Ending) {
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

    fn finish_frame(&mut self, at: Timestamp, id: FrameId) {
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
    fn abandon_attempts(&mut self, frame: FrameId) {
        self.running.retain(|_, running| running.frame != frame);
        for unit in take(&mut self.frame_mut(frame).local_state.pending_replays) {
            self.step_mut(unit).live_units.remove(&unit.index);
        }
    }
}

/// Bindings and local state.
impl Run {
    fn next_binding_id(&mut self) -> BindingId {
        self.last_binding += 1;
        BindingId { run: self.id().clone(), number: self.last_binding }
    }

    fn bind(&mut self, at: Timestamp, group: GroupId, location: Location, gpus: Option<Gpus>) {
        let id = self.next_binding_id();
        let binding = Binding { id, location, gpus, last_used: at, has_started: false, has_progressed: false };
        self.bindings.insert(group, binding);
        self.local_state_mut(group).was_bound = true;
    }

    fn use_binding(&mut self, at: Timestamp, group: GroupId, gpus: Option<&Gpus>) {
        let is_hard = self.is_hard(group);
        let Some(binding) = self.bindings.get_mut(&group) else { return };
        binding.has_started = true;
        binding.last_used = at;
        if !is_hard && gpus.is_some() {
            binding.gpus = gpus.cloned();
        }
    }

    fn unbind(&mut self, group: GroupId, cause: &str) {
        let binding = self.bindings.remove(&group);
        if binding.is_some_and(|binding| binding.has_started) {
            self.local_state_mut(group).leave_worker(&format!("when it left its worker, because {cause}"));
        }
    }

    fn remember_for_replay(&mut self, group: GroupId, unit: Unit, state_after: StateKinds, attempts: u32) {
        let plan = self.step_plan(unit);
        if plan.replay {
            let uses_handler = plan.work().is_some_and(|work| work.uses_handler());
            self.local_state_mut(group).add_replayable(Replayable { unit, state_after, uses_handler, attempts });
        }
    }

    fn lose_state(&mut self, group: GroupId, lost: StateKinds, replay: bool) {
        let replays = self.local_state_mut(group).accept_loss(lost, replay);
        for Replayable { unit, attempts, .. } in replays {
            let state = UnitState { attempts, is_replay: true, ..UnitState::default() };
            self.step_mut(unit).live_units.entry(unit.index).or_insert(state);
        }
    }

    /// Resets a group to before its first step, with a new workspace on the same worker.
    fn restart(&mut self, at: Timestamp, group: GroupId, lost: StateKinds) {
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
