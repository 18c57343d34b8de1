//! Turns each Emission into an event, and deletes it.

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

/// One at a time, so that events keep their order.
pub async fn follow(shared: Arc<Shared>) {
    let apis = shared.replica.options.scope.apis::<DeserializeGuard<Emission>>(&shared.client);
    let mut events = watch(apis, watcher::Config::default());
    let mut retries = JoinSet::new();
    while let Some(event) = events.next().await {
        while retries.try_join_next().is_some() {}
        if let Event::Apply(DeserializeGuard(Ok(emission))) | Event::InitApply(DeserializeGuard(Ok(emission))) = event
            && emission.metadata.deletion_timestamp.is_none()
        {
            let is_sent = pass_on(&shared, &emission).await;
            if is_sent && delete(&shared, &emission).await.is_err() {
                retries.spawn(delete_later(Arc::clone(&shared), emission));
            }
        }
    }
}

/// Returns whether the event was sent.
async fn pass_on(shared: &Shared, emission: &Emission) -> bool {
    let (namespace, uid) = (emission.namespace().unwrap_or_default(), emission.uid().unwrap_or_default());
    let data = emission.spec.data.clone().unwrap_or_default();
    loop {
        match shared.storage.events.send(&namespace, &emission.spec.event, &data, &uid).await {
            Ok(()) => return true,
            // It stays, so that its author can see that it was not sent.
            Err(Unsent::Invalid(message)) => {
                let notice = Notice { is_warning: true, reason: "InvalidSpec".into(), message };
                shared.events.post::<Emission>(&emission.metadata, notice);
                return false;
            }
            Err(Unsent::TooMany | Unsent::Unavailable(_)) => sleep(RETRY).await,
        }
    }
}

async fn delete(shared: &Shared, emission: &Emission) -> kube::Result<()> {
    api::delete(&api::beside::<Emission>(&shared.client, &emission.metadata), &emission.metadata, false).await
}

/// An Emission that stayed would be sent again by the next operator.
async fn delete_later(shared: Arc<Shared>, emission: Emission) {
    let mut backoff = Backoff::default();
    while let Err(error) = delete(&shared, &emission).await {
        tracing::warn!(namespace = emission.namespace(), "cannot delete an Emission: {}", api::describe(&error));
        sleep(backoff.fail()).await;
    }
}
