//! Builds a Trigger's status.

use kube::{Client, ResourceExt};
use limpet_crds::{Condition, FieldError, Progress, Reason, Trigger, TriggerStatus, WorkflowTemplate};
use limpet_engine::{TriggerView, clip};

use crate::{
    kubernetes::{
        api,
        webhook_key::{self, KeyError, secret_of},
    },
    now,
};

/// Builds a Trigger's status. `invalid` is the error in its spec, if there is one.
pub async fn build(
    client: &Client,
    trigger: &Trigger,
    invalid: Option<FieldError>,
    view: TriggerView,
) -> kube::Result<TriggerStatus> {
    let problem = match invalid {
        Some(error) => Some((Reason::InvalidSpec, error.to_string())),
        None => check_references(client, trigger).await?,
    };
    let (reason, message) = problem.map(|(reason, message)| (reason.to_string(), message)).unzip();
    let message = message.or(view.problem).map(|message| clip(&message, 1000));
    let progress = if reason.is_some() { Progress::Stalled } else { Progress::Ready };
    let condition_reason =
        reason.as_deref().unwrap_or(if trigger.spec.paused == Some(true) { "Paused" } else { "Armed" });
    let conditions = Condition::for_kstatus(progress, condition_reason, message.as_deref().unwrap_or_default(), now());
    let (last_fired_at, last_run) = view.last_firing.unzip();
    let namespace = trigger.namespace().unwrap_or_default();
    Ok(TriggerStatus {
        observed_generation: trigger.metadata.generation,
        reason,
        message,
        last_fired_at,
        last_run,
        next_fire_at: view.next_fire_at,
        webhook_path: secret_of(trigger).map(|_| format!("/webhooks/{namespace}/{}", trigger.name_any())),
        conditions: Condition::keep_times(conditions, trigger.status.as_ref().map_or(&[], |status| &status.conditions)),
    })
}

/// Returns a reason and a message if the Trigger's WorkflowTemplate is missing or its webhook's Secret is unreadable.
async fn check_references(client: &Client, trigger: &Trigger) -> kube::Result<Option<(Reason, String)>> {
    let templates = api::in_namespace_of::<WorkflowTemplate>(client, &trigger.metadata);
    let name = &trigger.spec.template;
    let template = api::get_metadata(&templates, name).await?;
    if template.is_none() {
        return Ok(Some((
            Reason::TemplateNotFound,
            format!("spec.template: there is no WorkflowTemplate named {name:?}"),
        )));
    }
    let Some(secret) = secret_of(trigger) else { return Ok(None) };
    match webhook_key::read(client, trigger, secret).await {
        Ok(_) => Ok(None),
        Err(KeyError::Unavailable(error)) => Err(error),
        Err(problem) => Ok(Some((Reason::SecretUnreadable, problem.to_string()))),
    }
}
