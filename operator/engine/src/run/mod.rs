//! The state of one run: a fold of its history.
//!
//! ```text
//! Run ─▶ Frame (the Workflow's own graph, or a child's) ─▶ StepState ─▶ UnitState (an item or a round) ─▶ Flight
//! ```

mod apply;
mod frame;
mod local_state;
mod readiness;
mod scope;
mod step;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, Tenancy, Token};

pub use self::{
    frame::{Frame, Stage},
    local_state::LocalState,
    step::{Activity, StepState, UnitState},
};
use crate::{
    Plan,
    history::{Attempt, Delivery, Ending, Entry, Event, Place, Unit, Used},
    plan::{Graph, Loop, Purpose, StepPlan},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub plan: Arc<Plan>,
    pub sequence: u64,
    /// How many entries its history has.
    pub entries: u64,
    pub paused: bool,
    pub frames: Vec<Frame>,
    /// The frames that are not over.
    pub live: BTreeSet<usize>,
    /// By home.
    pub bindings: BTreeMap<usize, Binding>,
    /// The attempts that are out on workers, by number.
    pub flights: BTreeMap<u32, Flight>,
    /// The units that were running when a container was killed, and have not succeeded since.
    pub suspects: BTreeMap<Unit, Suspicion>,
    /// The number of the latest attempt.
    pub attempts: u32,
    /// The number of the latest tenancy.
    tenancies: u32,
    /// Events that no step has used yet, oldest first.
    pub inbox: Vec<Delivery>,
    /// Events that were used, each with the home that will need it again if it starts over.
    spent: Vec<(usize, Delivery)>,
    pub last_event: u64,
    /// The signals and approvals that are used up, each with the path of the unit that did it.
    pub used: BTreeMap<Used, String>,
    /// The size of all the outputs that it holds.
    pub bytes: usize,
    pub started_at: Option<Timestamp>,
    pub last_place: Option<Place>,
    pub ending: Option<(Timestamp, Ending)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub place: Place,
    /// Those that a hard run holds, or that a soft run used last.
    pub gpus: Option<Gpus>,
    tenancy: u32,
    pub last_used: Timestamp,
    /// Whether an attempt was sent here.
    pub visited: bool,
    /// Whether a step succeeded here, replays aside.
    pub progressed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Flight {
    pub attempt: Arc<Attempt>,
    pub started_at: Timestamp,
    /// The home whose binding it follows.
    pub home: Option<usize>,
    /// The frame that it works for. For a replay that is the home, since the step's own frame may be over.
    pub frame: usize,
    /// Whether no other attempt has shared its workspace with it.
    is_alone: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Suspicion {
    /// The attempt that was lost.
    pub attempt: Arc<Attempt>,
    /// When the unit's latest attempt ended.
    pub since: Timestamp,
}

impl Run {
    pub fn new(plan: Arc<Plan>, sequence: u64) -> Self {
        Self {
            frames: vec![Frame::root(&plan)],
            plan,
            sequence,
            entries: 0,
            paused: false,
            live: [0].into(),
            bindings: BTreeMap::new(),
            flights: BTreeMap::new(),
            suspects: BTreeMap::new(),
            attempts: 0,
            tenancies: 0,
            inbox: Vec::new(),
            spent: Vec::new(),
            last_event: 0,
            used: BTreeMap::new(),
            bytes: 0,
            started_at: None,
            last_place: None,
            ending: None,
        }
    }

    pub fn from_history(history: &[Entry]) -> Result<Self, String> {
        Self::replay(history, |_, _| {})
    }

    /// Shows each entry to `observe`, with the run as it was before it.
    pub fn replay(history: &[Entry], mut observe: impl FnMut(&Self, &Entry)) -> Result<Self, String> {
        let Some(Event::Submitted { header, sequence, spec, templates }) = history.first().map(|entry| &entry.event)
        else {
            return Err("its beginning is missing".into());
        };
        let plan =
            Plan::compile(header.clone(), spec, templates, Purpose::Recovery).map_err(|error| error.to_string())?;
        let mut run = Self::new(Arc::new(plan), *sequence);
        for entry in history {
            if entry.index > run.entries {
                return Err(format!("entry {} is missing", run.entries));
            }
            if entry.index == run.entries {
                if !run.knows_all_of(&entry.event) {
                    return Err(format!("entry {} names a step that the run does not have", entry.index));
                }
                observe(&run, entry);
                run.apply(entry.at, &entry.event);
            }
        }
        Ok(run)
    }

    pub fn graph(&self, frame: usize) -> &Graph {
        &self.plan.graphs[self.frames[frame].graph]
    }

    pub fn step_plan(&self, unit: Unit) -> &StepPlan {
        &self.graph(unit.frame).steps[unit.step]
    }

    pub fn step(&self, unit: Unit) -> &StepState {
        &self.frames[unit.frame].steps[unit.step]
    }

    /// Absent before the unit has begun, and once it is over.
    pub fn unit(&self, unit: Unit) -> Option<&UnitState> {
        self.step(unit).live.get(&unit.index)
    }

    pub fn is_finally(&self, unit: Unit) -> bool {
        unit.step >= self.graph(unit.frame).main
    }

    /// The home whose binding the unit follows, if it is sticky.
    pub fn home_of(&self, unit: Unit) -> Option<usize> {
        let frame = &self.frames[unit.frame];
        frame.home.filter(|_| frame.is_sticky && !self.step_plan(unit).opts_out)
    }

    /// The frame itself, its parent, and so on.
    pub fn lineage(&self, frame: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(frame), |&frame| self.frames[frame].parent.map(|parent| parent.frame))
    }

    pub fn children(&self, frame: usize) -> impl Iterator<Item = usize> {
        let is_child = move |other: &usize| self.frames[*other].parent.is_some_and(|parent| parent.frame == frame);
        self.live.range(frame + 1..).copied().filter(is_child)
    }

    /// The step's name, and the index of an item or round: `caption.3`.
    pub fn label(&self, unit: Unit) -> String {
        self.numbered(&self.step_plan(unit).name, unit)
    }

    pub fn numbered(&self, name: &str, unit: Unit) -> String {
        if matches!(self.step_plan(unit).looping, Loop::Once) { name.into() } else { format!("{name}.{}", unit.index) }
    }

    /// The label, after those of its parents: `publish.caption.3`.
    pub fn path(&self, unit: Unit) -> String {
        match self.frames[unit.frame].parent {
            Some(parent) => format!("{}.{}", self.path(parent), self.label(unit)),
            None => self.label(unit),
        }
    }

    pub fn tenancy(&self, home: usize) -> Option<Tenancy> {
        self.bindings.get(&home).map(|binding| Tenancy { run: self.plan.header.id.clone(), number: binding.tenancy })
    }

    pub fn has_tenancy(&self, number: u32) -> bool {
        self.bindings.values().any(|binding| binding.tenancy == number)
    }

    pub fn token(&self, number: u32) -> Token {
        Token { run: self.plan.header.id.clone(), number }
    }

    pub fn is_busy_at(&self, home: usize) -> bool {
        self.flights.values().any(|flight| flight.home == Some(home))
    }

    /// When a soft run's affinity lapses, if no step is running on its worker then.
    pub fn sticky_until(&self, home: usize) -> Option<Timestamp> {
        let graph = self.graph(home);
        self.bindings.get(&home).filter(|_| !graph.is_hard()).map(|binding| binding.last_used + graph.sticky_ttl)
    }
}
