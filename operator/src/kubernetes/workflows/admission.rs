//! What to do with a Workflow that this operator sees for the first time.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::core::DynamicObject;
use limpet_crds::{
    Duration, FieldError, Phase, Reason, Timestamp, Workflow, WorkflowSpec, WorkflowStatus, WorkflowTemplate, labels,
    read,
};
use limpet_engine::{Controls, Legacy, Plan, Refusal, RunHeader, Submission, Templates, refusal};
use limpet_protocol::RunId;
use serde_json::Value;

use crate::{
    kubernetes::{api, leader::Shared},
    now,
};

/// Read loosely, so that a spec which is wrong can still be told so.
pub struct Candidate {
    pub id: RunId,
    pub metadata: ObjectMeta,
    pub controls: Controls,
    pub status: WorkflowStatus,
    spec: Value,
    /// Its own or its template's, for a run that ends before the engine has it.
    ttl: Option<Duration>,
}

pub enum Admission {
    Resume,
    Start(Box<Submission>),
    End(Box<WorkflowStatus>),
}

impl Candidate {
    pub fn read(DynamicObject { metadata, mut data, .. }: DynamicObject) -> Option<Self> {
        let ObjectMeta { name, namespace, uid, creation_timestamp, generation, resource_version, .. } = metadata;
        let mut take = |field| data.get_mut(field).map(Value::take).unwrap_or_default();
        let (spec, status) = (take("spec"), take("status"));
        let changeable =
            ["cancel", "paused", "approvals", "signals"].map(|field| Some((field, spec.get(field)?.clone())));
        let changeable = serde_json::from_value(changeable.into_iter().flatten().collect()).unwrap_or_default();
        let mut controls = Controls::new(&changeable, generation);
        // Someone else's finalizer can keep a deleted Workflow around.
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

    /// Creation times are whole seconds. Within one, the version orders Workflows that nobody has touched since.
    pub fn age(&self) -> (Timestamp, Option<u64>) {
        (self.created_at(), self.metadata.resource_version.as_ref().and_then(|version| version.parse().ok()))
    }

    /// Absent for a run that is new. `history` says whether the run's history could be read, if it has one.
    pub fn take_up(&self, history: Option<Result<(), String>>) -> Option<Admission> {
        let lost = match history {
            _ if self.status.is_finished() => return Some(Admission::End(Box::new(self.status.clone()))),
            Some(Ok(())) => return Some(Admission::Resume),
            Some(Err(damage)) => format!("the run's history cannot be read: {damage}"),
            // A status is written only after the history, so steps may have run. They must not run again.
            None if self.status.phase.is_some() => "NATS no longer has the run's history".into(),
            None => return None,
        };
        let mut steps = self.status.steps.clone();
        steps.iter_mut().filter(|step| !step.phase.is_final()).for_each(|step| step.phase = Phase::Cancelled);
        let WorkflowStatus { sticky, worker, node, progress, started_at, .. } = self.status.clone();
        let ending = self.ending(Reason::HistoryLost, &lost);
        Some(Admission::End(Box::new(WorkflowStatus { sticky, worker, node, progress, started_at, steps, ..ending })))
    }

    pub fn refuse(&self, Refusal { reason, error }: Refusal) -> Admission {
        Admission::End(Box::new(self.ending(reason, &error.to_string())))
    }

    fn ending(&self, reason: Reason, message: &str) -> WorkflowStatus {
        let expires_at = self.ttl.as_ref().and_then(|ttl| ttl.parse().ok()).map(|ttl| now() + ttl);
        WorkflowStatus { expires_at, ..refusal(reason, message, self.controls.generation, now()) }
    }

    /// Reads what the spec refers to from the API server, since a cache might miss an edit made a moment before.
    ///
    /// The outer error may pass, and the inner one will not.
    pub async fn compile(&mut self, shared: &Shared) -> anyhow::Result<Result<Admission, Refusal>> {
        let spec: WorkflowSpec = match read("spec", &self.spec) {
            Ok(spec) => spec,
            Err(error) => return Ok(Err(error.into())),
        };
        let mut templates = Templates::new();
        while let Some((_, name)) =
            Plan::missing_template(&spec, &templates).filter(|(_, name)| labels::is_object_name(name))
        {
            let api = api::beside::<WorkflowTemplate>(&shared.client, &self.metadata);
            let Some(template) = api::get(&api, &name).await? else { break };
            match template.spec.read() {
                Ok(template) => templates.insert(name, template),
                Err(error) => {
                    return Ok(Err(FieldError::new(format!("template {name}: {}", error.path), error.problem).into()));
                }
            };
        }
        let template = spec.template.as_ref().and_then(|name| templates.get(name));
        self.ttl = self.ttl.take().or_else(|| template?.ttl_after_finished.clone());
        let legacy = match &spec.resume_from {
            Some(name) => self.legacy_of(shared, name).await?.map(Some).map_err(|cause| {
                FieldError::new("spec.resumeFrom", format!("{name} cannot be resumed, because {cause}"))
            }),
            None => Ok(None),
        };
        let header = RunHeader {
            id: self.id.clone(),
            namespace: self.metadata.namespace.clone().unwrap_or_default(),
            name: self.metadata.name.clone().unwrap_or_default(),
            created_at: self.created_at(),
        };
        Ok(Submission::compile(header, spec, &templates).and_then(|mut submission| {
            submission.legacy = legacy?;
            Ok(Admission::Start(submission))
        }))
    }

    async fn legacy_of(&self, shared: &Shared, name: &str) -> anyhow::Result<Result<Legacy, String>> {
        let workflows = api::beside::<Workflow>(&shared.client, &self.metadata);
        let found = if labels::is_object_name(name) { api::get_metadata(&workflows, name).await? } else { None };
        let Some(id) = found.and_then(|it| it.uid?.parse().ok()) else {
            return Ok(Err("there is no such Workflow".into()));
        };
        Ok(shared.storage.history.of(&id).await?.and_then(|history| Legacy::of(&history)))
    }
}
