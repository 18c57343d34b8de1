//! The `remove-workers` command, which frees the GPUs after the operator has been uninstalled.

use std::time::Duration;

use anyhow::Context;
use futures::{StreamExt, TryStreamExt};
use kube::{Client, ResourceExt, api::ListParams, core::PartialObjectMeta};
use limpet_crds::Worker;

use super::{Scope, api};

/// Deletes every Worker, and with them their pods.
pub async fn remove_workers(scope: &Scope) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    // An operator that is still shutting down may recreate Workers, so repeat until several rounds have found none.
    let mut empty_rounds = 0;
    while empty_rounds < 3 {
        let mut remaining = Vec::new();
        for workers in scope.apis::<Worker>(&client) {
            match workers.list_metadata(&ListParams::default()).await {
                Err(error) if api::is_not_served(&error) => return Ok(()),
                listed => remaining.extend(listed.context("cannot list the Workers")?.items),
            }
        }
        remaining.retain(|worker| worker.metadata.deletion_timestamp.is_none());
        empty_rounds = if remaining.is_empty() { empty_rounds + 1 } else { 0 };
        let remove = async |worker: PartialObjectMeta<Worker>| {
            tracing::info!(namespace = worker.namespace(), worker = worker.name_any(), "deleting the Worker");
            api::delete(&api::in_namespace_of::<Worker>(&client, &worker.metadata), &worker.metadata, false).await
        };
        futures::stream::iter(remaining).map(Ok).try_for_each_concurrent(16, remove).await?;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}
