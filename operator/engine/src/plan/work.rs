//! The compiled form of the steps that run on a worker: `command`, `script`, `task` and `http`.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::{FieldError, HttpRequest, Step, Sticky};
use limpet_protocol::{Action, MAX_JSON_DEPTH, MAX_TASK_BYTES, OutputFormat, encode, json_depth};
use serde_json::Value;

use super::needs::Needs;
use crate::expression::{Budget, CompileEnv, Scope, Template, Text};

#[derive(Debug)]
pub struct Work {
    pub needs: Arc<Needs>,
    action: ActionPlan,
    input: Template,
    env: BTreeMap<String, Text>,
    pub output_format: Option<OutputFormat>,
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

    fn render(&self, scope: &Scope<'_>, budget: &mut Budget) -> Result<Action, FieldError> {
        Ok(match self {
            Self::Command(words) => {
                let mut rendered = Vec::with_capacity(words.len());
                for word in words {
                    rendered.push(word.render_argument(scope, budget)?);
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
        Ok(Self { needs: Arc::new(needs), action, input, env: variables, output_format })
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
        let budget = &mut Budget::default();
        let action = self.action.render(scope, budget)?;
        let input = self.input.render_within(scope, budget)?;
        let mut env = BTreeMap::new();
        for (name, value) in &self.env {
            env.insert(name.clone(), value.render_argument(scope, budget)?);
        }

        let size = encode(&(&action, &input, &env)).len();
        if size > MAX_TASK_BYTES {
            let problem =
                format!("its input, arguments and env come to {size} bytes of JSON; the limit is {MAX_TASK_BYTES}");
            return Err(FieldError::new(path, problem));
        }
        if json_depth(&input) > MAX_JSON_DEPTH {
            return Err(FieldError::new(path, format!("its input is nested more than {MAX_JSON_DEPTH} levels deep")));
        }
        Ok(Rendered { action, input, env, size })
    }
}
