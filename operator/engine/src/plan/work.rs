//! The compiled form of the steps that run on a worker: `command`, `script`, `task` and `http`.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use limpet_crds::{FieldError, HttpRequest, Step, Sticky};
use limpet_protocol::{Action, Declared, MAX_JSON_DEPTH, MAX_TASK_BYTES, OutputFormat, Reference, encode, json_depth};
use serde_json::Value;

use super::needs::Needs;
use crate::expression::{CompileEnv, Depth, Rendering, Scope, Template, Text, Unloaded};

const DEFAULT_MEMO_AGE: Duration = Duration::from_hours(24);

#[derive(Debug)]
pub struct Work {
    pub needs: Arc<Needs>,
    action: ActionPlan,
    pub input: Template,
    env: BTreeMap<String, Text>,
    pub output_format: Option<OutputFormat>,
    artifacts: BTreeMap<String, Text>,
    /// The value of `artifacts` for a step that did not succeed: null for each name. It is null itself if there are none.
    pub no_artifacts: Value,
    pub memoize: Option<Box<Memoize>>,
}

#[derive(Debug)]
pub struct Memoize {
    pub max_age: Duration,
    pub key: Option<Text>,
}

/// An [`Action`] whose expressions have not been evaluated yet.
#[derive(Debug)]
pub(super) enum ActionPlan {
    Command(Vec<Text>),
    Script(String),
    Task(String),
    Http { method: String, path: String, stream: bool },
}

/// Work with its expressions evaluated.
pub struct Rendered {
    pub action: Action,
    pub input: Value,
    pub env: BTreeMap<String, String>,
    /// The files that the other fields name by a placeholder.
    pub files_in_text: Vec<Reference>,
    pub artifacts: BTreeMap<String, Declared>,
    /// In bytes of JSON.
    pub size: usize,
}

impl ActionPlan {
    pub fn command(words: &[String], path: &str, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let mut compiled = Vec::with_capacity(words.len());
        for (index, word) in words.iter().enumerate() {
            compiled.push(Text::compile_argument(format!("{path}.command[{index}]"), word, env)?);
        }
        Ok(Self::Command(compiled))
    }

    pub fn http(request: &HttpRequest, has_body: bool) -> Self {
        let default_method = if has_body { "POST" } else { "GET" };
        Self::Http {
            method: request.method.as_deref().unwrap_or(default_method).to_uppercase(),
            path: request.path.clone(),
            stream: request.stream == Some(true),
        }
    }

    /// Adds what a worker must be able to do for this action.
    fn add_to(&self, needs: &mut Needs) {
        match self {
            Self::Command(_) | Self::Script(_) => needs.commands = true,
            Self::Task(name) => needs.tasks = [name.clone()].into(),
            Self::Http { .. } => needs.http = true,
        }
    }

    fn render(&self, scope: &Scope<'_>, rendering: &mut Rendering) -> Result<Action, FieldError> {
        Ok(match self {
            Self::Command(words) => {
                let mut rendered = Vec::with_capacity(words.len());
                for word in words {
                    rendered.push(word.render_argument(scope, rendering)?);
                }
                Action::Command(rendered)
            }
            Self::Script(script) => Action::Script(script.clone()),
            Self::Task(name) => Action::Task(name.clone()),
            Self::Http { method, path, stream } => {
                Action::Http { method: method.clone(), path: path.clone(), stream: *stream }
            }
        })
    }
}

impl Work {
    /// Compiles the step at `path`. `inherited` is what the spec asks for outside the steps.
    pub(super) fn compile(
        step: &Step,
        action: ActionPlan,
        path: &str,
        inherited: &Needs,
        env: &CompileEnv<'_>,
    ) -> Result<Self, FieldError> {
        let mut needs = Needs::read(path, &step.pool, &step.affinity, &step.resources)?;
        action.add_to(&mut needs);
        if step.sticky != Some(Sticky::None) {
            needs = inherited.clone().merge(&needs, path)?;
        }
        let input = Template::compile(format!("{path}.input"), step.input.as_ref().unwrap_or(&Value::Null), env)?;
        let mut variables = BTreeMap::new();
        for (name, value) in &step.env {
            variables.insert(name.clone(), Text::compile(format!("{path}.env.{name}"), value, env)?);
        }
        let output_format = step.output_format.map(|format| match format {
            limpet_crds::OutputFormat::Json => OutputFormat::Json,
            limpet_crds::OutputFormat::Text => OutputFormat::Text,
        });
        let mut artifacts = BTreeMap::new();
        for (name, pattern) in &step.artifacts {
            let path = format!("{path}.artifacts.{name}");
            let compiled = Text::compile(path.clone(), pattern, env)?;
            if compiled.is_pattern() && !pattern.contains("${") {
                env.purpose.check(|| glob::Pattern::new(pattern).map(drop)).map_err(FieldError::at(path))?;
            }
            artifacts.insert(name.clone(), compiled);
        }
        let no_artifacts =
            if artifacts.is_empty() { Value::Null } else { artifacts.keys().map(|name| (name, Value::Null)).collect() };
        let memoize =
            step.memoize.as_ref().map(|given| Memoize::compile(given, path, env).map(Box::new)).transpose()?;
        Ok(Self {
            needs: Arc::new(needs),
            action,
            input,
            env: variables,
            output_format,
            artifacts,
            no_artifacts,
            memoize,
        })
    }

    pub fn artifact_names(&self) -> impl Iterator<Item = &String> {
        self.artifacts.keys()
    }

    /// Notes the stored values that must be loaded before the work can be rendered.
    pub(super) fn find_unloaded(&self, scope: &Scope<'_>, unloaded: &mut Unloaded) {
        self.input.find_unloaded(scope, Depth::Nothing, unloaded);
        let words = if let ActionPlan::Command(words) = &self.action { words.as_slice() } else { &[] };
        let key = self.memoize.as_ref().and_then(|memoize| memoize.key.as_ref());
        for text in words.iter().chain(self.env.values()).chain(self.artifacts.values()).chain(key) {
            text.find_unloaded(scope, Depth::All, unloaded);
        }
    }

    /// Returns the name of the handler's task, if it is a `task` step.
    pub fn task(&self) -> Option<&str> {
        if let ActionPlan::Task(name) = &self.action { Some(name) } else { None }
    }

    /// Returns whether it runs in the pool's handler, and so can leave state in memory.
    pub fn uses_handler(&self) -> bool {
        match self.action {
            ActionPlan::Task(_) | ActionPlan::Http { .. } => true,
            ActionPlan::Command(_) | ActionPlan::Script(_) => false,
        }
    }

    /// Evaluates the expressions of the step at `path`, and checks the result against the limits of a task.
    pub fn render(&self, path: &str, scope: &Scope<'_>) -> Result<Rendered, FieldError> {
        let mut rendering = Rendering::of_task();
        let action = self.action.render(scope, &mut rendering)?;
        let input = self.input.render_within(scope, &mut rendering)?;
        let mut env = BTreeMap::new();
        for (name, value) in &self.env {
            env.insert(name.clone(), value.render_argument(scope, &mut rendering)?);
        }
        let files_in_text = rendering.files.unwrap_or_default();
        let mut artifacts = BTreeMap::new();
        for (name, text) in &self.artifacts {
            let declared = if text.is_pattern() {
                Declared::Pattern(text.render_pattern(scope)?)
            } else {
                Declared::Path(text.render_text(scope)?)
            };
            artifacts.insert(name.clone(), declared);
        }

        let size = encode(&(&action, &input, &env, &files_in_text, &artifacts)).len();
        if size > MAX_TASK_BYTES {
            let problem =
                format!("its input, arguments and env come to {size} bytes of JSON; the limit is {MAX_TASK_BYTES}");
            return Err(FieldError::new(path, problem));
        }
        if json_depth(&input) > MAX_JSON_DEPTH {
            return Err(FieldError::new(path, format!("its input is nested more than {MAX_JSON_DEPTH} levels deep")));
        }
        Ok(Rendered { action, input, env, files_in_text, artifacts, size })
    }
}

impl Memoize {
    fn compile(given: &limpet_crds::Memoize, path: &str, env: &CompileEnv<'_>) -> Result<Self, FieldError> {
        let max_age = env.purpose.time_limit(&format!("{path}.memoize.maxAge"), &given.max_age)?;
        let key = given.key.as_ref().map(|key| Text::compile(format!("{path}.memoize.key"), key, env));
        Ok(Self { max_age: max_age.unwrap_or(DEFAULT_MEMO_AGE), key: key.transpose()? })
    }
}
