//! The steps of one Workflow or template. A graph does not know whether it runs as a parent or as a child.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time,
};

use limpet_crds::{Duration, FieldError, OnLimit, OnStateLoss, Sticky, WorkflowSpec};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Kind, Needs, Purpose, StepPlan, in_template, params, step::Context};
use crate::expression::{Scope, Sight, Text};

const DEFAULT_STICKY_WAIT: time::Duration = time::Duration::from_secs(5);
const DEFAULT_STICKY_TTL: time::Duration = time::Duration::from_mins(5);

#[derive(Debug)]
pub struct Graph {
    /// As written. For a child, `none` and nothing differ.
    pub sticky: Option<Sticky>,
    pub timeout: Option<time::Duration>,
    pub sticky_wait: time::Duration,
    pub sticky_ttl: time::Duration,
    pub on_state_loss: Option<OnStateLoss>,
    pub concurrency: Option<RunLimit>,
    /// The finally steps come last.
    pub steps: Vec<StepPlan>,
    /// How many steps are not finally steps.
    pub main: usize,
    /// What its own worker must offer: enough for each sticky step, its children's too. Absent if there is none.
    pub binding: Option<Arc<Needs>>,
    /// What its spec asks for, beside its steps.
    needs: Needs,
    pub positions: BTreeMap<String, usize>,
    pub defaults: Map<String, Value>,
    schema: Option<Value>,
    key: Option<Text>,
}

#[derive(Debug)]
pub struct RunLimit {
    key: Text,
    pub limit: u32,
    pub on_limit: OnLimit,
}

/// What one run of a graph starts with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arguments {
    pub params: Map<String, Value>,
    pub sticky_key: Option<Arc<str>>,
    pub concurrency_key: Option<Arc<str>>,
}

impl Graph {
    /// `templates` names the graphs after the first.
    pub(super) fn compile(
        spec: &WorkflowSpec,
        known: Option<Scope<'_>>,
        templates: &[&str],
        purpose: Purpose,
    ) -> Result<Self, FieldError> {
        purpose.check(|| spec.validate())?;
        let dependencies = spec.dependencies()?;
        if let Some(schema) = spec.params_schema.as_ref().filter(|_| known.is_none()) {
            purpose.check(|| params::check_schema(schema).map(drop))?;
        }
        let inherited = Needs::read("spec", &spec.pool, &spec.affinity, &spec.resources)?;
        let names: Vec<&str> = spec.all_steps().map(|(_, step)| step.name.as_str()).collect();
        let of_run = Sight { variables: vec!["params", "workflow"], known, all_steps: &names, ancestors: &[], purpose };

        let mut steps = Vec::with_capacity(names.len());
        for (index, ((path, step), depends_on)) in spec.all_steps().zip(&dependencies).enumerate() {
            let is_finally = index >= spec.steps.len();
            let before: Vec<usize> = if is_finally { (0..index).collect() } else { ancestors(index, &dependencies) };
            let ancestors: Vec<&str> = before.into_iter().map(|step| names[step]).collect();
            // The outcome that a finally step reads is not known yet.
            let known = known.map(|it| if is_finally { Scope { variables: &[], ..it } } else { it });
            let sight = Sight { ancestors: &ancestors, known, ..of_run.with(["steps"]) };
            let context = Context { path: &path, inherited: &inherited, is_finally, templates };
            let mut step = StepPlan::compile(step, depends_on.clone(), &context, &sight)?;
            // Neighbours mostly need the same, and thousands of plans may be live.
            if let (Kind::Work(work), Some(before)) = (&mut step.kind, steps.last().and_then(StepPlan::work))
                && work.needs == before.needs
            {
                work.needs = Arc::clone(&before.needs);
            }
            steps.push(step);
        }

        let concurrency = spec.concurrency.as_ref().map(|given| {
            let key = Text::compile("spec.concurrency.key".into(), &given.key, &of_run)?;
            Ok::<_, FieldError>(RunLimit { key, limit: given.limit, on_limit: given.on_limit.unwrap_or_default() })
        });
        let key = spec.sticky_key.as_ref().map(|key| Text::compile("spec.stickyKey".into(), key, &of_run));
        Ok(Self {
            sticky: spec.sticky,
            timeout: purpose.time_limit("spec.timeout", &spec.timeout)?,
            sticky_wait: Duration::at("spec.stickyWait", &spec.sticky_wait)?.unwrap_or(DEFAULT_STICKY_WAIT),
            sticky_ttl: purpose.time_limit("spec.stickyTTL", &spec.sticky_ttl)?.unwrap_or(DEFAULT_STICKY_TTL),
            on_state_loss: spec.on_state_loss,
            concurrency: concurrency.transpose()?,
            main: spec.steps.len(),
            binding: None,
            positions: names.iter().enumerate().map(|(index, name)| (name.to_string(), index)).collect(),
            defaults: if known.is_some() { Map::new() } else { spec.params.clone() },
            schema: spec.params_schema.clone().filter(|_| known.is_none()),
            key: key.transpose()?,
            needs: inherited,
            steps,
        })
    }

    pub fn arguments(&self, params: Map<String, Value>, workflow: &Value) -> Result<Arguments, FieldError> {
        params::check(self.schema.as_ref(), &params)?;
        let scope = Scope { params: Some(&params), steps: None, variables: &[("workflow", workflow)] };
        let render = |key: Option<&Text>| key.map(|key| key.render_key(&scope).map(Arc::<str>::from)).transpose();
        Ok(Arguments {
            sticky_key: render(self.key.as_ref())?.filter(|key| !key.is_empty()),
            concurrency_key: render(self.concurrency.as_ref().map(|limit| &limit.key))?,
            params,
        })
    }

    pub fn is_sticky(&self) -> bool {
        matches!(self.sticky, Some(Sticky::Soft | Sticky::Hard))
    }

    pub fn is_hard(&self) -> bool {
        self.sticky == Some(Sticky::Hard)
    }

    /// Whether, as the child of `step`, it follows a binding. `inside` is whether the parent does.
    pub fn sticks_under(&self, step: &StepPlan, inside: bool) -> bool {
        !step.opts_out && self.sticky != Some(Sticky::None) && (inside || self.is_sticky())
    }
}

/// Works out what each sticky graph asks of its worker.
pub(super) fn bind(graphs: &mut [Graph], templates: &[&str], purpose: Purpose) -> Result<(), FieldError> {
    let place = |graph: usize, error| match graph.checked_sub(1).and_then(|index| templates.get(index)) {
        Some(name) => in_template(name, error),
        None => error,
    };
    for home in 0..graphs.len() {
        let (mut needs, mut of_parents) = (None::<Needs>, Needs::default());
        let mut unvisited = vec![(home, graphs[home].is_sticky())];
        let mut seen = BTreeSet::from_iter(unvisited.clone());
        while let Some((graph, sticks)) = unvisited.pop() {
            for step in &graphs[graph].steps {
                match &step.kind {
                    Kind::Work(work) if sticks && !step.opts_out && graphs[home].is_sticky() => {
                        let both = needs.unwrap_or_default().and(&work.needs, &step.path);
                        needs = Some(both.map_err(|error| place(graph, error))?);
                    }
                    Kind::Child { graph: child, .. } => {
                        let is_unbounded = [graphs[0].timeout, graphs[*child].timeout, step.timeout] == [None; 3];
                        let child = (*child, graphs[*child].sticks_under(step, sticks));
                        if is_unbounded && child.1 && !graphs[0].is_sticky() && graphs[child.0].is_hard() {
                            let error =
                                FieldError::new(format!("{}.timeout", step.path), "a hard child needs a timeout");
                            purpose.check(|| Err(place(graph, error)))?;
                        }
                        if sticks && child.1 && graphs[home].is_sticky() {
                            of_parents = of_parents.and(&graphs[graph].needs, "spec").map_err(|it| place(graph, it))?;
                        }
                        unvisited.extend(seen.insert(child).then_some(child));
                    }
                    _ => {}
                }
            }
        }
        let needs = needs.map(|needs| needs.and(&of_parents, "spec")).transpose().map_err(|it| place(home, it))?;
        graphs[home].binding = needs.map(|needs| Arc::new(Needs { state: true, ..needs }));
    }
    Ok(())
}

fn ancestors(step: usize, dependencies: &[Vec<usize>]) -> Vec<usize> {
    let mut is_found = vec![false; dependencies.len()];
    let mut found = vec![step];
    let mut visited = 0;
    while let Some(&step) = found.get(visited) {
        found.extend(dependencies[step].iter().filter(|&&other| !std::mem::replace(&mut is_found[other], true)));
        visited += 1;
    }
    found.split_off(1)
}
