//! A second reading of a run's history, written from the manual.
//!
//! It uses the stored entries and the specs as the user wrote them, and neither `Run` nor `Plan`. So a mistake in the
//! engine's own reading of history cannot hide itself.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::{Phase, Step, Sticky, WorkflowSpec, WorkflowStatus};
use limpet_protocol::{BlobId, ReplayMode, Save, StateKinds};

use super::artifact_store::{blobs_in, blobs_of_result};
use crate::{
    Event, Templates,
    history::{Attempt, FrameId, Location, StepId, Unit},
};

/// What one run's history says so far.
pub struct Model {
    templates: Templates,
    frames: Vec<Frame>,
    /// Each sticky group, by the frame that leads it.
    groups: BTreeMap<FrameId, Group>,
    attempts: BTreeMap<u32, StartedAttempt>,
    succeeded: BTreeSet<Unit>,
    /// The steps that have a result, for at least one item or round.
    has_result: BTreeSet<(FrameId, StepId)>,
    /// The blobs of all its results.
    blobs: BTreeSet<BlobId>,
    final_phase: Option<Phase>,
}

struct Frame {
    spec: WorkflowSpec,
    parent: Option<Unit>,
    is_sticky: bool,
    /// The frame that leads this frame's sticky group.
    leader: Option<FrameId>,
    is_concluded: bool,
    has_ended: bool,
}

#[derive(Default)]
struct Group {
    /// Where a hard group's first attempt ran.
    pin: Option<Location>,
    state: State,
    save: Option<Save>,
    /// A loss that the next attempt must be told of.
    untold_loss: StateKinds,
}

/// The attempts whose files, and whose memory, a sticky group is counting on.
#[derive(Clone, Default)]
pub struct State {
    pub files: BTreeSet<u32>,
    pub memory: BTreeSet<u32>,
}

pub struct StartedAttempt {
    pub step: String,
    pub worker: String,
    /// What the step must find on the worker. It is `None` for a step that is not sticky.
    pub expected_state: Option<State>,
    /// What the step leaves behind if it succeeds. The simulated worker fills this in.
    pub leaves: StateKinds,
    /// Whether its step has begun on the worker, which also fills this in.
    pub has_run: bool,
    unit: Unit,
    is_declined: bool,
}

impl Model {
    pub fn new(spec: &WorkflowSpec, templates: &Templates) -> Self {
        let is_sticky = is_sticky(spec);
        let leader = if is_sticky { Some(FrameId::ROOT) } else { None };
        Self {
            templates: templates.clone(),
            frames: vec![Frame {
                spec: spec.clone(),
                parent: None,
                is_sticky,
                leader,
                is_concluded: false,
                has_ended: false,
            }],
            groups: BTreeMap::new(),
            attempts: BTreeMap::new(),
            succeeded: BTreeSet::new(),
            has_result: BTreeSet::new(),
            blobs: BTreeSet::new(),
            final_phase: None,
        }
    }

    /// Checks the next event against the promises, and applies it.
    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::Spawned { unit, .. } => self.start_child(*unit),
            Event::AttemptStarted(attempt) => self.start_attempt(attempt),
            Event::AttemptSucceeded { attempt, output, stored, .. } => {
                self.blobs.extend(blobs_in(stored.artifacts.values().chain([&**output])));
                self.record_save(*attempt, stored.save);
                self.record_success(*attempt);
            }
            Event::Checkpointed { attempt, save, .. } => self.record_save(*attempt, Some(*save)),
            Event::Reused { unit, result, .. } => {
                self.check_dependencies(*unit);
                self.blobs.extend(blobs_of_result(result));
                self.succeeded.insert(*unit);
                self.record_result(unit.frame, unit.step);
            }
            Event::AttemptDeclined { attempt } => {
                assert!(!self.attempts[attempt].has_run, "an attempt that has run was given back");
                self.attempt_mut(*attempt).is_declined = true;
            }
            Event::AttemptWithdrawn { attempt } => self.attempt_mut(*attempt).is_declined = true,
            Event::StateLost { group, lost, .. } => self.lose_state(group.leader(), *lost),
            Event::Restarted { group, lost } => {
                let leader = group.leader();
                self.lose_state(leader, *lost);
                let group = self.groups.entry(leader).or_default();
                group.state = State::default();
                group.save = None;
                self.succeeded.retain(|unit| unit.frame != leader);
                self.has_result.retain(|(frame, _)| *frame != leader);
            }
            Event::Inherited { step, .. } => self.record_result(FrameId::ROOT, *step),
            Event::Closed { frame, step, .. } => self.record_result(*frame, *step),
            Event::Opened { frame, step, items: Some(items) } if items.is_empty() => self.record_result(*frame, *step),
            Event::Settled { unit, .. } => self.record_result(unit.frame, unit.step),
            Event::Concluded { frame, .. } => self.frames[frame.0].is_concluded = true,
            Event::ChildEnded { frame, .. } => {
                self.frames[frame.0].is_concluded = true;
                self.frames[frame.0].has_ended = true;
                let parent = self.frames[frame.0].parent.unwrap();
                self.record_result(parent.frame, parent.step);
            }
            Event::Finished(ending) => self.final_phase = Some(ending.phase),
            _ => {}
        }
    }

    pub fn attempt_mut(&mut self, number: u32) -> &mut StartedAttempt {
        self.attempts.get_mut(&number).expect("an attempt ran that the history does not have")
    }

    pub fn unit_of(&self, attempt: u32) -> Unit {
        self.attempts[&attempt].unit
    }

    /// Returns the input `item` that an attempt should have. The workload's items are their own indexes.
    pub fn item_of(&self, attempt: u32) -> Option<u32> {
        let unit = self.unit_of(attempt);
        self.step(unit).input.as_ref()?.get("item").map(|_| unit.index)
    }

    /// Returns what the workload has written into the input of memoized steps that are equal.
    pub fn identity(&self, unit: Unit) -> Option<&str> {
        self.step(unit).input.as_ref()?["identity"].as_str()
    }

    pub fn persists_workspace(&self, unit: Unit) -> bool {
        self.leader_of(unit).is_some_and(|leader| self.frames[leader.0].spec.persist_workspace == Some(true))
    }

    /// Returns whether a blob is in a result, or is the latest save of a workspace that can still be restored.
    pub fn needs(&self, blob: BlobId) -> bool {
        let is_saved_as = |group: &Group| group.save.is_some_and(|save| save.listing.at.blob == blob);
        let may_restore =
            |leader: &FrameId| *leader == FrameId::ROOT || (self.final_phase.is_none() && !self.has_ended(*leader));
        self.blobs.contains(&blob)
            || self.groups.iter().any(|(leader, group)| is_saved_as(group) && may_restore(leader))
    }

    /// Returns whether a hard group that may still run its main steps is pinned to this worker.
    pub fn is_pinned_to(&self, worker: &str) -> bool {
        let is_pinned = |group: &Group| group.pin.as_ref().is_some_and(|pin| pin.worker == worker);
        self.groups.iter().any(|(leader, group)| is_pinned(group) && !self.is_concluded(*leader))
    }

    /// Returns how many child frames have run a step on a binding of their own.
    pub fn child_groups(&self) -> usize {
        self.groups.keys().filter(|leader| **leader != FrameId::ROOT).count()
    }

    /// Checks the status that the engine has published for a finished run.
    pub fn check_final_status(&self, status: &WorkflowStatus) {
        assert_eq!(status.phase, self.final_phase, "the status and the history disagree on the outcome");
        let spec = &self.frames[0].spec;
        for (position, step) in spec.steps.iter().chain(&spec.finally).enumerate() {
            let name = &step.name;
            let Some(shown) = status.steps.iter().find(|shown| shown.name == *name) else { continue };
            let is_own =
                |attempt: &&StartedAttempt| attempt.unit.frame == FrameId::ROOT && attempt.unit.step.0 == position;
            let started = self.attempts.values().filter(is_own).filter(|attempt| !attempt.is_declined).count();
            if step.task.is_some() || step.script.is_some() {
                assert_eq!(shown.attempts as usize, started, "the status miscounts the attempts of {name}");
            }
            let has_result = self.has_result.contains(&(FrameId::ROOT, StepId(position)));
            if let Some(items) = step.for_each.as_ref().and_then(|items| items.as_array())
                && shown.phase == Phase::Succeeded
                && step.when.is_none()
            {
                let is_own = |unit: &&Unit| unit.frame == FrameId::ROOT && unit.step.0 == position;
                assert_eq!(self.succeeded.iter().filter(is_own).count(), items.len(), "{name} lacks an item");
            }
            assert!(has_result || shown.phase != Phase::Succeeded, "{name} is shown as succeeded, but has no result");
            assert!(has_result || status.phase != Some(Phase::Succeeded), "the run succeeded without {name}");
        }
    }

    fn step(&self, unit: Unit) -> &Step {
        let spec = &self.frames[unit.frame.0].spec;
        spec.steps.iter().chain(&spec.finally).nth(unit.step.0).unwrap()
    }

    fn is_concluded(&self, frame: FrameId) -> bool {
        let frame = &self.frames[frame.0];
        frame.is_concluded || frame.parent.is_some_and(|parent| self.is_concluded(parent.frame))
    }

    /// A child also ends when the frame that started it has its outcome.
    fn has_ended(&self, frame: FrameId) -> bool {
        let frame = &self.frames[frame.0];
        frame.has_ended || frame.parent.is_some_and(|parent| self.is_concluded(parent.frame))
    }

    /// Returns the frame that leads a unit's sticky group, if the unit is sticky.
    fn leader_of(&self, unit: Unit) -> Option<FrameId> {
        let frame = &self.frames[unit.frame.0];
        if frame.is_sticky && self.step(unit).sticky != Some(Sticky::None) { frame.leader } else { None }
    }

    /// A child shares the group of a sticky ancestor. If there is none, a sticky child leads a group of its own.
    fn start_child(&mut self, unit: Unit) {
        self.check_dependencies(unit);
        let step = self.step(unit);
        let parent = &self.frames[unit.frame.0];
        let spec = self.templates[&step.workflow.as_ref().unwrap().template].clone();
        let opts_out = step.sticky == Some(Sticky::None) || spec.sticky == Some(Sticky::None);
        let is_sticky = !opts_out && (parent.is_sticky || is_sticky(&spec));
        let own_group = if is_sticky { Some(FrameId(self.frames.len())) } else { None };
        let leader = parent.leader.or(own_group);
        self.frames.push(Frame { spec, parent: Some(unit), is_sticky, leader, is_concluded: false, has_ended: false });
    }

    fn start_attempt(&mut self, attempt: &Attempt) {
        let unit = attempt.unit;
        let step = self.step(unit);
        assert!(step.replay == Some(true) || !self.succeeded.contains(&unit), "a step that had succeeded ran again");
        let name = step.name.clone();
        self.check_dependencies(unit);

        let mut expected_state = None;
        if let Some(leader) = self.leader_of(unit) {
            let group = self.groups.entry(leader).or_default();
            if self.frames[leader.0].spec.sticky == Some(Sticky::Hard) {
                let pin = group.pin.get_or_insert(attempt.location.clone());
                assert_eq!(*pin, attempt.location, "a hard run left its worker or node");
            }
            let lost = std::mem::take(&mut group.untold_loss);
            let is_told =
                attempt.lost.union(lost) == attempt.lost && attempt.replay_mode != ReplayMode::StickyHitExpected;
            assert!(!lost.any() || is_told, "the step after a loss of {lost} was not told of it");
            expected_state = Some(group.state.clone());
        }
        let worker = attempt.location.worker.clone();
        let leaves = StateKinds::default();
        self.attempts.insert(
            attempt.number,
            StartedAttempt { step: name, worker, expected_state, leaves, has_run: false, unit, is_declined: false },
        );
    }

    /// Checks that each main step which a main step depends on has a result.
    fn check_dependencies(&self, unit: Unit) {
        let step = self.step(unit);
        let main_steps = &self.frames[unit.frame.0].spec.steps;
        for (position, other) in main_steps.iter().enumerate() {
            if unit.step.0 < main_steps.len() && step.depends_on.contains(&other.name) {
                let has_result = self.has_result.contains(&(unit.frame, StepId(position)));
                assert!(has_result, "{} started before {}", step.name, other.name);
            }
        }
    }

    fn record_success(&mut self, number: u32) {
        let StartedAttempt { unit, leaves, .. } = self.attempts[&number];
        self.succeeded.insert(unit);
        self.record_result(unit.frame, unit.step);
        let Some(leader) = self.leader_of(unit) else { return };
        let state = &mut self.groups.entry(leader).or_default().state;
        if leaves.workspace {
            state.files.insert(number);
        }
        if leaves.memory {
            state.memory.insert(number);
        }
    }

    fn record_save(&mut self, attempt: u32, save: Option<Save>) {
        let (Some(save), Some(leader)) = (save, self.leader_of(self.unit_of(attempt))) else { return };
        let latest = &mut self.groups.entry(leader).or_default().save;
        if latest.is_none_or(|latest| latest.sequence <= save.sequence) {
            *latest = Some(save);
        }
    }

    fn record_result(&mut self, frame: FrameId, step: StepId) {
        self.has_result.insert((frame, step));
    }

    fn lose_state(&mut self, leader: FrameId, lost: StateKinds) {
        let is_saved = self.frames[leader.0].spec.persist_workspace == Some(true);
        assert!(!(is_saved && lost.workspace), "a saved workspace counts as lost");
        let group = self.groups.entry(leader).or_default();
        if lost.workspace {
            group.state.files.clear();
        }
        if lost.memory {
            group.state.memory.clear();
        }
        group.untold_loss = lost;
    }
}

fn is_sticky(spec: &WorkflowSpec) -> bool {
    matches!(spec.sticky, Some(Sticky::Soft | Sticky::Hard))
}
