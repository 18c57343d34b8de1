//! The steps that run on a worker: `command`, `script`, `task` and `http`.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::{FieldError, Step, Sticky};
use limpet_protocol::{Action, MAX_JSON_DEPTH, MAX_TASK_BYTES, OutputFormat, encode, json_depth};
use serde_json::Value;

use super::{Needs, step::Context};
use crate::expression::{Allowance, Scope, Sight, Template, Text};

#[derive(Debug)]
pub struct Work {
    pub needs: Arc<Needs>,
    action: ActionPlan,
    input: Template,
    env: BTreeMap<String, Text>,
    pub output_format: Option<OutputFormat>,
}

#[derive(Debug)]
enum ActionPlan {
    Command(Vec<Text>),
    Fixed(Action),
}

/// Work with its expressions evaluated.
pub struct Rendered {
    pub action: Action,
    pub input: Value,
    pub env: BTreeMap<String, String>,
    /// In bytes of JSON.
    pub size: usize,
}

impl Work {
    pub(super) fn compile(step: &Step, context: &Context<'_>, sight: &Sight<'_>) -> Result<Self, FieldError> {
        let path = context.path;
        let own = Needs {
            tasks: step.task.iter().cloned().collect(),
            commands: step.command.is_some() || step.script.is_some(),
            http: step.http.is_some(),
            ..Needs::read(path, &step.pool, &step.affinity, &step.resources)?
        };
        let action = match (&step.task, &step.script, &step.http) {
            (Some(task), ..) => ActionPlan::Fixed(Action::Task(task.clone())),
            (_, Some(script), _) => ActionPlan::Fixed(Action::Script(script.clone())),
            (.., Some(http)) => ActionPlan::Fixed(Action::Http {
                method: http
                    .method
                    .as_deref()
                    .unwrap_or(if step.input.is_some() { "POST" } else { "GET" })
                    .to_uppercase(),
                path: http.path.clone(),
                stream: http.stream == Some(true),
            }),
            _ => ActionPlan::Command(
                (step.command.iter().flatten().enumerate())
                    .map(|(index, word)| Text::compile_argument(format!("{path}.command[{index}]"), word, sight))
                    .collect::<Result<_, _>>()?,
            ),
        };
        let env = step.env.iter().map(|(name, value)| {
            Text::compile(format!("{path}.env.{name}"), value, sight).map(|text| (name.clone(), text))
        });
        Ok(Self {
            needs: Arc::new(if step.sticky == Some(Sticky::None) {
                own
            } else {
                context.inherited.clone().and(&own, path)?
            }),
            action,
            input: Template::compile(format!("{path}.input"), step.input.as_ref().unwrap_or(&Value::Null), sight)?,
            env: env.collect::<Result<_, _>>()?,
            output_format: step.output_format.map(|format| match format {
                limpet_crds::OutputFormat::Json => OutputFormat::Json,
                limpet_crds::OutputFormat::Text => OutputFormat::Text,
            }),
        })
    }

    pub fn uses_handler(&self) -> bool {
        matches!(self.action, ActionPlan::Fixed(Action::Task(_) | Action::Http { .. }))
    }

    pub fn render(&self, path: &str, scope: &Scope<'_>) -> Result<Rendered, FieldError> {
        let allowance = &mut Allowance::default();
        let action = match &self.action {
            ActionPlan::Fixed(action) => action.clone(),
            ActionPlan::Command(words) => {
                Action::Command(words.iter().map(|word| word.render_word(scope, allowance)).collect::<Result<_, _>>()?)
            }
        };
        let input = self.input.render_within(scope, allowance)?;
        let env =
            self.env.iter().map(|(name, value)| value.render_word(scope, allowance).map(|value| (name.clone(), value)));
        let env = env.collect::<Result<_, _>>()?;
        let size = encode(&(&action, &input, &env)).len();
        let work = Rendered { action, input, env, size };
        let problem = if size > MAX_TASK_BYTES {
            format!("its input, arguments and env come to {size} bytes of JSON; the limit is {MAX_TASK_BYTES}")
        } else if json_depth(&work.input) > MAX_JSON_DEPTH {
            format!("its input is nested more than {MAX_JSON_DEPTH} levels deep")
        } else {
            return Ok(work);
        };
        Err(FieldError::new(path, problem))
    }
}
