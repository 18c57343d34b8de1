//! Frees the GPUs once the operator is gone.

use std::time::Duration;

use anyhow::Context;
use futures::{StreamExt, TryStreamExt};
use kube::{Client, ResourceExt, api::ListParams, core::PartialObjectMeta};
use limpet_crds::Worker;

use super::{Scope, api};

/// Deletes every Worker, and with them their pods.
pub async fn remove_workers(scope: &Scope) -> anyhow::Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    // An operator that is still shutting down may replace some, so this goes on until there have been none for a while.
    let mut quiet_rounds = 0;
    while quiet_rounds < 3 {
        let mut living = Vec::new();
        for workers in scope.apis::<Worker>(&client) {
            match workers.list_metadata(&ListParams::default()).await {
                Err(error) if api::is_not_served(&error) => return Ok(()),
                listed => living.extend(listed.context("cannot list the Workers")?.items),
            }
        }
        living.retain(|worker| worker.metadata.deletion_timestamp.is_none());
        quiet_rounds = if living.is_empty() { quiet_rounds + 1 } else { 0 };
        let remove = async |worker: PartialObjectMeta<Worker>| {
            tracing::info!(namespace = worker.namespace(), worker = worker.name_any(), "removing");
            api::delete(&api::beside::<Worker>(&client, &worker.metadata), &worker.metadata, false).await
        };
        futures::stream::iter(living).map(Ok).try_for_each_concurrent(16, remove).await?;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}
