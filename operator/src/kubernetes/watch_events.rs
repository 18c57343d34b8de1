//! The events that the caches report.

use std::future::ready;

use futures::{Stream, StreamExt};
use kube::{core::DeserializeGuard, runtime::watcher::Event};
use limpet_engine::WorkerKey;

/// A change to the cache, which names the object that was added, modified or deleted.
pub enum WatchEvent {
    /// A WorkerPool has changed. The key holds the pool's namespace and name.
    Pool(WorkerKey),
    /// A Worker of `pool` has changed.
    Worker { key: WorkerKey, pool: String },
    /// A pod of this worker has changed.
    WorkerPod(WorkerKey),
    /// The Node of this name has changed.
    Node(String),
    /// A watch has listed its objects again. Anything may have changed, and deletions may have been missed.
    Relisted,
}

/// Logs and skips objects that cannot be deserialized, so that one malformed object does not hide the others.
pub fn skip_malformed<K>(events: impl Stream<Item = Event<DeserializeGuard<K>>>) -> impl Stream<Item = Event<K>> {
    let parsed = |guard: DeserializeGuard<K>| match guard.0 {
        Ok(object) => Some(object),
        Err(bad) => {
            tracing::warn!(bad.metadata.namespace, bad.metadata.name, bad.error, "skipping a malformed object");
            None
        }
    };
    events.filter_map(move |event| {
        ready(match event {
            Event::Apply(guard) => parsed(guard).map(Event::Apply),
            Event::Delete(guard) => parsed(guard).map(Event::Delete),
            Event::InitApply(guard) => parsed(guard).map(Event::InitApply),
            Event::Init => Some(Event::Init),
            Event::InitDone => Some(Event::InitDone),
        })
    })
}
