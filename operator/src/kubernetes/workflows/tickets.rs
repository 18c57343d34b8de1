//! Handles upload tickets: Workflows that never run, and only prove that someone may create Workflows in a namespace.
//!
//! A ticket is labelled as finished too, so the rest of the controller passes over it.

use std::{sync::Arc, time::Duration};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Api;
use limpet_crds::{Workflow, WorkflowStatus};

use crate::kubernetes::{api, shared::Shared};

/// How long a ticket stays if its maker does not delete it.
const LIFETIME: Duration = Duration::from_secs(60);

/// Tells the ticket's maker where the operator is, and deletes the ticket later.
pub async fn serve(shared: Arc<Shared>, ticket: ObjectMeta) {
    let workflows: Api<Workflow> = api::in_namespace_of(&shared.client, &ticket);
    let status =
        WorkflowStatus { read_service: Some(shared.replica.options.read_service()), ..WorkflowStatus::default() };
    if let Err(error) = api::replace_status(&workflows, &ticket, &status).await {
        tracing::warn!(namespace = ticket.namespace, "cannot answer an upload ticket: {}", api::describe(&error));
    }
    tokio::time::sleep(LIFETIME).await;
    if let Err(error) = api::delete(&workflows, &ticket, false).await {
        tracing::warn!(namespace = ticket.namespace, "cannot delete an upload ticket: {}", api::describe(&error));
    }
}
