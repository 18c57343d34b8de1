//! The state of one run, built by applying the events of its history in order.
//!
//! ```text
//! Run ─┬▶ Frame (the Workflow's own graph, or a child's) ─▶ StepState ─▶ UnitState (an item or a round)
//!      ├▶ Binding (a sticky group's current worker)
//!      └▶ RunningAttempt
//! ```
//!
//! [`Run::apply`] is the only way to change a run, and it decides nothing. All other methods are queries.
//!
//! Large values in a run's maps are boxed. A `BTreeMap` makes room for eleven values at once, and most of these maps
//! never hold more than one.

mod apply;
mod attempt;
mod binding;
mod files;
mod frame;
mod loading;
mod local_state;
mod readiness;
mod render;
mod step;
mod waits;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::{FieldError, Timestamp};
use limpet_protocol::{RunId, Token};
use serde_json::Value;

use self::files::References;
pub use self::{
    attempt::{AttemptStage, RunningAttempt, Suspect},
    binding::Binding,
    files::{MAX_RUN_BYTES, MAX_STEP_BYTES},
    frame::{Frame, Stage},
    local_state::LocalState,
    step::{Activity, Failure, StepState, UnitState},
};
use crate::{
    expression::StoredValues,
    history::{Consumed, Ending, Entry, Event, ExternalEvent, FrameId, GroupId, Location, StepRef, Unit},
    plan::{Graph, Loop, Plan, StepPlan},
    purpose::Purpose,
};

/// How many external events one run keeps for steps that are not waiting yet.
pub const MAX_INBOX: usize = 1000;

/// All runs that the engine knows.
pub type Runs = BTreeMap<RunId, Box<Run>>;

/// Why a stored history cannot be read.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum HistoryError {
    #[error("its beginning is missing")]
    MissingStart,
    #[error("{0}")]
    InvalidSpec(FieldError),
    #[error("entry {0} is missing")]
    MissingEntry(u64),
    #[error("entry {0} names a step that the run does not have")]
    UnknownStep(u64),
}

/// One execution of a Workflow.
#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub plan: Arc<Plan>,
    /// The order in which the engine received the run.
    pub sequence: u64,
    /// The length of its history.
    pub entry_count: u64,
    pub paused: bool,
    /// Indexed by [`FrameId`].
    frames: Vec<Frame>,
    /// The frames that have not finished.
    pub live_frames: BTreeSet<FrameId>,
    pub bindings: BTreeMap<GroupId, Box<Binding>>,
    /// The attempts that are on workers, by number.
    pub running: BTreeMap<u32, Box<RunningAttempt>>,
    /// The units that were running when a container was killed, and have not succeeded since.
    pub suspects: BTreeMap<Unit, Suspect>,
    /// The number of the latest attempt, or 0.
    pub last_attempt: u32,
    /// The number of the latest binding, or 0.
    last_binding: u32,
    /// The external events that no step has consumed yet, oldest first.
    pub inbox: Vec<ExternalEvent>,
    /// Consumed events, each with the group that needs it again if it restarts.
    events_for_restart: Vec<(GroupId, ExternalEvent)>,
    /// The sequence of the newest external event that it received.
    pub last_event: u64,
    /// The consumed signals and approvals, each with the path of the unit that consumed it.
    pub consumed: BTreeMap<Consumed, String>,
    /// The size of all the outputs and child params that it holds.
    pub bytes: usize,
    pub references: References,
    /// Whether an attempt has given up its slot to move files.
    has_transferred: bool,
    /// A cache of what is in the artifact store, and the only field that is not built from the history.
    pub stored_values: StoredValues,
    pub started_at: Option<Timestamp>,
    pub last_location: Option<Location>,
    /// When and how it finished.
    pub ending: Option<(Timestamp, Ending)>,
}

impl Run {
    pub fn new(plan: Arc<Plan>, sequence: u64) -> Self {
        Self {
            frames: vec![Frame::root(&plan)],
            plan,
            sequence,
            entry_count: 0,
            paused: false,
            live_frames: [FrameId::ROOT].into(),
            bindings: BTreeMap::new(),
            running: BTreeMap::new(),
            suspects: BTreeMap::new(),
            last_attempt: 0,
            last_binding: 0,
            inbox: Vec::new(),
            events_for_restart: Vec::new(),
            last_event: 0,
            consumed: BTreeMap::new(),
            bytes: 0,
            references: References::default(),
            has_transferred: false,
            stored_values: StoredValues::default(),
            started_at: None,
            last_location: None,
            ending: None,
        }
    }

    /// Rebuilds a run from its stored history.
    pub fn from_history(history: &[Entry]) -> Result<Self, HistoryError> {
        Self::rebuild(history, |_, _| {})
    }

    /// Rebuilds a run, and calls `observe` with each entry and the run as it was before that entry.
    pub fn rebuild(history: &[Entry], mut observe: impl FnMut(&Self, &Entry)) -> Result<Self, HistoryError> {
        let Some(Event::Submitted { header, sequence, spec, templates }) = history.first().map(|entry| &entry.event)
        else {
            return Err(HistoryError::MissingStart);
        };
        let plan =
            Plan::compile(header.clone(), spec, templates, Purpose::Recovery).map_err(HistoryError::InvalidSpec)?;
        let mut run = Self::new(Arc::new(plan), *sequence);
        for entry in history {
            if entry.index < run.entry_count {
                // A write that was repeated.
                continue;
            }
            if entry.index > run.entry_count {
                return Err(HistoryError::MissingEntry(run.entry_count));
            }
            if !run.has_step_of(&entry.event) {
                return Err(HistoryError::UnknownStep(entry.index));
            }
            observe(&run, entry);
            if let Err(error) = run.apply(entry.at, &entry.event) {
                tracing::warn!(run = %header.id, entry = entry.index, "ignored an entry of history: {error}");
            }
        }
        Ok(run)
    }

    pub fn id(&self) -> &RunId {
        &self.plan.header.id
    }

    pub fn namespace(&self) -> &str {
        &self.plan.header.namespace
    }

    /// Returns the token of the attempt with this number.
    pub fn token(&self, number: u32) -> Token {
        Token { run: self.id().clone(), number }
    }

    pub fn frame(&self, id: FrameId) -> &Frame {
        &self.frames[id.0]
    }

    /// Returns every frame, including those that have finished.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = (FrameId, &Frame)> {
        self.frames.iter().enumerate().map(|(index, frame)| (FrameId(index), frame))
    }

    pub fn graph(&self, frame: FrameId) -> &Graph {
        self.plan.graph(self.frame(frame).graph)
    }

    /// Returns the frame itself, then its parent, and so on up to the root.
    pub fn lineage(&self, frame: FrameId) -> impl Iterator<Item = FrameId> {
        std::iter::successors(Some(frame), |&frame| self.frame(frame).parent.map(|parent| parent.frame))
    }

    /// Returns the direct children of a frame that have not finished.
    pub fn live_children(&self, frame: FrameId) -> impl Iterator<Item = FrameId> {
        let is_child = move |other: &FrameId| self.frame(*other).parent.is_some_and(|parent| parent.frame == frame);
        self.live_frames.range(frame..).copied().filter(is_child)
    }

    /// Returns all steps of a frame, with the `finally` steps last.
    pub fn steps(&self, frame: FrameId) -> impl Iterator<Item = StepRef> {
        self.graph(frame).step_ids().map(move |step| StepRef { frame, step })
    }

    /// Returns the plan and the state of each step of a frame that is not a `finally` step.
    pub fn main_steps(&self, frame: FrameId) -> impl Iterator<Item = (&StepPlan, &StepState)> {
        let graph = self.graph(frame);
        graph.steps.iter().zip(&self.frame(frame).steps).take(graph.main_count)
    }

    pub fn step_plan(&self, step: impl Into<StepRef>) -> &StepPlan {
        let StepRef { frame, step } = step.into();
        self.graph(frame).step(step)
    }

    pub fn step(&self, step: impl Into<StepRef>) -> &StepState {
        let StepRef { frame, step } = step.into();
        self.frame(frame).step(step)
    }

    pub fn is_finally(&self, step: impl Into<StepRef>) -> bool {
        let StepRef { frame, step } = step.into();
        self.graph(frame).is_finally(step)
    }

    /// Returns the state of a unit that has started and has not finished.
    pub fn unit(&self, unit: Unit) -> Option<&UnitState> {
        self.step(unit).live_units.get(&unit.index).map(Box::as_ref)
    }

    /// Returns the units of a step that have started and have not finished.
    pub fn live_units(&self, step: StepRef) -> impl Iterator<Item = (Unit, &UnitState)> {
        self.step(step).live_units.iter().map(move |(index, state)| (step.unit(*index), state.as_ref()))
    }

    /// Returns whether the unit has succeeded before, and must run again to rebuild local state.
    pub fn is_replay(&self, unit: Unit) -> bool {
        self.unit(unit).is_some_and(|state| state.is_replay)
    }

    /// Returns an object with the outputs of a frame's main steps, by name.
    pub fn outputs_of(&self, frame: FrameId) -> Value {
        self.main_steps(frame).map(|(plan, step)| (plan.name.clone(), (*step.output).clone())).collect()
    }

    /// Returns the artifacts of a step, if it is a step that has any.
    pub fn artifacts_of(&self, step: impl Into<StepRef>) -> Option<&Value> {
        let step = step.into();
        self.step(step).artifacts_or_nulls(self.step_plan(step))
    }

    /// Returns the step's name, with the index of an item or round: `caption.3`.
    pub fn label(&self, unit: Unit) -> String {
        self.with_index(&self.step_plan(unit).name, unit)
    }

    /// Returns the unit's label after those of its parents: `publish.caption.3`.
    pub fn path(&self, unit: Unit) -> String {
        match self.frame(unit.frame).parent {
            Some(parent) => format!("{}.{}", self.path(parent), self.label(unit)),
            None => self.label(unit),
        }
    }

    /// Appends the unit's index to a name, if the unit is an item or a round.
    fn with_index(&self, name: &str, unit: Unit) -> String {
        match self.step_plan(unit).looping {
            Loop::Once => name.into(),
            Loop::ForEach { .. } | Loop::Repeat { .. } => format!("{name}.{}", unit.index),
        }
    }
}
