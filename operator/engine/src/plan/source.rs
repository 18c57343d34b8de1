//! Merges a Workflow's spec with its template, and collects the templates of its children.

use limpet_crds::{FieldError, Reason, WorkflowSpec};

use crate::history::Templates;

pub const MAX_TEMPLATES: usize = 16;

/// Why a Workflow cannot be run at all.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{error}")]
pub struct AdmissionError {
    pub reason: Reason,
    pub error: FieldError,
}

impl From<FieldError> for AdmissionError {
    fn from(error: FieldError) -> Self {
        Self { reason: Reason::InvalidSpec, error }
    }
}

/// A reference to a template that does not exist.
pub struct MissingTemplate {
    /// The path of the field that names it.
    pub path: String,
    pub name: String,
}

/// All that a plan is compiled from. History stores it, but a live run does not, since it is larger than the plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    /// The spec, already merged with its template.
    pub spec: Box<WorkflowSpec>,
    /// The templates of its children.
    pub templates: Templates,
}

impl Source {
    pub fn merge(spec: WorkflowSpec, templates: &Templates) -> Result<Self, AdmissionError> {
        if let Some(MissingTemplate { path, name }) = missing_template(&spec, templates) {
            let error = FieldError::new(path, format!("there is no WorkflowTemplate named {name:?}"));
            return Err(AdmissionError { reason: Reason::TemplateNotFound, error });
        }
        let mut spec = match spec.template.as_ref().and_then(|name| templates.get(name)) {
            Some(template) => spec.over(template)?,
            None => spec,
        };
        // These fields can change, so they reach the engine as `Controls`.
        spec.cancel = None;
        spec.paused = None;
        spec.approvals.clear();
        spec.signals.clear();

        let children = child_templates(&spec, templates).unwrap_or_default();
        let templates = children.into_iter().map(|(name, template)| (name.into(), template.clone())).collect();
        Ok(Self { spec: Box::new(spec), templates })
    }
}

/// Returns the first template that `spec` needs and `known` lacks.
pub fn missing_template(spec: &WorkflowSpec, known: &Templates) -> Option<MissingTemplate> {
    let Some(name) = &spec.template else { return child_templates(spec, known).err() };
    let Some(template) = known.get(name) else {
        return Some(MissingTemplate { path: "spec.template".into(), name: name.clone() });
    };
    let merged = spec.clone().over(template).ok();
    child_templates(merged.as_ref().unwrap_or(spec), known).err()
}

/// Adds the name of a template to the path of an error within it.
pub fn in_template(name: &str, error: FieldError) -> FieldError {
    FieldError::new(format!("template {name}: {}", error.path), error.problem)
}

/// Returns every template that the steps lead to, by name. It stops once there are too many.
fn child_templates<'a>(
    spec: &WorkflowSpec,
    known: &'a Templates,
) -> Result<Vec<(&'a str, &'a WorkflowSpec)>, MissingTemplate> {
    let mut unvisited: Vec<(String, String)> = spec.children().map(|(path, name)| (path, name.into())).collect();
    let mut found = Vec::new();
    while found.len() <= MAX_TEMPLATES
        && let Some((path, name)) = unvisited.pop()
    {
        let Some((name, template)) = known.get_key_value(&name) else { return Err(MissingTemplate { path, name }) };
        if found.iter().any(|(seen, _)| seen == name) {
            continue;
        }
        found.push((name.as_str(), template));
        for (path, child) in template.children() {
            unvisited.push((format!("template {name}: {path}"), child.into()));
        }
    }
    Ok(found)
}
