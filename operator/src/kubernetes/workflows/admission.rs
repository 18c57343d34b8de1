//! Decides whether to resume, start or fail a Workflow that this leader sees for the first time.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::core::DynamicObject;
use limpet_crds::{
    Duration, FieldError, Phase, Reason, Timestamp, Workflow, WorkflowSpec, WorkflowStatus, WorkflowTemplate, labels,
    read,
};
use limpet_engine::{AdmissionError, Controls, Plan, ResumeState, RunHeader, Submission, Templates, failed_status};
use limpet_protocol::RunId;
use limpet_runtime::{ReadError, RecoveryError};
use serde_json::Value;

use crate::{
    kubernetes::{api, shared::Shared},
    now,
};

/// A Workflow as the watch returned it. Its spec is kept as untyped JSON, so that an invalid one can still be reported
/// in the status.
pub struct Candidate {
    pub id: RunId,
    pub metadata: ObjectMeta,
    pub controls: Controls,
    pub status: WorkflowStatus,
    spec: Value,
    /// The `ttlAfterFinished` of the Workflow or its template, for a run that ends before it reaches the engine.
    ttl: Option<Duration>,
}

/// The decision on a Workflow.
pub enum Admission {
    /// The run was recovered from its history, and continues.
    Resume,
    /// The run is new, and is submitted to the engine.
    Start(Box<Submission>),
    /// The run gets this final status without reaching the engine.
    End(Box<WorkflowStatus>),
}

/// Why a Workflow was not compiled.
pub enum CompileError {
    /// The Workflow is at fault, and fails.
    Rejected(AdmissionError),
    /// The API server or NATS did not answer, so compiling is retried.
    Unavailable(anyhow::Error),
}

impl From<FieldError> for CompileError {
    fn from(error: FieldError) -> Self {
        Self::Rejected(error.into())
    }
}

impl From<kube::Error> for CompileError {
    fn from(error: kube::Error) -> Self {
        Self::Unavailable(error.into())
    }
}

impl Candidate {
    /// Parses a watched object. Returns `None` if it has no valid UID.
    pub fn parse(DynamicObject { metadata, mut data, .. }: DynamicObject) -> Option<Self> {
        let ObjectMeta { name, namespace, uid, creation_timestamp, generation, resource_version, .. } = metadata;
        let mut take = |field| data.get_mut(field).map(Value::take).unwrap_or_default();
        let spec = take("spec");
        let status = take("status");
        let mutable_fields =
            ["cancel", "paused", "approvals", "signals"].map(|field| Some((field, spec.get(field)?.clone())));
        let mutable_fields = serde_json::from_value(mutable_fields.into_iter().flatten().collect()).unwrap_or_default();
        let mut controls = Controls::new(&mutable_fields, generation);
        // A deleted Workflow is cancelled even if another controller's finalizer keeps the object around.
        controls.cancel |= metadata.deletion_timestamp.is_some();
        Some(Self {
            id: uid.as_ref()?.parse().ok()?,
            controls,
            ttl: spec["ttlAfterFinished"].as_str().map(|text| Duration(text.into())),
            metadata: ObjectMeta {
                name,
                namespace,
                uid,
                creation_timestamp,
                generation,
                resource_version,
                ..Default::default()
            },
            status: serde_json::from_value(status).unwrap_or_default(),
            spec,
        })
    }

    fn created_at(&self) -> Timestamp {
        self.metadata.creation_timestamp.as_ref().map_or_else(now, |time| time.0.into())
    }

    /// Returns a key that sorts Workflows from oldest to newest.
    ///
    /// Creation times are whole seconds. Within one second, the resource version orders the Workflows that have not
    /// been modified since.
    pub fn creation_order(&self) -> (Timestamp, Option<u64>) {
        (self.created_at(), self.metadata.resource_version.as_ref().and_then(|version| version.parse().ok()))
    }

    /// Decides on a run that has already started or finished, and returns `None` for a new one. `history` says whether
    /// the run's history could be read, if it has one.
    pub fn admit_existing(&self, history: Option<Result<(), RecoveryError>>) -> Option<Admission> {
        if self.status.is_finished() {
            return Some(Admission::End(Box::new(self.status.clone())));
        }
        let lost = match history {
            Some(Ok(())) => return Some(Admission::Resume),
            Some(Err(damage)) => format!("the run's history cannot be read: {damage}"),
            // A status is written only after the history, so steps may have run. They must not run again.
            None if self.status.phase.is_some() => "NATS no longer has the run's history".into(),
            None => return None,
        };
        let mut steps = self.status.steps.clone();
        for step in steps.iter_mut().filter(|step| !step.phase.is_final()) {
            step.phase = Phase::Cancelled;
        }
        let WorkflowStatus { sticky, worker, node, progress, started_at, .. } = self.status.clone();
        let failed = self.failed_status(Reason::HistoryLost, &lost);
        Some(Admission::End(Box::new(WorkflowStatus { sticky, worker, node, progress, started_at, steps, ..failed })))
    }

    /// Returns the decision that fails the Workflow without starting it.
    pub fn reject(&self, AdmissionError { reason, error }: AdmissionError) -> Admission {
        Admission::End(Box::new(self.failed_status(reason, &error.to_string())))
    }

    /// Returns the final status of a run that fails outside the engine.
    fn failed_status(&self, reason: Reason, message: &str) -> WorkflowStatus {
        let expires_at = self.ttl.as_ref().and_then(|ttl| ttl.parse().ok()).map(|ttl| now() + ttl);
        WorkflowStatus { expires_at, ..failed_status(reason, message, self.controls.generation, now()) }
    }

    /// Compiles the spec into a submission.
    ///
    /// The objects that the spec refers to are read from the API server, since a cache might miss a very recent edit.
    pub async fn compile(&mut self, shared: &Shared) -> Result<Box<Submission>, CompileError> {
        let spec: WorkflowSpec = read("spec", &self.spec)?;
        let templates = self.fetch_templates(shared, &spec).await?;
        if self.ttl.is_none()
            && let Some(template) = spec.template.as_ref().and_then(|name| templates.get(name))
        {
            self.ttl = template.ttl_after_finished.clone();
        }
        let header = RunHeader {
            id: self.id.clone(),
            namespace: self.metadata.namespace.clone().unwrap_or_default(),
            name: self.metadata.name.clone().unwrap_or_default(),
            created_at: self.created_at(),
        };
        let resume_from = spec.resume_from.clone();
        let mut submission = Submission::compile(header, spec, &templates).map_err(CompileError::Rejected)?;
        if let Some(name) = resume_from {
            submission.resume = Some(self.resume_state_of(shared, &name).await?);
        }
        Ok(submission)
    }

    /// Reads the templates that the spec needs, directly or through other templates. Stops at one that is missing.
    async fn fetch_templates(&self, shared: &Shared, spec: &WorkflowSpec) -> Result<Templates, CompileError> {
        let api = api::in_namespace_of::<WorkflowTemplate>(&shared.client, &self.metadata);
        let mut templates = Templates::new();
        while let Some((_, name)) = Plan::missing_template(spec, &templates)
            && labels::is_object_name(&name)
        {
            let Some(template) = api::get(&api, &name).await? else { break };
            let in_template =
                |error: FieldError| FieldError::new(format!("template {name}: {}", error.path), error.problem);
            let template = template.spec.read().map_err(in_template)?;
            templates.insert(name, template);
        }
        Ok(templates)
    }

    /// Reads the resume state from the history of the Workflow called `name`.
    async fn resume_state_of(&self, shared: &Shared, name: &str) -> Result<ResumeState, CompileError> {
        let workflows = api::in_namespace_of::<Workflow>(&shared.client, &self.metadata);
        let found = if labels::is_object_name(name) { api::get_metadata(&workflows, name).await? } else { None };
        let Some(id) = found.and_then(|metadata| metadata.uid?.parse().ok()) else {
            return Err(cannot_resume(name, "there is no such Workflow"));
        };
        match shared.storage.history.read_run(&id).await {
            Ok(history) => ResumeState::of(&history).map_err(|error| cannot_resume(name, error)),
            Err(ReadError::Unavailable(error)) => Err(CompileError::Unavailable(error)),
            Err(error @ (ReadError::Missing | ReadError::Damaged(_))) => Err(cannot_resume(name, error)),
        }
    }
}

fn cannot_resume(name: &str, cause: impl std::fmt::Display) -> CompileError {
    FieldError::new("spec.resumeFrom", format!("{name} cannot be resumed, because {cause}")).into()
}
