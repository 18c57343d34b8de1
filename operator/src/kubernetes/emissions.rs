//! The Emission controller, which publishes each Emission as an event and then deletes it.

use std::{sync::Arc, time::Duration};

use backon::Retryable;
use futures::StreamExt;
use kube::{
    ResourceExt,
    core::DeserializeGuard,
    runtime::watcher::{self, Event},
};
use limpet_crds::Emission;
use limpet_engine::Notice;
use limpet_runtime::{SendEventError, every};
use tokio::task::JoinSet;

use super::{api, backoff, scope::watch, shared::Shared};

const RETRY: Duration = Duration::from_millis(500);

/// Watches Emissions and handles them one at a time, so that their events stay in order.
pub async fn run(shared: Arc<Shared>) {
    let apis = shared.replica.options.scope.apis::<DeserializeGuard<Emission>>(&shared.client);
    let mut events = watch(apis, watcher::Config::default());
    let mut retries = JoinSet::new();
    while let Some(event) = events.next().await {
        // Free the retry tasks that have finished.
        while retries.try_join_next().is_some() {}
        if let Event::Apply(DeserializeGuard(Ok(emission))) | Event::InitApply(DeserializeGuard(Ok(emission))) = event
            && emission.metadata.deletion_timestamp.is_none()
        {
            if let Err(error) = publish_event(&shared, &emission).await {
                // An invalid Emission is not deleted, so that its author can see that it was not sent.
                shared
                    .events
                    .publish::<Emission>(&emission.metadata, Notice::warning("InvalidSpec", error.to_string()));
                continue;
            }
            let deleted = delete(&shared, &emission).await;
            if deleted.is_err() {
                retries.spawn(delete_with_backoff(Arc::clone(&shared), emission));
            }
        }
    }
}

/// Publishes the Emission's event, retrying for as long as the failure is temporary. Fails only if it is invalid.
#[tracing::instrument(
    name = "reconcile",
    skip_all,
    fields(namespace = emission.namespace(), emission = emission.name_any())
)]
async fn publish_event(shared: &Shared, emission: &Emission) -> Result<(), SendEventError> {
    let namespace = emission.namespace().unwrap_or_default();
    let uid = emission.uid().unwrap_or_default();
    let data = emission.spec.data.clone().unwrap_or_default();
    let send = || shared.storage.events.send(&namespace, &emission.spec.event, &data, &uid);
    let is_temporary = |error: &SendEventError| !matches!(error, SendEventError::Invalid(_));
    send.retry(every(RETRY)).when(is_temporary).await
}

async fn delete(shared: &Shared, emission: &Emission) -> kube::Result<()> {
    api::delete(&api::in_namespace_of::<Emission>(&shared.client, &emission.metadata), &emission.metadata, false).await
}

/// Retries deleting an Emission until that succeeds, because the next leader would publish it again.
async fn delete_with_backoff(shared: Arc<Shared>, emission: Emission) {
    let try_delete = || delete(&shared, &emission);
    let log = |error: &kube::Error, _| {
        tracing::warn!(namespace = emission.namespace(), "cannot delete an Emission: {}", api::describe(error));
    };
    // With no limit on the retries, this cannot fail.
    let _ = try_delete.retry(backoff::delays()).notify(log).await;
}
