//! Validates manifests with the operator's own code, to find what the operator would reject.

use std::str::FromStr;

use limpet_crds::{
    Emission, EmissionSpec, FieldError, Step, Trigger, Worker, WorkerPool, WorkerPoolSpec, WorkerSpec, Workflow,
    WorkflowSpec, WorkflowTemplate, WorkflowTemplateSpec,
};
use limpet_engine::{ObjectHeader, Plan, Submission, Templates, TriggerPlan};
use limpet_protocol::InvalidId;

use super::Manifest;

/// Validates a manifest without a cluster. A template that is missing from `all` may exist in the cluster, so its
/// absence is not an error.
pub fn validate(manifest: &Manifest, all: &[Manifest]) -> anyhow::Result<()> {
    let checked = if manifest.is::<WorkerPool>() {
        manifest.spec::<WorkerPoolSpec>()?.settings().map(drop)
    } else if manifest.is::<WorkflowTemplate>() {
        manifest.spec::<WorkflowTemplateSpec>()?.read().and_then(|spec| Plan::check_template(&spec))
    } else if manifest.is::<Worker>() {
        manifest.spec::<WorkerSpec>()?.pool_spec.settings().map(drop)
    } else if manifest.is::<Trigger>() {
        TriggerPlan::compile(header(manifest)?, &manifest.spec()?).map(drop)
    } else if manifest.is::<Emission>() {
        let EmissionSpec { event, data } = manifest.spec()?;
        limpet_protocol::check_event(&event, &data.unwrap_or_default()).map_err(FieldError::at("spec"))
    } else if manifest.is::<Workflow>() {
        let spec: WorkflowSpec = manifest.spec()?;
        let mut templates = templates(manifest, all);
        while let Some((path, name)) = Plan::missing_template(&spec, &templates) {
            if path == "spec.template" {
                return if spec.steps.is_empty() {
                    Ok(())
                } else {
                    Plan::check_template(&spec).map_err(|error| manifest.error_at(error))
                };
            }
            templates.insert(name, placeholder_template()?);
        }
        return validate_workflow(manifest, spec, &templates);
    } else {
        Ok(())
    };
    checked.map_err(|error| manifest.error_at(error))
}

/// Validates a Workflow's spec by compiling it. `templates` must contain every template that it uses.
pub fn validate_workflow(manifest: &Manifest, spec: WorkflowSpec, templates: &Templates) -> anyhow::Result<()> {
    Submission::compile(header(manifest)?, spec, templates)
        .map(drop)
        .map_err(|rejection| manifest.error_at(rejection.error))
}

/// Returns the templates among `all` that could be in the manifest's namespace.
pub fn templates(manifest: &Manifest, all: &[Manifest]) -> Templates {
    let may_share_namespace = |other: &&Manifest| {
        other.metadata.namespace.as_ref().zip(manifest.metadata.namespace.as_ref()).is_none_or(|(a, b)| a == b)
    };
    all.iter().filter(may_share_namespace).filter_map(as_template).collect()
}

/// Returns the manifest's name and spec, if it is a WorkflowTemplate whose spec can be read.
pub fn as_template(manifest: &Manifest) -> Option<(String, WorkflowSpec)> {
    if !manifest.is::<WorkflowTemplate>() {
        return None;
    }
    let spec = manifest.spec::<WorkflowTemplateSpec>().ok()?;
    Some((manifest.metadata.name.clone()?, spec.read().ok()?))
}

/// Returns a minimal valid template, to use in place of one that is not in the files.
fn placeholder_template() -> serde_json::Result<WorkflowSpec> {
    let step: Step = serde_json::from_value(serde_json::json!({"name": "unknown", "sleep": "1s"}))?;
    Ok(WorkflowSpec { steps: vec![step], ..WorkflowSpec::default() })
}

/// Builds an object header for validation. Expressions are evaluated against it, so the fields that the API server
/// would fill in get values of a realistic shape.
fn header<Id: FromStr<Err = InvalidId>>(manifest: &Manifest) -> anyhow::Result<ObjectHeader<Id>> {
    let metadata = &manifest.metadata;
    let generated = || format!("{}xxxxx", metadata.generate_name.as_deref().unwrap_or_default());
    Ok(ObjectHeader {
        id: uuid::Uuid::nil().to_string().parse()?,
        namespace: metadata.namespace.clone().unwrap_or_else(|| "default".into()),
        name: metadata.name.clone().unwrap_or_else(generated),
        created_at: limpet_runtime::now(),
    })
}
