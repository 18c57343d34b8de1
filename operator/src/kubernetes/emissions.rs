//! The Emission controller, which publishes each Emission as an event and then deletes it.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use kube::{
    ResourceExt,
    core::DeserializeGuard,
    runtime::watcher::{self, Event},
};
use limpet_crds::Emission;
use limpet_engine::Notice;
use tokio::{task::JoinSet, time::sleep};

use super::{api, backoff::Backoff, leader::Shared, scope::watch};
use crate::runtime::Unsent;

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
            let is_sent = publish_event(&shared, &emission).await;
            if !is_sent {
                continue;
            }
            let deleted = delete(&shared, &emission).await;
            if deleted.is_err() {
                retries.spawn(delete_with_backoff(Arc::clone(&shared), emission));
            }
        }
    }
}

/// Publishes the Emission's event, retrying for as long as the failure is temporary. Returns false if the Emission is
/// invalid.
async fn publish_event(shared: &Shared, emission: &Emission) -> bool {
    let namespace = emission.namespace().unwrap_or_default();
    let uid = emission.uid().unwrap_or_default();
    let data = emission.spec.data.clone().unwrap_or_default();
    loop {
        match shared.storage.events.send(&namespace, &emission.spec.event, &data, &uid).await {
            Ok(()) => return true,
            // An invalid Emission is not deleted, so that its author can see that it was not sent.
            Err(Unsent::Invalid(message)) => {
                let notice = Notice { is_warning: true, reason: "InvalidSpec".into(), message };
                shared.events.publish::<Emission>(&emission.metadata, notice);
                return false;
            }
            Err(Unsent::TooMany | Unsent::Unavailable(_)) => sleep(RETRY).await,
        }
    }
}

async fn delete(shared: &Shared, emission: &Emission) -> kube::Result<()> {
    api::delete(&api::in_namespace_of::<Emission>(&shared.client, &emission.metadata), &emission.metadata, false).await
}

/// Retries deleting an Emission until that succeeds, because the next leader would publish it again.
async fn delete_with_backoff(shared: Arc<Shared>, emission: Emission) {
    let mut backoff = Backoff::default();
    while let Err(error) = delete(&shared, &emission).await {
        tracing::warn!(namespace = emission.namespace(), "cannot delete an Emission: {}", api::describe(&error));
        sleep(backoff.record_failure()).await;
    }
}
