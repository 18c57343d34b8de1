//! A Workflow's spec, with its template and its children's, checked and compiled.

mod graph;
mod needs;
mod params;
mod purpose;
mod step;
mod work;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time,
};

use limpet_crds::{Duration, FieldError, Reason, Sticky, Timestamp, WorkflowSpec};
use limpet_protocol::{MAX_JSON_DEPTH, RunId, encode, json_depth};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::{
    graph::{Arguments, Graph},
    needs::{Amounts, Needs},
    purpose::Purpose,
    step::{Kind, Loop, StepPlan, Wait},
    work::{Rendered, Work},
};
use crate::expression::{Scope, Sight, Text};

const MAX_SPEC_BYTES: usize = 1 << 20;
pub const MAX_TEMPLATES: usize = 16;

/// WorkflowTemplates by name.
pub type Templates = BTreeMap<String, WorkflowSpec>;

/// Which Workflow a run belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunHeader {
    pub id: RunId,
    pub namespace: String,
    pub name: String,
    pub created_at: Timestamp,
}

/// Why a Workflow cannot be run at all.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{error}")]
pub struct Refusal {
    pub reason: Reason,
    pub error: FieldError,
}

impl From<FieldError> for Refusal {
    fn from(error: FieldError) -> Self {
        Self { reason: Reason::InvalidSpec, error }
    }
}

/// All that a plan is made from. History keeps it, and a live run does not: it is larger than the plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    /// Already merged with its template.
    pub spec: Box<WorkflowSpec>,
    /// Those of its children.
    pub templates: Templates,
}

#[derive(Debug)]
pub struct Plan {
    pub header: RunHeader,
    /// The run's own, and then one for each template of its children.
    pub(crate) graphs: Vec<Graph>,
    pub(crate) arguments: Arc<Arguments>,
    pub(crate) priority: i32,
    pub(crate) start_at: Option<Timestamp>,
    pub(crate) resume_from: Option<String>,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) ttl: Option<time::Duration>,
    /// The value of `${workflow}` while the run goes on.
    pub(crate) identity: Value,
}

/// A run has one plan for life.
impl PartialEq for Plan {
    fn eq(&self, other: &Self) -> bool {
        self.header == other.header
    }
}

impl Source {
    pub fn merge(spec: WorkflowSpec, templates: &Templates) -> Result<Self, Refusal> {
        if let Some((path, name)) = Plan::missing_template(&spec, templates) {
            let error = FieldError::new(path, format!("there is no WorkflowTemplate named {name:?}"));
            return Err(Refusal { reason: Reason::TemplateNotFound, error });
        }
        let template = spec.template.as_ref().and_then(|name| templates.get(name));
        let mut spec = Box::new(if let Some(template) = template { spec.over(template)? } else { spec });
        // These can change, and reach the engine as controls.
        (spec.cancel, spec.paused, spec.approvals, spec.signals) = Default::default();
        let children = children_of(&spec, templates).unwrap_or_default();
        Ok(Self { templates: children.into_iter().map(|(name, it)| (name.into(), it.clone())).collect(), spec })
    }
}

impl Plan {
    /// The first template that `spec` needs and `known` lacks, with the path of the field that names it.
    pub fn missing_template(spec: &WorkflowSpec, known: &Templates) -> Option<(String, String)> {
        let own = match &spec.template {
            Some(name) if !known.contains_key(name) => return Some(("spec.template".into(), name.clone())),
            Some(name) => spec.clone().over(known.get(name)?).ok(),
            None => None,
        };
        children_of(own.as_ref().unwrap_or(spec), known).err()
    }

    /// Checks a template by itself, where its params are not final.
    pub fn check_template(spec: &WorkflowSpec) -> Result<(), FieldError> {
        check_size(spec)?;
        Graph::compile(spec, None, &[], Purpose::Admission).map(drop)
    }

    /// `spec` and `templates` are the parts of a [`Source`].
    pub(crate) fn compile(
        header: RunHeader,
        spec: &WorkflowSpec,
        templates: &Templates,
        purpose: Purpose,
    ) -> Result<Self, FieldError> {
        purpose.check(|| check_run(spec, templates))?;

        let identity = json!({"name": header.name, "namespace": header.namespace, "uid": header.id, "phase": "Running", "reason": "", "message": ""});
        let known = Scope { params: Some(&spec.params), steps: None, variables: &[("workflow", &identity)] };
        let names: Vec<&str> = templates.keys().map(String::as_str).collect();
        let mut graphs = vec![Graph::compile(spec, Some(known), &names, purpose)?];
        for (name, template) in templates {
            let graph =
                purpose.check(|| check_size(template)).and_then(|()| Graph::compile(template, None, &names, purpose));
            graphs.push(graph.map_err(|error| in_template(name, error))?);
        }
        graph::bind(&mut graphs, &names, purpose)?;

        let sight = Sight { variables: vec!["params", "workflow"], purpose, ..Sight::default() };
        let key = spec.idempotency_key.as_ref().map(|key| Text::compile("spec.idempotencyKey".into(), key, &sight));
        let key = purpose.or_else(key.map(|key| key?.render_key(&known)).transpose(), |_| None)?;
        let without_keys = |_| Arguments { params: spec.params.clone(), sticky_key: None, concurrency_key: None };
        let arguments = purpose.or_else(graphs[0].arguments(spec.params.clone(), &identity), without_keys)?;
        Ok(Self {
            idempotency_key: key.filter(|key| !key.is_empty()),
            arguments: Arc::new(arguments),
            ttl: Duration::at("spec.ttlAfterFinished", &spec.ttl_after_finished)?,
            priority: spec.priority.unwrap_or(0),
            start_at: spec.start_at,
            resume_from: spec.resume_from.clone(),
            graphs,
            identity,
            header,
        })
    }

    /// Its timeout counts from here.
    pub(crate) fn starts_at(&self) -> Timestamp {
        self.header.created_at.max(self.start_at.unwrap_or_default())
    }

    /// Whether any of its steps, or its children's, waits for this event.
    pub(crate) fn awaits(&self, event: &str) -> bool {
        self.events().any(|name| name == event)
    }

    pub(crate) fn events(&self) -> impl Iterator<Item = &str> {
        self.graphs.iter().flat_map(|graph| &graph.steps).filter_map(StepPlan::event)
    }
}

fn in_template(name: &str, error: FieldError) -> FieldError {
    FieldError::new(format!("template {name}: {}", error.path), error.problem)
}

/// Every template that the steps lead to, or the path and name of one that is missing.
fn children_of<'a>(
    spec: &WorkflowSpec,
    known: &'a Templates,
) -> Result<Vec<(&'a str, &'a WorkflowSpec)>, (String, String)> {
    let mut unvisited: Vec<(String, String)> = spec.children().map(|(path, name)| (path, name.into())).collect();
    let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
    while let Some((path, name)) = unvisited.pop() {
        let (name, template) = known.get_key_value(&name).ok_or((path, name))?;
        if seen.insert(name) {
            found.push((name.as_str(), template));
            unvisited
                .extend(template.children().map(|(path, child)| (format!("template {name}: {path}"), child.into())));
        }
        // Enough to tell that there are too many.
        if found.len() > MAX_TEMPLATES {
            break;
        }
    }
    Ok(found)
}

fn check_run(spec: &WorkflowSpec, templates: &Templates) -> Result<(), FieldError> {
    if spec.sticky == Some(Sticky::Hard) && spec.timeout.is_none() {
        let problem = "a hard run needs a timeout, which bounds its wait for a lost node";
        return Err(FieldError::new("spec.timeout", problem));
    }
    if templates.len() > MAX_TEMPLATES {
        let problem = format!("its children use more than the limit of {MAX_TEMPLATES} templates");
        return Err(FieldError::new("spec", problem));
    }
    check_size(spec)?;
    // Before the expressions, whose errors would only be a symptom.
    params::check(spec.params_schema.as_ref(), &spec.params)
}

fn check_size(spec: &WorkflowSpec) -> Result<(), FieldError> {
    let stored = serde_json::to_value(spec).unwrap_or_default();
    let size = encode(&stored).len();
    if size > MAX_SPEC_BYTES {
        return Err(FieldError::new("spec", format!("is {size} bytes of JSON; the limit is {MAX_SPEC_BYTES}")));
    }
    if json_depth(&stored) > MAX_JSON_DEPTH {
        return Err(FieldError::new("spec", format!("is nested more than {MAX_JSON_DEPTH} levels deep")));
    }
    Ok(())
}
