//! Builds a Trigger's status, and reads its webhook's signing key.

use k8s_openapi::api::core::v1::Secret;
use kube::{Client, ResourceExt};
use limpet_crds::{Condition, FieldError, Progress, Reason, SecretRef, Trigger, TriggerStatus, WorkflowTemplate};
use limpet_engine::{TriggerView, clip};

use crate::{kubernetes::api, now};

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
    match webhook_key(client, trigger).await? {
        Some(Err(problem)) => Ok(Some((Reason::SecretUnreadable, problem))),
        Some(Ok(_)) | None => Ok(None),
    }
}

fn secret_of(trigger: &Trigger) -> Option<&SecretRef> {
    Some(&trigger.spec.event.as_ref()?.webhook.as_ref()?.secret_ref)
}

/// Reads the signing key of a Trigger's webhook. Returns `None` if the Trigger has no webhook, and an inner error that
/// tells the user why if the key is unavailable.
pub async fn webhook_key(client: &Client, trigger: &Trigger) -> kube::Result<Option<Result<Vec<u8>, String>>> {
    let Some(SecretRef { name, key }) = secret_of(trigger) else { return Ok(None) };
    if !limpet_crds::labels::is_object_name(name) {
        return Ok(Some(Err(format!("{name:?} is not the name of a Secret"))));
    }
    Ok(Some(match api::in_time(api::in_namespace_of::<Secret>(client, &trigger.metadata).get(name)).await {
        Ok(secret) => (secret.data.unwrap_or_default().remove(key).map(|value| value.0))
            .filter(|value| !value.is_empty())
            .ok_or_else(|| format!("the Secret {name} has no value under the key {key:?}")),
        Err(error) if api::code(&error) == Some(403) => Err(format!(
            "a Role of this namespace must let the operator get the Secret {name}: {}",
            api::describe(&error)
        )),
        Err(error) if api::is_not_found(&error) => Err(format!("there is no Secret named {name}")),
        Err(error) => return Err(error),
    }))
}
