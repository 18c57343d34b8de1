//! The WorkflowTemplate custom resource, and how a Workflow's spec is merged with its template.

use kube::CustomResource;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{FieldError, StepKind, WorkflowSpec, read};

/// The fields that control a single run, which a template cannot have.
pub(crate) const RUN_FIELDS: [&str; 8] =
    ["template", "startAt", "resumeFrom", "ignoreMemos", "cancel", "paused", "approvals", "signals"];

/// The unparsed spec of a WorkflowTemplate. Its schema is the Workflow's, without `RUN_FIELDS`.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "WorkflowTemplate",
    namespaced,
    shortname = "lwt",
    category = "limpet",
    schema = "disabled",
    printcolumn(name = "Sticky", type_ = "string", json_path = ".spec.sticky"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(transparent)]
pub struct WorkflowTemplateSpec(pub Value);

impl WorkflowTemplateSpec {
    /// Parses the template as a Workflow's spec, and rejects the fields that control a single run.
    pub fn read(&self) -> Result<WorkflowSpec, FieldError> {
        match RUN_FIELDS.iter().find(|field| self.0.get(field).is_some()) {
            Some(field) => Err(FieldError::new(format!("spec.{field}"), "belongs to a Workflow, not to a template")),
            None => read("spec", &self.0),
        }
    }
}

impl WorkflowSpec {
    /// Merges this spec over its template's spec. Params are merged by name, and every other field is replaced whole.
    pub fn over(mut self, template: &Self) -> Result<Self, FieldError> {
        let overrides = std::mem::replace(&mut self.params, template.params.clone());
        self.params.extend(overrides);
        let fields = |spec: &Self| match serde_json::to_value(spec) {
            Ok(Value::Object(fields)) => fields,
            _ => Default::default(),
        };
        read("spec", &fields(template).into_iter().chain(fields(&self)).collect())
    }

    /// Returns the path and value of each field that names a template to run as a child workflow.
    pub fn children(&self) -> impl Iterator<Item = (String, &str)> {
        self.all_steps().filter_map(|(path, step)| match step.kind().ok()? {
            StepKind::Workflow(child) => Some((format!("{path}.workflow.template"), child.template.as_str())),
            StepKind::Command(_)
            | StepKind::Script(_)
            | StepKind::Task(_)
            | StepKind::Http(_)
            | StepKind::Sleep(_)
            | StepKind::WaitFor(_)
            | StepKind::Approval(_) => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(yaml: &str) -> WorkflowSpec {
        read("spec", &serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    #[test]
    fn a_run_merges_params_and_replaces_the_rest() {
        let template = spec("{sticky: hard, timeout: 1h, affinity: {a: b}, params: {x: 1, z: {k: 1}}}");
        let run = spec("{sticky: none, affinity: {c: d}, params: {z: {m: 2}}}");
        let merged = spec("{sticky: none, timeout: 1h, affinity: {c: d}, params: {x: 1, z: {m: 2}}}");
        assert_eq!(run.over(&template), Ok(merged));
    }
}
