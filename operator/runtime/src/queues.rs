//! The task stream, which carries orders, and one durable consumer on it for each worker.
//!
//! The stream is in memory. It holds nothing that the history and heartbeats cannot rebuild. On disk, a server that
//! syncs the history before each acknowledgement would do the same for every task.

use std::collections::{BTreeMap, BTreeSet};

use async_nats::jetstream::{
    consumer::{AckPolicy, pull},
    stream::{self, Stream},
};
use futures::TryStreamExt;
use limpet_engine::WorkerKey;
use limpet_protocol::{WorkerId, subjects};
use tokio::{sync::watch, time::sleep};

use crate::{nats::Nats, retry::RETRY_DELAY};

/// The stream's consumer limit. A server allows only 1,000 consumers unless the stream sets a limit.
const MAX_WORKERS: i32 = 100_000;

/// The set of workers that should have a task queue. The task from [`Self::reconciler`] creates and deletes the queues.
#[derive(Default)]
pub struct TaskQueues(watch::Sender<BTreeMap<WorkerKey, WorkerId>>);

impl TaskQueues {
    /// Requests a queue for the worker, in place of the queue of any earlier worker with this key.
    pub fn add(&self, key: &WorkerKey, id: &WorkerId) {
        self.0.send_if_modified(|workers| {
            let previous = workers.insert(key.clone(), id.clone());
            previous.as_ref() != Some(id)
        });
    }

    /// Requests the deletion of the worker's queue.
    pub fn remove(&self, key: &WorkerKey) {
        self.0.send_if_modified(|workers| workers.remove(key).is_some());
    }

    /// Returns a task that keeps one consumer for each worker, and recreates the consumers if the server loses them.
    pub fn reconciler(&self, nats: &Nats) -> impl Future<Output = ()> + use<> {
        let mut workers = self.0.subscribe();
        let nats = nats.clone();
        let mut reconnects = nats.reconnects.clone();
        async move {
            let mut cache = None;
            loop {
                let desired = workers.borrow_and_update().values().cloned().collect();
                match reconcile_consumers(&nats, cache.take(), desired).await {
                    Ok(reconciled) => cache = Some(reconciled),
                    Err(error) => {
                        tracing::debug!("cannot set up the workers' queues yet: {error:#}");
                        sleep(RETRY_DELAY).await;
                        continue;
                    }
                }
                tokio::select! {
                    Ok(()) = workers.changed() => {}
                    Ok(()) = reconnects.changed() => cache = None,
                    () = sleep(RETRY_DELAY * 40) => cache = None,
                }
            }
        }
    }
}

/// Creates the task stream, or brings it up to date.
pub async fn create_stream(nats: &Nats) -> anyhow::Result<Stream> {
    let config = stream::Config {
        name: subjects::TASK_STREAM.into(),
        subjects: vec![subjects::ALL_TASKS.into()],
        retention: stream::RetentionPolicy::WorkQueue,
        storage: stream::StorageType::Memory,
        max_consumers: MAX_WORKERS,
        ..Default::default()
    };
    nats.ensure_stream(config).await
}

/// The task stream, and the workers that had a consumer on it after the last reconcile.
type ConsumerCache = (Stream, BTreeSet<WorkerId>);

/// Creates and deletes consumers to match `desired`. Without a cache, it first lists the existing ones.
async fn reconcile_consumers(
    nats: &Nats,
    cache: Option<ConsumerCache>,
    desired: BTreeSet<WorkerId>,
) -> anyhow::Result<ConsumerCache> {
    anyhow::ensure!(nats.is_connected(), "NATS is not connected");
    let (stream, existing) = match cache {
        Some(cache) => cache,
        None => {
            let stream = create_stream(nats).await?;
            let names: Vec<String> = stream.consumer_names().try_collect().await?;
            (stream, names.iter().filter_map(|name| name.parse().ok()).collect())
        }
    };
    for worker in desired.difference(&existing) {
        let config = pull::Config {
            durable_name: Some(worker.to_string()),
            filter_subject: subjects::orders_of(worker),
            ack_policy: AckPolicy::Explicit,
            ..Default::default()
        };
        stream.create_consumer(config).await?;
    }
    for worker in existing.difference(&desired) {
        stream.purge().filter(subjects::orders_of(worker)).await?;
        stream.delete_consumer(&worker.to_string()).await?;
    }
    Ok((stream, desired))
}
