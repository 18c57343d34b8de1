//! The compiled steps of one Workflow or template. A graph is the same whether it runs as a parent or as a child.

use std::{collections::BTreeMap, sync::Arc, time};

use limpet_crds::{Duration, FieldError, OnLimit, OnStateLoss, Sticky, WorkflowSpec};
use limpet_protocol::has_stored_value;
use serde_json::{Map, Value};

use super::{
    needs::Needs,
    params,
    step::{Context, Kind, StepPlan},
};
use crate::{
    expression::{CompileEnv, Scope, Steps, Text},
    history::{Arguments, StepId},
    purpose::Purpose,
};

const DEFAULT_STICKY_WAIT: time::Duration = time::Duration::from_secs(5);
const DEFAULT_STICKY_TTL: time::Duration = time::Duration::from_mins(5);

#[derive(Debug)]
pub struct Graph {
    /// The mode as written. A child that names none follows its parent, and one that says `none` does not.
    pub sticky: Option<Sticky>,
    pub timeout: Option<time::Duration>,
    pub sticky_wait: time::Duration,
    pub sticky_ttl: time::Duration,
    pub on_state_loss: Option<OnStateLoss>,
    /// Applies to the group that it leads. A child that joins its parent's group follows the parent.
    pub persists_workspace: bool,
    pub concurrency: Option<RunConcurrency>,
    /// The main steps and then the `finally` steps, indexed by [`StepId`].
    pub steps: Vec<StepPlan>,
    /// How many steps are main steps.
    pub main_count: usize,
    /// What a worker must offer to be bound to it: enough for each sticky step, its children's too.
    /// `None` if it has no sticky step.
    pub binding_needs: Option<Arc<Needs>>,
    /// What its spec asks for outside the steps.
    pub(super) own_needs: Needs,
    pub ids_by_name: BTreeMap<String, StepId>,
    /// The default params of a template.
    pub default_params: Map<String, Value>,
    params_schema: Option<Value>,
    sticky_key: Option<Text>,
}

/// The `concurrency` of a Workflow or template.
#[derive(Debug)]
pub struct RunConcurrency {
    key: Text,
    pub limit: u32,
    pub on_limit: OnLimit,
}

impl Graph {
    /// Compiles a spec. `known` has the values of a Workflow's params, which are not known for a template.
    /// `templates` names the plan's graphs after the first.
    pub(super) fn compile(
        spec: &WorkflowSpec,
        known: Option<Scope<'_>>,
        templates: &[&str],
        purpose: Purpose,
    ) -> Result<Self, FieldError> {
        let is_template = known.is_none();
        purpose.check(|| spec.validate())?;
        let dependencies = spec.dependencies()?;
        if is_template && let Some(schema) = &spec.params_schema {
            purpose.check(|| params::compile_schema(schema).map(drop))?;
        }
        let own_needs = Needs::read("spec", &spec.pool, &spec.affinity, &spec.resources)?;
        let names: Vec<&str> = spec.all_steps().map(|(_, step)| step.name.as_str()).collect();
        let without_child = spec.all_steps().map(|(_, step)| step).filter(|step| step.workflow.is_none());
        let artifacts: Vec<_> = without_child
            .map(|step| (step.name.as_str(), step.artifacts.keys().map(String::as_str).collect()))
            .collect();
        let of_run = CompileEnv {
            variables: vec!["params", "workflow"],
            known,
            all_steps: &names,
            ancestors: &[],
            artifacts: &artifacts,
            purpose,
        };

        let mut steps = Vec::with_capacity(names.len());
        for (index, ((path, step), depends_on)) in spec.all_steps().zip(&dependencies).enumerate() {
            let is_finally = index >= spec.steps.len();
            let before: Vec<usize> = if is_finally { (0..index).collect() } else { ancestors(index, &dependencies) };
            let ancestors: Vec<&str> = before.into_iter().map(|step| names[step]).collect();
            // A `finally` step reads the run's outcome in `${workflow}`, which is not known yet.
            let known = known.map(|scope| if is_finally { Scope { variables: &[], ..scope } } else { scope });
            let env = CompileEnv { ancestors: &ancestors, known, ..of_run.with(["steps"]) };
            let context = Context { path: &path, inherited: &own_needs, is_finally, templates };
            let depends_on = depends_on.iter().copied().map(StepId).collect();
            let mut step = StepPlan::compile(step, depends_on, &context, &env)?;
            // Thousands of plans may be live, so neighbouring steps with the same needs share them.
            if let (Kind::Work(work), Some(before)) = (&mut step.kind, steps.last().and_then(StepPlan::work))
                && work.needs == before.needs
            {
                work.needs = Arc::clone(&before.needs);
            }
            steps.push(step);
        }

        let concurrency = spec.concurrency.as_ref().map(|given| RunConcurrency::compile(given, &of_run));
        let sticky_key = spec.sticky_key.as_ref().map(|key| Text::compile("spec.stickyKey".into(), key, &of_run));
        Ok(Self {
            sticky: spec.sticky,
            timeout: purpose.time_limit("spec.timeout", &spec.timeout)?,
            sticky_wait: Duration::at("spec.stickyWait", &spec.sticky_wait)?.unwrap_or(DEFAULT_STICKY_WAIT),
            sticky_ttl: purpose.time_limit("spec.stickyTTL", &spec.sticky_ttl)?.unwrap_or(DEFAULT_STICKY_TTL),
            on_state_loss: spec.on_state_loss,
            persists_workspace: spec.persist_workspace == Some(true),
            concurrency: concurrency.transpose()?,
            main_count: spec.steps.len(),
            binding_needs: None,
            ids_by_name: names.iter().enumerate().map(|(index, name)| (name.to_string(), StepId(index))).collect(),
            default_params: if is_template { spec.params.clone() } else { Map::new() },
            params_schema: if is_template { spec.params_schema.clone() } else { None },
            sticky_key: sticky_key.transpose()?,
            own_needs,
            steps,
        })
    }

    /// Validates the params of a new frame, and evaluates the keys that depend on them. `stored` has the large values
    /// among them that the keys look into.
    pub fn arguments(
        &self,
        params: Map<String, Value>,
        workflow: &Value,
        stored: Option<&dyn Steps>,
    ) -> Result<Arguments, FieldError> {
        // The schema cannot judge a value by its reference.
        if self.params_schema.is_some() && !params.values().any(has_stored_value) {
            params::check(self.params_schema.as_ref(), &params)?;
        }
        let scope = Scope { params: Some(&params), steps: stored, variables: &[("workflow", workflow)] };
        let render = |key: Option<&Text>| key.map(|key| key.render_key(&scope).map(Arc::<str>::from)).transpose();
        Ok(Arguments {
            sticky_key: render(self.sticky_key.as_ref())?.filter(|key| !key.is_empty()),
            concurrency_key: render(self.concurrency.as_ref().map(|limit| &limit.key))?,
            params,
        })
    }

    /// Returns the keys that [`Self::arguments`] evaluates.
    pub fn keys(&self) -> impl Iterator<Item = &Text> {
        self.sticky_key.iter().chain(self.concurrency.as_ref().map(|limit| &limit.key))
    }

    pub(super) fn stores_files(&self) -> bool {
        let mut work = self.steps.iter().filter_map(StepPlan::work);
        self.persists_workspace || work.any(|work| work.artifact_names().next().is_some())
    }

    pub fn step(&self, id: StepId) -> &StepPlan {
        &self.steps[id.0]
    }

    pub fn step_ids(&self) -> impl Iterator<Item = StepId> + use<> {
        (0..self.steps.len()).map(StepId)
    }

    pub fn main_ids(&self) -> impl Iterator<Item = StepId> + use<> {
        (0..self.main_count).map(StepId)
    }

    pub fn finally_ids(&self) -> impl Iterator<Item = StepId> + use<> {
        (self.main_count..self.steps.len()).map(StepId)
    }

    pub fn is_finally(&self, id: StepId) -> bool {
        id.0 >= self.main_count
    }

    pub fn is_sticky(&self) -> bool {
        matches!(self.sticky, Some(Sticky::Soft | Sticky::Hard))
    }

    pub fn is_hard(&self) -> bool {
        self.sticky == Some(Sticky::Hard)
    }

    /// Returns whether the graph's steps are sticky when it runs as the child of `step`.
    pub fn is_sticky_as_child(&self, step: &StepPlan, is_parent_sticky: bool) -> bool {
        !step.opts_out && self.sticky != Some(Sticky::None) && (is_parent_sticky || self.is_sticky())
    }
}

impl RunConcurrency {
    fn compile(given: &limpet_crds::RunConcurrency, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let key = Text::compile("spec.concurrency.key".into(), &given.key, env)?;
        Ok(Self { key, limit: given.limit, on_limit: given.on_limit.unwrap_or_default() })
    }
}

/// Returns the positions of the steps that a step depends on, directly or not, the nearest first.
fn ancestors(step: usize, dependencies: &[Vec<usize>]) -> Vec<usize> {
    let mut is_found = vec![false; dependencies.len()];
    let mut found = vec![step];
    let mut visited = 0;
    while let Some(&step) = found.get(visited) {
        for &dependency in &dependencies[step] {
            if !is_found[dependency] {
                is_found[dependency] = true;
                found.push(dependency);
            }
        }
        visited += 1;
    }
    found.split_off(1)
}
