//! Validates a Trigger's spec and compiles it.

use limpet_crds::{Duration, EventSource, FieldError, TriggerSpec, labels};
use limpet_protocol::{check_event_name, encode};
use serde_json::Value;

use super::{cron::Schedule, window::WindowPolicy};
use crate::{
    expression::{CompileEnv, Condition, Scope, Template, Text},
    history::{Firing, TriggerHeader},
};

/// Leaves room in a Workflow for its template's params.
const MAX_PARAMS_BYTES: usize = 768 << 10;

/// The compiled form of a Trigger.
#[derive(Debug)]
pub struct TriggerPlan {
    pub(super) header: TriggerHeader,
    pub(super) is_paused: bool,
    pub(super) source: Source,
    template: String,
    params: Template,
}

#[derive(Debug)]
pub enum Source {
    Cron(Box<Schedule>),
    Event(Box<Subscription>),
}

/// The compiled form of `spec.event`.
#[derive(Debug)]
pub struct Subscription {
    pub name: String,
    pub policy: WindowPolicy,
    filter: Option<Condition>,
    key: Option<Text>,
}

impl TriggerPlan {
    pub fn compile(header: TriggerHeader, spec: &TriggerSpec) -> Result<Self, FieldError> {
        if !labels::is_object_name(&spec.template) {
            return Err(FieldError::new("spec.template", "is not the name of a WorkflowTemplate"));
        }
        let source = match (&spec.cron, &spec.event) {
            (Some(cron), None) => Source::Cron(Box::new(Schedule::compile(cron)?)),
            (None, Some(event)) => Source::Event(Box::new(Subscription::compile(event)?)),
            _ => return Err(FieldError::new("spec", "give exactly one of cron and event")),
        };
        let is_batched = spec.event.as_ref().is_some_and(|event| event.batch.is_some());
        let env = CompileEnv { variables: vec!["event"], ..CompileEnv::default() }.with(is_batched.then_some("events"));
        let params = Template::compile("spec.params".into(), &spec.params.clone().into(), &env)?;
        Ok(Self { header, is_paused: spec.paused == Some(true), source, template: spec.template.clone(), params })
    }

    /// Evaluates the Trigger's params for a firing. `number` tells this firing apart from its others.
    pub(super) fn firing(&self, number: &str, variables: &[(&str, &Value)]) -> Result<Firing, FieldError> {
        let params = self.params.render(&Scope { variables, ..Scope::default() })?;
        if encode(&params).len() > MAX_PARAMS_BYTES {
            return Err(FieldError::new(
                "spec.params",
                format!("come to more than the limit of {MAX_PARAMS_BYTES} bytes"),
            ));
        }
        let TriggerHeader { id, namespace, name, .. } = &self.header;
        let stem = name[..name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        Ok(Firing {
            id: format!("{id}-{number}"),
            namespace: namespace.clone(),
            name: format!("{stem}-{}-{number}", id.to_string().chars().take(5).collect::<String>()),
            trigger: name.clone(),
            template: self.template.clone(),
            params: if let Value::Object(params) = params { params } else { Default::default() },
        })
    }
}

impl Subscription {
    fn compile(source: &EventSource) -> Result<Self, FieldError> {
        check_event_name(&source.name).map_err(FieldError::at("spec.event.name"))?;
        let length =
            |field: &str, given: Option<&Duration>| Duration::limit_at(&format!("spec.event.{field}"), &given.cloned());
        let (policy, key) = match (&source.debounce, &source.batch) {
            (None, None) => (WindowPolicy::Batch { size: 1, timeout: Default::default() }, None),
            (Some(debounce), None) => {
                let period = length("debounce.period", Some(&debounce.period))?.unwrap_or_default();
                let max = length("debounce.max", debounce.max.as_ref())?;
                (WindowPolicy::Debounce { period, max }, debounce.key.as_ref().map(|key| ("debounce", key)))
            }
            (None, Some(batch)) if (1..=10_000).contains(&batch.size) => {
                let timeout = length("batch.timeout", Some(&batch.timeout))?.unwrap_or_default();
                (
                    WindowPolicy::Batch { size: batch.size as usize, timeout },
                    batch.key.as_ref().map(|key| ("batch", key)),
                )
            }
            (None, Some(_)) => return Err(FieldError::new("spec.event.batch.size", "must be from 1 to 10000")),
            (Some(_), Some(_)) => return Err(FieldError::new("spec.event", "give at most one of debounce and batch")),
        };
        let env = CompileEnv { variables: vec!["event"], ..CompileEnv::default() };
        Ok(Self {
            name: source.name.clone(),
            policy,
            filter: source
                .filter
                .as_ref()
                .map(|text| Condition::compile("spec.event.filter".into(), text, &env))
                .transpose()?,
            key: key.map(|(field, key)| Text::compile(format!("spec.event.{field}.key"), key, &env)).transpose()?,
        })
    }

    /// Returns the key of the window that an event belongs in, or `None` if the filter rejects the event.
    pub fn window_key(&self, event: &Value) -> Result<Option<String>, FieldError> {
        let scope = Scope { variables: &[("event", event)], ..Scope::default() };
        if !self.filter.as_ref().map_or(Ok(true), |filter| filter.evaluate(&scope))? {
            return Ok(None);
        }
        self.key.as_ref().map_or(Ok(String::new()), |key| key.render_key(&scope)).map(Some)
    }
}
