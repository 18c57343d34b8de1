//! Creates the Workflow for each firing of a Trigger.
//!
//! The Workflow's name comes from the firing, so creation is idempotent: a repeated firing creates no second Workflow.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use limpet_crds::{Trigger, Workflow};
use limpet_engine::{Firing, Input, Notice};
use tokio::{sync::mpsc, task::JoinSet, time::sleep};

use crate::{
    kubernetes::{api, backoff, shared::Shared},
    projection::workflow_for_firing,
};

/// Creates the firings' Workflows in order. A firing that must be retried does not block later ones.
pub async fn create_workflows(shared: Arc<Shared>, mut firings: mpsc::UnboundedReceiver<Firing>) {
    let mut retries = JoinSet::new();
    while let Some(firing) = firings.recv().await {
        // Free the retry tasks that have finished.
        while retries.try_join_next().is_some() {}
        let is_done = try_create(&shared, &firing, true).await;
        if !is_done {
            retries.spawn(retry_with_backoff(Arc::clone(&shared), firing));
        }
    }
}

async fn retry_with_backoff(shared: Arc<Shared>, firing: Firing) {
    for delay in backoff::delays() {
        sleep(delay).await;
        let is_done = try_create(&shared, &firing, false).await;
        if is_done {
            return;
        }
    }
}

/// Tries to create a firing's Workflow. Returns true, and tells the engine, if that succeeded or failed permanently.
async fn try_create(shared: &Shared, firing: &Firing, is_first_try: bool) -> bool {
    let workflow = workflow_for_firing(firing);
    let workflows = api::in_namespace_of::<Workflow>(&shared.client, &workflow.metadata);
    if let Err(error) = api::create(&workflows, &workflow).await {
        // A retry cannot help if the Workflow is invalid or its namespace is gone.
        let is_permanent = matches!(api::status_code(&error), Some(400 | 413 | 422)) || api::is_not_found(&error);
        if is_first_try || is_permanent {
            let trigger = ObjectMeta {
                name: Some(firing.trigger.clone()),
                namespace: workflow.metadata.namespace,
                ..Default::default()
            };
            let message = format!("cannot create the Workflow {}: {}", firing.name, api::describe(&error));
            tracing::warn!(firing.namespace, firing.trigger, "{message}");
            shared.events.publish::<Trigger>(&trigger, Notice::warning("CreateFailed", message));
        }
        if !is_permanent {
            return false;
        }
    }
    shared.runtime.send(Input::Fired(firing.id.clone()));
    true
}
