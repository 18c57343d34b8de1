//! One compiled step: what it does, how often, and under which limits.

use std::time;

use limpet_crds::{Duration, FieldError, Step, StepKind, Sticky, WaitFor};
use limpet_protocol::check_event_name;
use serde_json::Value;

use super::{
    needs::Needs,
    work::{ActionPlan, Memoize, Work},
};
use crate::{
    expression::{CompileEnv, Condition, Depth, Scope, Template, Text, Unloaded},
    history::StepId,
};

const DEFAULT_BACKOFF: time::Duration = time::Duration::from_secs(1);
const MAX_BACKOFF: time::Duration = time::Duration::from_mins(5);
const DEFAULT_FINALLY_TIMEOUT: time::Duration = time::Duration::from_mins(5);
const DEFAULT_PARALLELISM: u32 = 256;

/// The position of a graph in its plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GraphId(pub(super) usize);

impl GraphId {
    /// The graph of the Workflow's own steps.
    pub const ROOT: Self = Self(0);
}

#[derive(Debug)]
pub struct StepPlan {
    pub name: String,
    /// Where it was written, as in `spec.steps[2]`.
    pub path: String,
    pub depends_on: Vec<StepId>,
    pub kind: Kind,
    pub when: Option<Condition>,
    pub looping: Loop,
    /// Whether it says `sticky: none`.
    pub opts_out: bool,
    pub replay: bool,
    pub continue_on_error: bool,
    pub timeout: Option<time::Duration>,
    pub retry_limit: u32,
    backoff: time::Duration,
    pub concurrency: Option<Concurrency>,
    pub rate_limit: Option<RateLimit>,
}

/// The compiled form of a [`StepKind`], grouped by how the engine runs it.
#[derive(Debug)]
pub enum Kind {
    /// Runs on a worker.
    Work(Work),
    /// Waits in the engine, and holds no slot.
    Wait(Wait),
    /// Runs a template as a new frame.
    Child(Child),
}

#[derive(Debug)]
pub enum Wait {
    Sleep(time::Duration),
    Event {
        name: String,
        condition: Option<Condition>,
    },
    Signal(String),
    /// Holds the question for the approver, if there is one.
    Approval(Option<Text>),
}

#[derive(Debug)]
pub struct Child {
    pub template: String,
    pub graph: GraphId,
    pub params: Template,
}

#[derive(Debug)]
pub enum Loop {
    Once,
    ForEach { items: Template, parallelism: u32 },
    Repeat { until: Condition, limit: u32, delay: time::Duration },
}

/// At most `limit` steps with the same key run at once.
#[derive(Debug)]
pub struct Concurrency {
    pub key: Text,
    pub limit: u32,
}

/// At most `limit` steps with the same key start within `per`.
#[derive(Debug)]
pub struct RateLimit {
    pub key: Text,
    pub limit: u32,
    pub per: time::Duration,
}

/// What a step needs to know of the graph around it.
pub(super) struct Context<'a> {
    pub path: &'a str,
    /// What the spec asks for outside the steps.
    pub inherited: &'a Needs,
    pub is_finally: bool,
    /// The names of the plan's graphs after the first.
    pub templates: &'a [&'a str],
}

impl Context<'_> {
    /// Returns the path of one of the step's fields.
    fn field(&self, name: &str) -> String {
        format!("{}.{name}", self.path)
    }
}

impl StepPlan {
    pub(super) fn compile(
        step: &Step,
        depends_on: Vec<StepId>,
        context: &Context<'_>,
        env: &CompileEnv<'_>,
    ) -> Result<Self, FieldError> {
        let kind = step.kind().map_err(FieldError::at(context.path))?;
        let when = step.when.as_ref().map(|when| {
            let text = when.as_str().map_or_else(|| when.to_string(), Into::into);
            Condition::compile(context.field("when"), &text, &env.with(step.for_each.is_some().then_some("item")))
        });
        // A step that may be skipped may read a param that is missing.
        let of_step = CompileEnv { known: if when.is_some() { None } else { env.known }, ..env.clone() };
        let of_unit = of_step.with(loop_variables(step));

        let timeout = timeout(step, kind, context, &of_unit)?;
        let backoff = step.retry.as_ref().and_then(|retry| retry.backoff.clone());
        Ok(Self {
            name: step.name.clone(),
            path: context.path.into(),
            depends_on,
            when: when.transpose()?,
            looping: Loop::compile(step, context, &of_step, &of_unit)?,
            kind: Kind::compile(step, kind, context, &of_unit)?,
            opts_out: step.sticky == Some(Sticky::None),
            replay: step.replay == Some(true),
            continue_on_error: step.continue_on_error == Some(true),
            timeout,
            retry_limit: step.retry.as_ref().map_or(0, |retry| retry.limit),
            backoff: Duration::at(&context.field("retry.backoff"), &backoff)?.unwrap_or(DEFAULT_BACKOFF),
            concurrency: Concurrency::compile(step, context, &of_unit)?,
            rate_limit: RateLimit::compile(step, context, &of_unit)?,
        })
    }

    /// Returns what the step sends to a worker, if it runs on one.
    pub fn work(&self) -> Option<&Work> {
        match &self.kind {
            Kind::Work(work) => Some(work),
            Kind::Wait(_) | Kind::Child(_) => None,
        }
    }

    /// Returns what the step waits for, if it is a wait.
    pub fn wait(&self) -> Option<&Wait> {
        match &self.kind {
            Kind::Wait(wait) => Some(wait),
            Kind::Work(_) | Kind::Child(_) => None,
        }
    }

    /// Returns the template that the step runs, if it is a `workflow` step.
    pub fn child(&self) -> Option<&Child> {
        match &self.kind {
            Kind::Child(child) => Some(child),
            Kind::Work(_) | Kind::Wait(_) => None,
        }
    }

    /// Returns the name of the external event that the step waits for, if any.
    pub fn event_name(&self) -> Option<&str> {
        match self.wait()? {
            Wait::Event { name, .. } => Some(name),
            Wait::Sleep(_) | Wait::Signal(_) | Wait::Approval(_) => None,
        }
    }

    /// Returns the step's `memoize`, if it has one.
    pub fn memoize(&self) -> Option<&Memoize> {
        self.work()?.memoize.as_deref()
    }

    /// Notes the stored values that must be loaded to open the step.
    pub fn find_unloaded_to_open(&self, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        if let Some(when) = self.when.as_ref().filter(|when| !when.reads("item")) {
            when.find_unloaded(scope, unloaded);
        }
        if let Loop::ForEach { items, .. } = &self.looping {
            items.find_unloaded(scope, Depth::Top, unloaded);
        }
    }

    /// Notes the stored values that the expressions of one unit look into.
    pub fn find_unloaded(&self, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        if let Some(when) = self.when.as_ref().filter(|when| when.reads("item")) {
            when.find_unloaded(scope, unloaded);
        }
        if let Loop::Repeat { until, .. } = &self.looping {
            until.find_unloaded(scope, unloaded);
        }
        let keys =
            [self.concurrency.as_ref().map(|limit| &limit.key), self.rate_limit.as_ref().map(|limit| &limit.key)];
        for key in keys.into_iter().flatten() {
            key.find_unloaded(scope, Depth::All, unloaded);
        }
        match &self.kind {
            Kind::Work(work) => work.find_unloaded(scope, unloaded),
            Kind::Child(child) => child.params.find_unloaded(scope, Depth::Nothing, unloaded),
            Kind::Wait(Wait::Event { condition: Some(condition), .. }) => condition.find_unloaded(scope, unloaded),
            Kind::Wait(Wait::Approval(Some(question))) => question.find_unloaded(scope, Depth::All, unloaded),
            Kind::Wait(_) => {}
        }
    }

    /// Returns whether a `when` or `forEach` must be evaluated before the first unit can start.
    pub fn needs_opening(&self) -> bool {
        self.when.is_some() || matches!(self.looping, Loop::ForEach { .. })
    }

    /// Returns the wait before the next attempt, which doubles with each failure.
    pub fn backoff(&self, failures: u32) -> time::Duration {
        let doubled = self.backoff.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
        doubled.min(MAX_BACKOFF.max(self.backoff))
    }
}

/// Returns the variables that the step's loop adds for each unit.
fn loop_variables(step: &Step) -> Vec<&'static str> {
    let mut variables = Vec::new();
    if step.for_each.is_some() {
        variables.push("item");
    }
    if step.repeat.is_some() {
        variables.extend(["round", "output"]);
    }
    variables
}

/// Returns the shorter of the step's `timeout` and the one within its `waitFor` or `approval`.
///
/// A `finally` step that has neither gets a default, so that cleanup cannot keep a run from ending.
fn timeout(
    step: &Step,
    kind: StepKind<'_>,
    context: &Context<'_>,
    env: &CompileEnv<'_>,
) -> Result<Option<time::Duration>, FieldError> {
    let read = |name, given| env.purpose.time_limit(&context.field(name), given);
    let of_kind = match kind {
        StepKind::WaitFor(wait) => read("waitFor.timeout", &wait.timeout)?,
        StepKind::Approval(approval) => read("approval.timeout", &approval.timeout)?,
        // A sleep ends by itself, so it needs no default.
        StepKind::Sleep(_) => return read("timeout", &step.timeout),
        StepKind::Command(_) | StepKind::Script(_) | StepKind::Task(_) | StepKind::Http(_) | StepKind::Workflow(_) => {
            None
        }
    };
    let of_step = read("timeout", &step.timeout)?;
    let default = if context.is_finally { Some(DEFAULT_FINALLY_TIMEOUT) } else { None };
    Ok(of_kind.into_iter().chain(of_step).min().or(default))
}

impl Kind {
    fn compile(
        step: &Step,
        kind: StepKind<'_>,
        context: &Context<'_>,
        env: &CompileEnv<'_>,
    ) -> Result<Self, FieldError> {
        let work = |action| Work::compile(step, action, context.path, context.inherited, env).map(Self::Work);
        match kind {
            StepKind::Command(words) => work(ActionPlan::command(words, context.path, env)?),
            StepKind::Script(script) => work(ActionPlan::Script(script.into())),
            StepKind::Task(task) => work(ActionPlan::Task(task.into())),
            StepKind::Http(request) => work(ActionPlan::http(request, step.input.is_some())),
            StepKind::Sleep(length) => {
                let length = length.parse().map_err(FieldError::at(context.field("sleep")))?;
                Ok(Self::Wait(Wait::Sleep(length)))
            }
            StepKind::WaitFor(wait) => Wait::compile(wait, context, env).map(Self::Wait),
            StepKind::Approval(approval) => {
                let compile = |text: &String| Text::compile(context.field("approval.message"), text, env);
                Ok(Self::Wait(Wait::Approval(approval.message.as_ref().map(compile).transpose()?)))
            }
            StepKind::Workflow(child) => Child::compile(child, context, env).map(Self::Child),
        }
    }
}

impl Wait {
    fn compile(wait: &WaitFor, context: &Context<'_>, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        if let Some(signal) = &wait.signal {
            return Ok(Self::Signal(signal.clone()));
        }
        let Some(name) = wait.event.clone() else {
            return Err(FieldError::new(context.field("waitFor"), "give one of event and signal"));
        };
        env.purpose.check(|| check_event_name(&name)).map_err(FieldError::at(context.field("waitFor.event")))?;
        let compile = |text: &String| Condition::compile(context.field("waitFor.match"), text, &env.with(["event"]));
        Ok(Self::Event { name, condition: wait.condition.as_ref().map(compile).transpose()? })
    }
}

impl Child {
    fn compile(child: &limpet_crds::Child, context: &Context<'_>, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        // A template that is validated by itself never runs, so its children need not be known.
        let position = context.templates.iter().position(|name| *name == child.template);
        Ok(Self {
            template: child.template.clone(),
            graph: position.map_or(GraphId::ROOT, |position| GraphId(position + 1)),
            params: Template::compile(context.field("workflow.params"), &Value::Object(child.params.clone()), env)?,
        })
    }
}

impl Loop {
    fn compile(
        step: &Step,
        context: &Context<'_>,
        of_step: &CompileEnv<'_>,
        of_unit: &CompileEnv<'_>,
    ) -> Result<Self, FieldError> {
        if let Some(list) = &step.for_each {
            let path = context.field("forEach");
            let items = Template::compile(path.clone(), list, of_step)?;
            let has_expression = list.as_str().is_some_and(|text| text.contains("${"));
            if !list.is_array() && !has_expression {
                of_step.purpose.check(|| items.render_list(&path, &Default::default()).map(drop))?;
            }
            return Ok(Self::ForEach { items, parallelism: step.parallelism.unwrap_or(DEFAULT_PARALLELISM) });
        }
        let Some(repeat) = &step.repeat else { return Ok(Self::Once) };
        Ok(Self::Repeat {
            until: Condition::compile(context.field("repeat.until"), &repeat.until, of_unit)?,
            limit: repeat.limit,
            delay: Duration::at(&context.field("repeat.delay"), &repeat.delay)?.unwrap_or_default(),
        })
    }
}

impl Concurrency {
    fn compile(step: &Step, context: &Context<'_>, env: &CompileEnv<'_>) -> Result<Option<Self>, FieldError> {
        let Some(given) = &step.concurrency else { return Ok(None) };
        let key = Text::compile(context.field("concurrency.key"), &given.key, env)?;
        Ok(Some(Self { key, limit: given.limit }))
    }
}

impl RateLimit {
    fn compile(step: &Step, context: &Context<'_>, env: &CompileEnv<'_>) -> Result<Option<Self>, FieldError> {
        let Some(given) = &step.rate_limit else { return Ok(None) };
        let per = env.purpose.time_limit(&context.field("rateLimit.per"), &Some(given.per.clone()))?;
        let key = Text::compile(context.field("rateLimit.key"), &given.key, env)?;
        Ok(Some(Self { key, limit: given.limit, per: per.unwrap_or_default() }))
    }
}
