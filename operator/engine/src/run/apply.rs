//! How each event changes a run. Nothing is decided here, and no expression is evaluated.

use std::{mem::take, sync::Arc, time::Duration};

use limpet_crds::{OnStateLoss, Phase, Reason, Timestamp};
use limpet_protocol::{Retry, StateKinds, encode};
use serde_json::Value;

use super::{Activity, Binding, Flight, Frame, Run, Stage, StepState, Suspicion, UnitState, local_state::Rebuilder};
use crate::{
    history::{Attempt, Ending, Event, StepLegacy, Unit, Used, Verdict},
    plan::Loop,
};

impl Run {
    /// Whether the frames and steps that a stored event names exist, so that applying it is safe.
    pub(super) fn knows_all_of(&self, event: &Event) -> bool {
        let (frame, step) = match event {
            Event::Inherited { step, .. } => (0, *step),
            Event::Admitted { frame } | Event::ChildEnded { frame, .. } | Event::Concluded { frame, .. } => (*frame, 0),
            Event::Bound { home, .. } | Event::Unbound { home, .. } => (*home, 0),
            Event::StateLost { home, .. } | Event::Restarted { home, .. } => (*home, 0),
            Event::Opened { frame, step, .. } | Event::Closed { frame, step, .. } => (*frame, *step),
            Event::Waiting { unit, .. } | Event::Spawned { unit, .. } | Event::Settled { unit, .. } => {
                (unit.frame, unit.step)
            }
            Event::Repeated { unit } | Event::Accepted { unit } => (unit.frame, unit.step),
            Event::AttemptStarted(attempt) => (attempt.unit.frame, attempt.unit.step),
            _ => (0, 0),
        };
        self.frames.get(frame).is_some_and(|frame| step < frame.steps.len())
    }

    pub fn apply(&mut self, at: Timestamp, event: &Event) {
        self.entries += 1;
        match event {
            Event::Submitted { .. } => {}
            Event::Inherited { step, from, legacy } => self.inherit(at, *step, from, legacy),
            Event::Paused => self.paused = true,
            Event::Resumed => self.paused = false,
            Event::Admitted { frame } => {
                let frame = &mut self.frames[*frame];
                (frame.stage, frame.is_admitted, frame.since) = (Stage::Running, true, at);
            }
            Event::Bound { home, place, gpus } => {
                self.tenancies += 1;
                self.frames[*home].local.was_bound = true;
                let (place, gpus, tenancy) = (place.clone(), gpus.clone(), self.tenancies);
                self.bindings
                    .insert(*home, Binding { place, gpus, tenancy, last_used: at, visited: false, progressed: false });
            }
            Event::Unbound { home, cause, .. } => {
                if self.bindings.remove(home).is_some_and(|binding| binding.visited) {
                    self.frames[*home].local.leave(&format!("when it left its worker, because {cause}"));
                }
            }
            Event::StateLost { home, lost, replay } => self.lose_state(*home, *lost, *replay),
            Event::Restarted { home, lost } => self.restart(at, *home, *lost),
            Event::Opened { frame, step, items } => self.frames[*frame].steps[*step].open(at, items.clone()),
            Event::Closed { frame, step, verdict } => {
                let unit = Unit { frame: *frame, step: *step, index: 0 };
                let name = self.step_plan(unit).name.clone();
                self.step_mut(unit).close(at, &name, verdict);
            }
            Event::Waiting { unit, message } => {
                self.begin(at, *unit, Activity::Waiting { since: at });
                self.step_mut(*unit).message = Some(message.clone());
            }
            Event::Received(delivery) => {
                self.last_event = delivery.sequence;
                self.inbox.push(delivery.clone());
            }
            Event::Discarded { sequence } => self.inbox.retain(|delivery| delivery.sequence != *sequence),
            Event::Spawned { unit, arguments, permit } => {
                let Some(frame) = Frame::child(self, *unit, Arc::clone(arguments), at) else { return };
                self.begin(at, *unit, Activity::Child(self.frames.len()));
                self.bytes += encode(arguments).len();
                self.live.insert(self.frames.len());
                self.frames.push(Frame { permit: permit.clone(), ..frame });
            }
            Event::ChildEnded { frame, ending } => self.end_child(at, *frame, ending),
            Event::Repeated { unit } => self.repeat(at, *unit),
            Event::Accepted { unit } => {
                if let Some(Activity::Returned(output)) = self.unit(*unit).map(|state| state.activity.clone()) {
                    self.settle(at, *unit, &Verdict::Succeeded(output));
                }
            }
            Event::Settled { unit, verdict, used } => {
                match used {
                    Some(Used::Event(sequence)) => self.spend(*unit, *sequence),
                    Some(used) => drop(self.used.insert(used.clone(), self.path(*unit))),
                    None => {}
                }
                match verdict {
                    Verdict::Succeeded(output) => self.deliver(at, *unit, output),
                    _ => self.settle(at, *unit, verdict),
                }
            }
            Event::AttemptStarted(attempt) => self.start(at, attempt),
            Event::AttemptSucceeded { attempt, output, memory, workspace, .. } => {
                if let Some(flight) = self.land(at, *attempt) {
                    self.succeed(at, &flight, output, *memory, *workspace);
                }
            }
            Event::AttemptFailed { attempt, message, retry, .. } => {
                if let Some(flight) = self.land(at, *attempt) {
                    self.fail(at, flight.attempt.unit, (Reason::StepFailed, message.clone()), *retry);
                }
            }
            Event::AttemptLost { attempt, cause, is_suspect } => {
                let Some(Flight { attempt, .. }) = self.land(at, *attempt) else { return };
                let unit = attempt.unit;
                if *is_suspect {
                    self.suspects.insert(unit, Suspicion { attempt, since: at });
                }
                self.step_mut(unit).message = Some(cause.clone());
                if let Some(state) = self.unit_mut(unit) {
                    (state.losses, state.problem) = (state.losses + 1, Some((Reason::StepFailed, cause.clone())));
                }
            }
            Event::AttemptDeclined { attempt } => {
                let Some(unit) = self.land(at, *attempt).map(|flight| flight.attempt.unit) else { return };
                self.step_mut(unit).attempts -= 1;
                self.unit_mut(unit).into_iter().for_each(|state| state.attempts -= 1);
            }
            Event::Concluded { frame, ending } => self.conclude(at, *frame, ending),
            Event::Finished(ending) => {
                self.flights.clear();
                take(&mut self.live).into_iter().rev().for_each(|frame| self.retire(at, frame));
                self.ending = Some((at, ending.clone()));
            }
        }
    }

    fn spend(&mut self, unit: Unit, sequence: u64) {
        let restarts = |home: &usize| self.graph(*home).on_state_loss == Some(OnStateLoss::Restart);
        let home = self.frames[unit.frame].home.filter(restarts);
        let spent = self.inbox.extract_if(.., |delivery| delivery.sequence == sequence).next();
        self.spent.extend(home.zip(spent));
    }

    fn step_mut(&mut self, unit: Unit) -> &mut StepState {
        &mut self.frames[unit.frame].steps[unit.step]
    }

    fn unit_mut(&mut self, unit: Unit) -> Option<&mut UnitState> {
        self.step_mut(unit).live.get_mut(&unit.index)
    }

    fn begin(&mut self, at: Timestamp, unit: Unit, activity: Activity) -> &mut UnitState {
        self.started_at.get_or_insert(at);
        let frame = &mut self.frames[unit.frame];
        let (step, plan) = (&mut frame.steps[unit.step], &self.plan.graphs[frame.graph].steps[unit.step]);
        step.begin(at, unit.index, plan);
        step.attempts += 1;
        let state = step.live.entry(unit.index).or_default();
        (state.activity, state.attempts) = (activity, state.attempts + 1);
        state
    }

    fn start(&mut self, at: Timestamp, attempt: &Attempt) {
        let (unit, home, attempt) = (attempt.unit, self.home_of(attempt.unit), Arc::new(attempt.clone()));
        let state = self.begin(at, unit, Activity::Flying);
        state.series.get_or_insert(attempt.number);
        let is_replay = state.is_replay;
        let frame = home.filter(|_| is_replay).unwrap_or(unit.frame);
        self.step_mut(unit).latest = Some(Arc::clone(&attempt));
        (self.attempts, self.last_place) = (attempt.number, Some(attempt.place.clone()));
        if let Some(home) = home {
            let keeps_its_gpus = self.graph(home).is_hard() || attempt.gpus.is_none();
            if let Some(binding) = self.bindings.get_mut(&home) {
                (binding.visited, binding.last_used) = (true, at);
                if !keeps_its_gpus {
                    binding.gpus.clone_from(&attempt.gpus);
                }
            }
        }
        let siblings = self.flights.values_mut().filter(|flight| home.is_some() && flight.home == home);
        let is_alone = siblings.map(|flight| flight.is_alone = false).count() == 0;
        self.flights.insert(attempt.number, Flight { attempt, started_at: at, home, frame, is_alone });
    }

    /// Ends an attempt, however it went.
    fn land(&mut self, at: Timestamp, number: u32) -> Option<Flight> {
        let flight = self.flights.remove(&number)?;
        if let Some(state) = self.unit_mut(flight.attempt.unit) {
            state.activity = Activity::Idle { not_before: at };
        }
        if let Some(binding) = flight.home.and_then(|home| self.bindings.get_mut(&home)) {
            binding.last_used = at;
        }
        if let Some(suspicion) = self.suspects.get_mut(&flight.attempt.unit) {
            suspicion.since = at;
        }
        Some(flight)
    }

    fn succeed(&mut self, at: Timestamp, flight: &Flight, output: &Arc<Value>, memory: Option<bool>, workspace: bool) {
        let unit = flight.attempt.unit;
        self.suspects.remove(&unit);
        let Some(&UnitState { is_replay, attempts, .. }) = self.unit(unit) else { return };
        let left = StateKinds { memory: memory == Some(true), workspace };
        if let Some(home) = flight.home {
            self.frames[home].local.note_success(&flight.attempt, memory, workspace);
            if flight.is_alone {
                self.frames[home].local.note_emptied(&flight.attempt, memory, workspace);
            }
            self.bindings.entry(home).and_modify(|binding| binding.progressed |= !is_replay);
            self.step_mut(unit).left = self.step(unit).left.union(left);
            self.note_rebuilder(home, Rebuilder { unit, left, attempts, uses_handler: false });
        }
        if is_replay {
            let step = self.step_mut(unit);
            step.live.remove(&unit.index);
            step.message = step.failure.as_ref().map(|(_, message)| message.clone());
        } else {
            self.deliver(at, unit, output);
        }
    }

    fn note_rebuilder(&mut self, home: usize, rebuilder: Rebuilder) {
        let plan = self.step_plan(rebuilder.unit);
        if plan.replay {
            let uses_handler = plan.work().is_some_and(|work| work.uses_handler());
            self.frames[home].local.add_rebuilder(Rebuilder { uses_handler, ..rebuilder });
        }
    }

    /// The unit has an output. That ends it, unless it is a round.
    fn deliver(&mut self, at: Timestamp, unit: Unit, output: &Arc<Value>) {
        let is_round = matches!(self.step_plan(unit).looping, Loop::Repeat { .. });
        self.step_mut(unit).message = None;
        match self.unit_mut(unit).filter(|_| is_round) {
            Some(state) => state.activity = Activity::Returned(Arc::clone(output)),
            None => self.settle(at, unit, &Verdict::Succeeded(Arc::clone(output))),
        }
    }

    fn settle(&mut self, at: Timestamp, unit: Unit, verdict: &Verdict) {
        let is_lenient = self.step_plan(unit).continue_on_error || self.is_finally(unit);
        let (label, before) = (self.label(unit), self.step(unit).bytes);
        self.step_mut(unit).settle(at, unit.index, &label, verdict, is_lenient);
        self.bytes += self.step(unit).bytes.saturating_sub(before);
    }

    fn fail(&mut self, at: Timestamp, unit: Unit, problem: (Reason, String), retry: Retry) {
        let backoff = self.step_plan(unit).backoff(self.unit(unit).map_or(1, |state| state.failures + 1));
        let asked = if let Retry::AfterMs(wait) = retry { Duration::from_millis(wait) } else { Duration::ZERO };
        self.step_mut(unit).message = Some(problem.1.clone());
        let Some(state) = self.unit_mut(unit) else { return };
        (state.failures, state.is_fatal, state.problem) = (state.failures + 1, retry == Retry::Never, Some(problem));
        state.activity = Activity::Idle { not_before: at + backoff.max(asked) };
    }

    fn repeat(&mut self, at: Timestamp, unit: Unit) {
        let Loop::Repeat { delay, .. } = self.step_plan(unit).looping else { return };
        let step = self.step_mut(unit);
        if let Some(Activity::Returned(output)) = step.live.remove(&unit.index).map(|state| state.activity) {
            (step.output, step.done, step.next) = (output, step.done + 1, unit.index + 2);
            let activity = Activity::Idle { not_before: at + delay };
            step.live.insert(unit.index + 1, UnitState { activity, ..UnitState::default() });
        }
    }

    fn end_child(&mut self, at: Timestamp, frame: usize, ending: &Ending) {
        self.flights.retain(|_, flight| flight.frame != frame);
        self.drop_replays(frame);
        self.live.remove(&frame);
        self.retire(at, frame);
        // The parent's finally steps could not start before this, so their time counts from here.
        let closing =
            self.frames[frame].parent.filter(|it| !self.is_finally(*it) && !self.frames[it.frame].is_undecided());
        closing.into_iter().for_each(|parent| self.frames[parent.frame].since = at);
        let is_awaited = |unit: &Unit| self.unit(*unit).is_some_and(|state| state.activity == Activity::Child(frame));
        let Some(unit) = self.frames[frame].parent.filter(is_awaited) else { return };
        if self.frames[frame].home != Some(frame) {
            let steps = self.frames[frame].steps.iter().chain([self.step(unit)]);
            self.step_mut(unit).left = steps.fold(StateKinds::default(), |all, step| all.union(step.left));
        }
        if ending.phase == Phase::Succeeded {
            self.deliver(at, unit, &Arc::new(self.outputs_of(frame)));
        } else {
            let reason = ending.reason.filter(|reason| *reason == Reason::Rejected).unwrap_or(Reason::StepFailed);
            self.fail(at, unit, (reason, ending.message.clone().unwrap_or_default()), Retry::Allowed);
        }
    }

    /// The outputs of a frame's steps, by name.
    pub fn outputs_of(&self, frame: usize) -> Value {
        let graph = self.graph(frame);
        let steps = graph.steps.iter().zip(&self.frames[frame].steps).take(graph.main);
        steps.map(|(plan, step)| (plan.name.clone(), (*step.output).clone())).collect()
    }

    fn conclude(&mut self, at: Timestamp, frame: usize, ending: &Ending) {
        self.flights.retain(|_, flight| flight.frame != frame);
        self.drop_replays(frame);
        let main = self.graph(frame).main;
        let frame = &mut self.frames[frame];
        frame.steps.iter_mut().take(main).for_each(|step| step.cancel(at));
        if !frame.is_admitted {
            let skipped = Verdict::Skipped { cause: Some("the run never started".into()) };
            frame.steps.iter_mut().skip(main).for_each(|step| step.close(at, "", &skipped));
        }
        (frame.stage, frame.since) = (Stage::Closing(ending.clone()), at);
    }

    fn retire(&mut self, at: Timestamp, frame: usize) {
        if let Some(binding) = self.bindings.remove(&frame).filter(|_| frame == 0) {
            self.last_place = Some(binding.place);
        }
        self.frames[frame].steps.iter_mut().for_each(|step| step.cancel(at));
        self.frames[frame].stage = Stage::Over;
    }

    fn drop_replays(&mut self, home: usize) {
        for unit in take(&mut self.frames[home].local.replays) {
            self.step_mut(unit).live.remove(&unit.index);
        }
    }

    fn lose_state(&mut self, home: usize, lost: StateKinds, replay: bool) {
        for Rebuilder { unit, attempts, .. } in self.frames[home].local.accept_loss(lost, replay) {
            let state = UnitState { attempts, is_replay: true, ..UnitState::default() };
            self.step_mut(unit).live.entry(unit.index).or_insert(state);
        }
    }

    fn restart(&mut self, at: Timestamp, home: usize, lost: StateKinds) {
        let below: Vec<usize> =
            self.live.iter().copied().filter(|&frame| self.lineage(frame).any(|it| it == home)).collect();
        self.flights.retain(|_, flight| !below.contains(&flight.frame));
        self.drop_replays(home);
        for &frame in below.iter().filter(|&&frame| frame != home) {
            self.live.remove(&frame);
            self.retire(at, frame);
        }
        self.inbox.extend(self.spent.extract_if(.., |(user, _)| *user == home).map(|(_, delivery)| delivery));
        self.inbox.sort_by_key(|delivery| delivery.sequence);
        self.tenancies += 1;
        self.bindings.entry(home).and_modify(|binding| binding.tenancy = self.tenancies);
        let frame = &mut self.frames[home];
        for step in &mut frame.steps {
            let attempts = take(step).attempts;
            step.attempts = attempts;
        }
        frame.local.restart(lost);
        frame.since = at;
    }

    fn inherit(&mut self, at: Timestamp, step: usize, from: &str, legacy: &StepLegacy) {
        let first = Unit { frame: 0, step, index: 0 };
        let state = self.step_mut(first);
        state.close(at, "", &legacy.verdict);
        (state.items, state.skipped, state.left) = (legacy.items.clone(), legacy.skipped.clone(), legacy.left);
        state.message = Some(format!("taken over from {from}"));
        if self.home_of(first).is_some() && matches!(legacy.verdict, Verdict::Succeeded(_)) {
            self.frames[0].local.leave_behind(legacy.left, &format!("at the end of {from}, the run that it resumes"));
            let all = (0..).take(legacy.items.as_ref().map_or(1, |items| items.len()));
            for index in all.filter(|index| !legacy.skipped.contains(index)) {
                self.note_rebuilder(
                    0,
                    Rebuilder { unit: Unit { index, ..first }, left: legacy.left, attempts: 0, uses_handler: false },
                );
            }
        }
    }
}
