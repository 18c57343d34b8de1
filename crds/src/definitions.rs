//! Builds the CustomResourceDefinitions, including the parts that the derive macro cannot express.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON, JSONSchemaProps, JSONSchemaPropsOrArray, JSONSchemaPropsOrBool, ValidationRule,
};
use kube::{CustomResourceExt, ResourceExt};
use serde_json::json;

use crate::{Emission, Trigger, Worker, WorkerPool, Workflow, WorkflowTemplate, template::RUN_FIELDS};

/// Returns the CustomResourceDefinitions of all Limpet resources.
pub fn definitions() -> [CustomResourceDefinition; 6] {
    [
        post_process(WorkerPool::crd(), None),
        post_process(Workflow::crd(), Some(&["cancel", "paused", "approvals", "signals"])),
        post_process(Worker::crd(), Some(&["drain"])),
        post_process(template_definition(), None),
        post_process(Trigger::crd(), None),
        post_process(Emission::crd(), None),
    ]
}

/// Returns the names of the fields that are valid at `path` in an object of this kind. Inside a pod template, the
/// result has the field names from every level of a pod.
pub fn field_names(kind: &str, path: &str) -> Vec<String> {
    let mut schema = root_schema(kind).unwrap_or_default();
    for part in path.split('.').filter(|part| !part.is_empty()) {
        let name = part.split('[').next().unwrap_or_default();
        let field = &schema["properties"][name];
        schema = field.get("items").unwrap_or(field).clone();
    }
    let mut objects = vec![schema];
    if kind == "WorkerPool" && path.starts_with("spec.template") {
        let pod = schemars::schema_for!(k8s_openapi::api::core::v1::PodTemplateSpec).to_value();
        if let Some(nested_types) = pod["$defs"].as_object() {
            objects.extend(nested_types.values().cloned());
        }
        objects.push(pod);
    }
    objects
        .iter()
        .filter_map(|object| object["properties"].as_object())
        .flat_map(|fields| fields.keys().cloned())
        .collect()
}

/// Returns the OpenAPI schema of a kind, as JSON.
fn root_schema(kind: &str) -> Option<serde_json::Value> {
    let crd = definitions().into_iter().find(|crd| crd.spec.names.kind == kind)?;
    let version = crd.spec.versions.into_iter().next()?;
    serde_json::to_value(version.schema?.open_api_v3_schema?).ok()
}

/// Builds the WorkflowTemplate definition from the Workflow's schema.
fn template_definition() -> CustomResourceDefinition {
    let mut crd = WorkflowTemplate::crd();
    for (version, workflow) in crd.spec.versions.iter_mut().zip(Workflow::crd().spec.versions) {
        version.schema = workflow.schema;
        let Some(root) = version.schema.as_mut().and_then(|it| it.open_api_v3_schema.as_mut()) else { continue };
        root.title = Some("WorkflowTemplate".into());
        root.description =
            Some("A WorkflowTemplate is a reusable spec that Workflows, Triggers and workflow steps can run.".into());
        let fields = root.properties.get_or_insert_default();
        fields.remove("status");
        if let Some(spec) = fields.get_mut("spec") {
            spec.description = Some(
                "A Workflow's spec without the fields that control a single run. Edits do not affect live runs.".into(),
            );
            // These rules do not apply to a template, because the Workflow may supply the fields that they require.
            spec.x_kubernetes_validations = None;
            spec.properties.get_or_insert_default().retain(|name, _| !RUN_FIELDS.contains(&name.as_str()));
        }
    }
    crd
}

/// Completes a derived definition. If `mutable` is given, all other fields of the spec become immutable.
fn post_process(mut crd: CustomResourceDefinition, mutable: Option<&[&str]>) -> CustomResourceDefinition {
    // Deleting a definition would delete every object of its kind.
    crd.annotations_mut().insert("helm.sh/resource-policy".into(), "keep".into());
    let roots = crd.spec.versions.iter_mut().filter_map(|version| version.schema.as_mut()?.open_api_v3_schema.as_mut());
    for root in roots {
        normalize(root);
        let Some(fields) = &mut root.properties else { continue };
        if let Some(status) = fields.get_mut("status") {
            // Without this default, kstatus would treat an object that has no status yet as healthy.
            status.default = Some(JSON(json!({"observedGeneration": -1})));
        }
        if let (Some(spec), Some(mutable)) = (fields.get_mut("spec"), mutable) {
            add_immutability_rules(spec, mutable);
        }
    }
    crd
}

/// Adds CEL rules that make every field outside `mutable` immutable, and `approvals` and `signals` append-only.
fn add_immutability_rules(spec: &mut JSONSchemaProps, mutable: &[&str]) {
    let mut rules = Vec::new();
    for (name, _) in spec.properties.iter().flatten() {
        if !mutable.contains(&name.as_str()) {
            rules.push(immutable_rule(name, mutable));
        }
    }
    for name in ["approvals", "signals"] {
        if mutable.contains(&name) {
            rules.push(append_only_rule(name));
        }
    }
    spec.x_kubernetes_validations.get_or_insert_default().extend(rules);
}

/// Returns a rule that rejects any change to the field `name`. Its message lists the `mutable` fields.
fn immutable_rule(name: &str, mutable: &[&str]) -> ValidationRule {
    ValidationRule {
        rule: format!(
            "has(self.{name}) == has(oldSelf.{name}) && (!has(self.{name}) || self.{name} == oldSelf.{name})"
        ),
        message: Some(format!("only {} can be changed", mutable.join(", "))),
        field_path: Some(format!(".{name}")),
        ..ValidationRule::default()
    }
}

/// Returns a rule that allows entries to be added to the map `name`, but not changed or removed.
fn append_only_rule(name: &str) -> ValidationRule {
    ValidationRule {
        rule: format!(
            "!has(oldSelf.{name}) || (has(self.{name}) && \
             oldSelf.{name}.all(key, key in self.{name} && self.{name}[key] == oldSelf.{name}[key]))"
        ),
        message: Some("entries can be added, but not changed or removed".into()),
        field_path: Some(format!(".{name}")),
        ..ValidationRule::default()
    }
}

/// Recursively removes the artefacts that Rust's types and doc comments leave in a schema.
fn normalize(schema: &mut JSONSchemaProps) {
    if let Some(description) = &mut schema.description {
        *description = description.replace('\n', " ");
    }
    // The API server warns about this format.
    if schema.format.as_deref() == Some("uint32") {
        schema.format = Some("int32".into());
    }
    // Without `nullable`, the server drops a field that was left empty, so `has()` means that it has a value.
    schema.nullable = None;
    if let Some(values) = &mut schema.enum_ {
        values.retain(|value| !value.0.is_null());
    }
    if let Some(fields) = &mut schema.properties {
        for field in fields.values_mut() {
            normalize(field);
        }
    }
    if let Some(JSONSchemaPropsOrBool::Schema(value)) = &mut schema.additional_properties {
        normalize(value);
    }
    if let Some(JSONSchemaPropsOrArray::Schema(item)) = &mut schema.items {
        normalize(item);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walk(path: &str, schema: &JSONSchemaProps, visit: &mut impl FnMut(&str, &JSONSchemaProps)) {
        for (name, field) in schema.properties.iter().flatten() {
            visit(&format!("{path}.{name}"), field);
            walk(&format!("{path}.{name}"), field, visit);
        }
        if let Some(JSONSchemaPropsOrArray::Schema(item)) = &schema.items {
            walk(path, item, visit);
        }
    }

    #[test]
    fn every_field_is_explained_and_no_workflow_field_has_a_default() {
        for crd in definitions() {
            let root = crd.spec.versions[0].schema.as_ref().unwrap().open_api_v3_schema.as_ref().unwrap();
            walk(&crd.spec.names.kind, root, &mut |path, field| {
                assert!(field.description.is_some(), "{path} has no description");
                assert!(!path.starts_with("Workflow.spec") || field.default.is_none(), "{path} has a default");
            });
        }
    }
}
