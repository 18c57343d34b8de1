//! What goes into the engine, and what comes out.

use std::sync::Arc;

use limpet_crds::{WorkflowSpec, WorkflowStatus};
use limpet_protocol::{Content, Digest, Order, RunId, TriggerId, WorkerId};
use serde_json::Value;

use crate::{
    fleet::{WorkerFacts, WorkerKey, WorkerView},
    history::{Entry, ExternalEvent, Firing, Memo, RunHeader, SharedEntry, Templates},
    memos::{MemoQuery, MemoRequest},
    plan::{AdmissionError, Plan, Source},
    purpose::Purpose,
    reporting::{Measurement, Notice},
    resume::ResumeState,
    rules::Controls,
    triggers::{TriggerPlan, TriggerView},
};

/// A change that the host, which is Kubernetes or the local mode, tells the engine of. Each is idempotent.
#[derive(Debug)]
pub enum Input {
    Submit(Box<Submission>),
    Control(RunId, Controls),
    /// The Workflow was deleted, or its final status has been published. Whatever it still runs is stopped.
    Forget(RunId),
    /// A worker was added or has changed.
    Worker(Box<WorkerFacts>),
    WorkerRemoved(WorkerKey),
    /// These must come in the order of their sequence.
    Event(ExternalEvent),
    /// A Trigger was added or has changed.
    Trigger(Box<TriggerPlan>),
    TriggerRemoved(TriggerId),
    /// The Workflow of the firing with this id has been created.
    Fired(String),
    /// A pool has this revision now, or is gone. A memo from another revision is not reused.
    Pool {
        namespace: String,
        name: String,
        revision: Option<String>,
    },
    /// The answer to a [`MemoRequest::LookUp`].
    Memo(MemoQuery, Option<Box<Memo>>),
    /// The answer to a [`Load`]: each value, or why it will never be loaded.
    Values(RunId, Vec<(Digest, Result<Value, String>)>),
}

/// A Workflow that has passed admission.
#[derive(Clone, Debug)]
pub struct Submission {
    pub(crate) plan: Arc<Plan>,
    pub(crate) source: Source,
    pub controls: Controls,
    /// What it takes over from the run that it resumes.
    pub resume: Option<ResumeState>,
}

impl Submission {
    /// Validates and compiles a Workflow. `templates` must hold all those that it uses.
    pub fn compile(header: RunHeader, spec: WorkflowSpec, templates: &Templates) -> Result<Box<Self>, AdmissionError> {
        let source = Source::merge(spec, templates)?;
        let plan = Arc::new(Plan::compile(header, &source.spec, &source.templates, Purpose::Admission)?);
        Ok(Box::new(Self { plan, source, controls: Controls::default(), resume: None }))
    }
}

/// What the engine has decided.
///
/// Commit the shared entries and then the entries, in order, before acting on the rest or answering an agent.
#[derive(Debug, Default)]
pub struct Decisions {
    pub shared_entries: Vec<SharedEntry>,
    pub entries: Vec<(RunId, Entry)>,
    pub orders: Vec<(WorkerId, Order)>,
    /// Workflows to create. Each comes again after a restart, until it is answered with [`Input::Fired`].
    pub firings: Vec<Firing>,
    pub memo_requests: Vec<MemoRequest>,
    pub loads: Vec<Load>,
}

/// Values to read from the artifact store, because an expression looks into them. Answer with [`Input::Values`].
#[derive(Clone, Debug)]
pub struct Load {
    pub run: RunId,
    pub namespace: String,
    pub contents: Vec<Content>,
}

/// What has changed for users.
#[derive(Debug, Default)]
pub struct Changes {
    pub runs: Vec<(RunId, WorkflowStatus)>,
    pub workers: Vec<(WorkerKey, WorkerView)>,
    pub triggers: Vec<(TriggerId, TriggerView)>,
    pub notices: Vec<(RunHeader, Notice)>,
    pub measurements: Vec<Measurement>,
}
