//! What goes into the engine, and what comes out.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::{Decision, Signal, WorkflowSpec, WorkflowStatus};
use limpet_protocol::{Order, RunId, WorkerId};

use super::{Notice, Observation};
use crate::{
    Delivery, Entry, Firing, Legacy, Note, Plan, Refusal, RunHeader, Templates, TriggerPlan, TriggerView, WorkerFacts,
    WorkerKey, WorkerView,
    plan::{Purpose, Source},
};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// With false, soft runs give up their worker after every step, and sticky keys count for nothing.
    pub soft_affinity: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { soft_affinity: true }
    }
}

/// News from Kubernetes, or from the local mode. Each may be repeated.
#[derive(Debug)]
pub enum Input {
    Submit(Box<Submission>),
    Control(RunId, Controls),
    /// The Workflow is gone, or its end has been published. Whatever it still runs is stopped.
    Forget(RunId),
    Worker(Box<WorkerFacts>),
    WorkerRemoved(WorkerKey),
    /// These must come in the order of their sequence.
    Event(Delivery),
    Trigger(Box<TriggerPlan>),
    TriggerRemoved(RunId),
    /// The Workflow of the firing with this id exists.
    Fired(String),
}

#[derive(Clone, Debug)]
pub struct Submission {
    pub(crate) plan: Arc<Plan>,
    pub(crate) source: Source,
    pub controls: Controls,
    /// What it takes over from the run that it resumes.
    pub legacy: Option<Legacy>,
}

impl Submission {
    pub fn compile(header: RunHeader, spec: WorkflowSpec, templates: &Templates) -> Result<Box<Self>, Refusal> {
        let source = Source::merge(spec, templates)?;
        let plan = Arc::new(Plan::compile(header, &source.spec, &source.templates, Purpose::Admission)?);
        Ok(Box::new(Self { plan, source, controls: Controls::default(), legacy: None }))
    }
}

/// The part of a Workflow that can change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls {
    pub cancel: bool,
    pub paused: bool,
    pub approvals: BTreeMap<String, Decision>,
    pub signals: BTreeMap<String, Signal>,
    pub generation: Option<i64>,
}

impl Controls {
    pub fn new(spec: &WorkflowSpec, generation: Option<i64>) -> Self {
        Self {
            cancel: spec.cancel == Some(true),
            paused: spec.paused == Some(true),
            approvals: spec.approvals.clone(),
            signals: spec.signals.clone(),
            generation,
        }
    }
}

/// Commit the notes and then the entries, in order, before acting on the rest or answering an agent.
#[derive(Debug, Default)]
pub struct Decisions {
    pub notes: Vec<Note>,
    pub entries: Vec<(RunId, Entry)>,
    pub orders: Vec<(WorkerId, Order)>,
    /// Workflows to make. Each comes again after a restart, until it is answered with [`Input::Fired`].
    pub firings: Vec<Firing>,
}

/// What users should now see.
#[derive(Debug, Default)]
pub struct Changes {
    pub runs: Vec<(RunId, WorkflowStatus)>,
    pub workers: Vec<(WorkerKey, WorkerView)>,
    pub triggers: Vec<(RunId, TriggerView)>,
    pub notices: Vec<(RunHeader, Notice)>,
    pub observations: Vec<Observation>,
}
