//! Validates a Workflow's spec and compiles it, with its template and its children's, into a [`Plan`].

mod graph;
mod needs;
mod params;
mod sharing;
mod source;
mod step;
mod sticky;
mod work;

use std::{sync::Arc, time};

use limpet_crds::{Duration, FieldError, Sticky, Timestamp, WorkflowSpec};
use limpet_protocol::{MAX_JSON_DEPTH, encode, json_depth};
use serde_json::{Value, json};

pub use self::{
    graph::Graph,
    needs::{Amounts, Needs},
    sharing::SharedGraphs,
    source::{AdmissionError, Source},
    step::{Child, GraphId, Kind, Loop, StepPlan, Wait},
    work::Rendered,
};
use self::{
    sharing::GraphsKey,
    source::{MAX_TEMPLATES, in_template},
};
use crate::{
    expression::{CompileEnv, Scope, Text},
    history::{Arguments, RunHeader, Templates},
    purpose::Purpose,
};

const MAX_SPEC_BYTES: usize = 1 << 20;

/// The compiled form of a Workflow. It never changes during the run.
#[derive(Debug)]
pub struct Plan {
    pub header: RunHeader,
    /// The run's own graph, and then one for each template of its children. Indexed by [`GraphId`].
    graphs: Arc<[Graph]>,
    graphs_key: GraphsKey,
    pub(crate) arguments: Arc<Arguments>,
    pub(crate) priority: i32,
    /// It is empty for a run that has none.
    pub(crate) fairness_key: Arc<str>,
    pub(crate) fairness_weight: f64,
    pub(crate) start_at: Option<Timestamp>,
    pub(crate) resume_from: Option<String>,
    pub(crate) ignores_memos: bool,
    /// Whether it declares artifacts or saves a workspace.
    pub(crate) stores_files: bool,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) ttl: Option<time::Duration>,
}

/// A run has only one plan, so plans are equal if their runs are.
impl PartialEq for Plan {
    fn eq(&self, other: &Self) -> bool {
        self.header == other.header
    }
}

impl Plan {
    /// Returns the first template that `spec` needs and `known` lacks: the path of the field, and the name in it.
    pub fn missing_template(spec: &WorkflowSpec, known: &Templates) -> Option<(String, String)> {
        source::missing_template(spec, known).map(|missing| (missing.path, missing.name))
    }

    /// Validates a template by itself, when its params are not final.
    pub fn check_template(spec: &WorkflowSpec) -> Result<(), FieldError> {
        check_size(spec)?;
        Graph::compile(spec, None, &[], Purpose::Admission)?;
        Ok(())
    }

    /// Compiles the `spec` and `templates` of a [`Source`].
    pub(crate) fn compile(
        header: RunHeader,
        spec: &WorkflowSpec,
        templates: &Templates,
        purpose: Purpose,
    ) -> Result<Self, FieldError> {
        purpose.check(|| check_run(spec, templates))?;

        let workflow_variable = workflow_variable(&header);
        let known = Scope { params: Some(&spec.params), steps: None, variables: &[("workflow", &workflow_variable)] };
        let names: Vec<&str> = templates.keys().map(String::as_str).collect();
        let mut graphs = vec![Graph::compile(spec, Some(known), &names, purpose)?];
        for (name, template) in templates {
            let locate = |error| in_template(name, error);
            purpose.check(|| check_size(template)).map_err(locate)?;
            graphs.push(Graph::compile(template, None, &names, purpose).map_err(locate)?);
        }
        sticky::set_binding_needs(&mut graphs, &names, purpose)?;

        let key = |path, source| purpose.or_else(run_key(path, source, &known, purpose), |_| None);
        let idempotency_key = key("spec.idempotencyKey", &spec.idempotency_key)?;
        let fairness_key = key("spec.fairnessKey", &spec.fairness_key)?;
        let arguments = graphs[GraphId::ROOT.0].arguments(spec.params.clone(), &workflow_variable, None);
        let without_keys = |_| Arguments { params: spec.params.clone(), sticky_key: None, concurrency_key: None };
        Ok(Self {
            arguments: Arc::new(purpose.or_else(arguments, without_keys)?),
            ttl: Duration::at("spec.ttlAfterFinished", &spec.ttl_after_finished)?,
            priority: spec.priority.unwrap_or(0),
            fairness_key: fairness_key.map(Arc::from).unwrap_or_default(),
            fairness_weight: spec.fairness_weight.unwrap_or(1.0),
            start_at: spec.start_at,
            resume_from: spec.resume_from.clone(),
            ignores_memos: spec.ignore_memos == Some(true),
            stores_files: graphs.iter().any(Graph::stores_files),
            idempotency_key,
            graphs: graphs.into(),
            graphs_key: GraphsKey::of(spec, templates),
            header,
        })
    }

    /// Returns the graph of the Workflow's own steps.
    pub(crate) fn root(&self) -> &Graph {
        self.graph(GraphId::ROOT)
    }

    pub(crate) fn graph(&self, id: GraphId) -> &Graph {
        &self.graphs[id.0]
    }

    /// Returns the graphs of the templates that the run's children use.
    pub(crate) fn child_graphs(&self) -> impl Iterator<Item = &Graph> {
        self.graphs.iter().skip(1)
    }

    /// Returns the earliest time at which the run may start. Its timeout counts from here.
    pub(crate) fn starts_at(&self) -> Timestamp {
        self.header.created_at.max(self.start_at.unwrap_or_default())
    }

    /// Returns the names of the external events that its steps, or its children's, wait for.
    pub(crate) fn event_names(&self) -> impl Iterator<Item = &str> {
        self.graphs.iter().flat_map(|graph| &graph.steps).filter_map(StepPlan::event_name)
    }
}

/// Returns the value of `${workflow}` until the run's outcome is decided.
pub(crate) fn workflow_variable(header: &RunHeader) -> Value {
    json!({
        "name": header.name,
        "namespace": header.namespace,
        "uid": header.id,
        "phase": "Running",
        "reason": "",
        "message": "",
    })
}

/// Evaluates a key that belongs to the whole run. An empty key is no key.
fn run_key(
    path: &str,
    source: &Option<String>,
    scope: &Scope<'_>,
    purpose: Purpose,
) -> Result<Option<String>, FieldError> {
    let Some(source) = source else { return Ok(None) };
    let env = CompileEnv { variables: vec!["params", "workflow"], purpose, ..CompileEnv::default() };
    let key = Text::compile(path.into(), source, &env)?.render_key(scope)?;
    Ok(if key.is_empty() { None } else { Some(key) })
}

fn check_run(spec: &WorkflowSpec, templates: &Templates) -> Result<(), FieldError> {
    if spec.sticky == Some(Sticky::Hard) && spec.timeout.is_none() {
        let problem = "a hard run needs a timeout, which bounds its wait for a lost node";
        return Err(FieldError::new("spec.timeout", problem));
    }
    if spec.persist_workspace == Some(true) && spec.sticky.unwrap_or_default() == Sticky::None {
        let problem = "needs sticky: soft or hard, since only a sticky run has a workspace that outlasts a step";
        return Err(FieldError::new("spec.persistWorkspace", problem));
    }
    if templates.len() > MAX_TEMPLATES {
        let problem = format!("its children use more than the limit of {MAX_TEMPLATES} templates");
        return Err(FieldError::new("spec", problem));
    }
    check_size(spec)?;
    // The params are checked before the expressions, whose errors would only be a symptom.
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
