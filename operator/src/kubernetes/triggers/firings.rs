//! Makes the Workflow of each firing. Its name is the firing's own, so a repeat makes no second one.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use limpet_crds::{Trigger, Workflow};
use limpet_engine::{Firing, Input, Notice};
use tokio::{sync::mpsc, task::JoinSet, time::sleep};

use crate::{
    kubernetes::{api, backoff::Backoff, leader::Shared},
    projection::workflow_of,
};

/// In order, except that one which must be tried again holds up no other.
pub async fn make_workflows(shared: Arc<Shared>, mut firings: mpsc::UnboundedReceiver<Firing>) {
    let mut retries = JoinSet::new();
    while let Some(firing) = firings.recv().await {
        while retries.try_join_next().is_some() {}
        if !make(&shared, &firing, true).await {
            let shared = Arc::clone(&shared);
            retries.spawn(async move {
                let mut backoff = Backoff::default();
                sleep(backoff.fail()).await;
                while !make(&shared, &firing, false).await {
                    sleep(backoff.fail()).await;
                }
            });
        }
    }
}

/// Returns whether the firing is done with.
async fn make(shared: &Shared, firing: &Firing, is_first_try: bool) -> bool {
    let workflow = workflow_of(firing);
    if let Err(error) = api::create(&api::beside::<Workflow>(&shared.client, &workflow.metadata), &workflow).await {
        // The Workflow is not valid, or its namespace is gone.
        let is_final = matches!(api::code(&error), Some(400 | 413 | 422)) || api::is_not_found(&error);
        if is_first_try || is_final {
            let trigger = ObjectMeta {
                name: Some(firing.trigger.clone()),
                namespace: workflow.metadata.namespace,
                ..Default::default()
            };
            let message = format!("cannot create the Workflow {}: {}", firing.name, api::describe(&error));
            tracing::warn!(firing.namespace, firing.trigger, "{message}");
            shared
                .events
                .post::<Trigger>(&trigger, Notice { is_warning: true, reason: "CreateFailed".into(), message });
        }
        if !is_final {
            return false;
        }
    }
    shared.runtime.send(Input::Fired(firing.id.clone()));
    true
}
