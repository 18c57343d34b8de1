//! Keeps the engine informed about each worker, and sends reconcile requests to the WorkerPool and Worker controllers.
//!
//! This task never waits for the API server, so the engine learns of a lost pod promptly however slow the controllers
//! are.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{
    StreamExt,
    channel::mpsc::{UnboundedSender, unbounded},
    stream::BoxStream,
};
use kube::runtime::reflector::ObjectRef;
use limpet_crds::{Worker, WorkerPool};
use limpet_engine::{Input, WorkerKey, WorkerView};
use tokio::sync::mpsc;
use tokio_util::time::DelayQueue;

use super::{
    cache::key_of,
    pools,
    shared::{ReconcileRequests, Shared},
    watch_events::WatchEvent,
    workers::Observed,
};

/// How long a worker's reconcile is delayed when only its load has changed, so that a short run causes no write to its
/// Worker or its pod.
const LOAD_DELAY: Duration = Duration::from_millis(400);

/// The task that connects the cache, the engine and the WorkerPool and Worker controllers.
pub struct Fleet {
    shared: Arc<Shared>,
    /// The workers that have been sent to the engine.
    known: BTreeMap<WorkerKey, Location>,
    /// The pools whose revisions have been sent to the engine.
    known_pools: BTreeSet<WorkerKey>,
    pool_queue: UnboundedSender<ObjectRef<WorkerPool>>,
    worker_queue: UnboundedSender<ObjectRef<Worker>>,
}

/// A worker's pool and node, for finding the workers that a watch event affects.
struct Location {
    pool: String,
    node: Option<String>,
}

impl Fleet {
    /// Sends every cached worker to the engine. Returns the fleet, and the reconcile requests of the two controllers.
    pub fn new(shared: Arc<Shared>) -> (Self, ReconcileRequests<WorkerPool>, ReconcileRequests<Worker>) {
        let (pool_queue, pool_requests) = unbounded();
        let (worker_queue, worker_requests) = unbounded();
        let mut fleet = Self { shared, known: BTreeMap::new(), known_pools: BTreeSet::new(), pool_queue, worker_queue };
        fleet.on_watch_event(WatchEvent::Relisted);
        (fleet, pool_requests, worker_requests)
    }

    /// Returns a sender of reconcile requests to the WorkerPool controller.
    pub fn pool_queue(&self) -> UnboundedSender<ObjectRef<WorkerPool>> {
        self.pool_queue.clone()
    }

    /// Handles the cache's watch events and the engine's new views of workers, until both have ended.
    pub async fn run(
        mut self,
        mut watch_events: BoxStream<'static, WatchEvent>,
        mut views: mpsc::UnboundedReceiver<Vec<(WorkerKey, WorkerView)>>,
    ) {
        let mut delays = DelayQueue::<WorkerKey>::new();
        let mut delayed = BTreeSet::<WorkerKey>::new();
        loop {
            tokio::select! {
                Some(event) = watch_events.next() => self.on_watch_event(event),
                Some(views) = views.recv() => for (key, view) in views {
                    let is_urgent = self.is_urgent_change(&key, &view);
                    self.store_view(&key, view);
                    if is_urgent {
                        self.sync_worker(&key);
                    } else if !delayed.contains(&key) {
                        delayed.insert(key.clone());
                        delays.insert(key, LOAD_DELAY);
                    }
                },
                Some(due) = delays.next() => {
                    delayed.remove(due.get_ref());
                    self.sync_worker(due.get_ref());
                }
                else => return,
            }
        }
    }

    /// Returns whether `new` differs from the stored view in a way that must not wait for [`LOAD_DELAY`].
    fn is_urgent_change(&self, key: &WorkerKey, new: &WorkerView) -> bool {
        let views = self.shared.cache.views();
        let Some(old) = views.get(key) else { return true };
        old.id != new.id
            || old.phase != new.phase
            || old.message != new.message
            || old.is_vacated != new.is_vacated
            || old.probe != new.probe
    }

    fn store_view(&self, key: &WorkerKey, view: WorkerView) {
        self.shared.cache.views().insert(key.clone(), view);
    }

    /// Requests a reconcile of the pools that the event affects, and syncs the workers that it affects.
    fn on_watch_event(&mut self, event: WatchEvent) {
        let affected: BTreeSet<WorkerKey> = match event {
            WatchEvent::WorkerPod(key) => {
                // The pool's PodDisruptionBudget lists the busy pods.
                if let Some(location) = self.known.get(&key) {
                    self.enqueue_pool(&key.namespace, &location.pool);
                }
                [key].into()
            }
            WatchEvent::Worker { key, pool } => {
                self.enqueue_pool(&key.namespace, &pool);
                [key].into()
            }
            WatchEvent::Pool(pool) => {
                self.sync_pool(&pool);
                self.known_workers(|key, location| key.namespace == pool.namespace && location.pool == pool.name)
            }
            WatchEvent::Node(node) => self.known_workers(|_, location| location.node.as_ref() == Some(&node)),
            WatchEvent::Relisted => {
                let pools = self.shared.cache.pools.state();
                let pools: BTreeSet<_> =
                    pools.iter().map(|pool| key_of(&**pool)).chain(self.known_pools.clone()).collect();
                for pool in &pools {
                    self.sync_pool(pool);
                }
                let cached = self.shared.cache.workers.state();
                cached.iter().map(|worker| key_of(&**worker)).chain(self.known.keys().cloned()).collect()
            }
        };
        for key in &affected {
            self.sync_worker(key);
        }
    }

    /// Returns the known workers that `is_match` accepts.
    fn known_workers(&self, is_match: impl Fn(&WorkerKey, &Location) -> bool) -> BTreeSet<WorkerKey> {
        self.known.iter().filter(|(key, location)| is_match(key, location)).map(|(key, _)| key.clone()).collect()
    }

    /// Sends a worker's current facts to the engine and requests its reconcile, or tells the engine that it is gone.
    fn sync_worker(&mut self, key: &WorkerKey) {
        let reference = ObjectRef::new(&key.name).within(&key.namespace);
        let cache = &self.shared.cache;
        match cache.workers.get(&reference).and_then(|worker| Observed::from_cache(worker, cache)) {
            Some(Observed { facts, .. }) => {
                self.known.insert(key.clone(), Location { pool: facts.pool.clone(), node: facts.node.clone() });
                self.shared.runtime.send(Input::Worker(Box::new(facts)));
                // Sending fails only if the controller has ended, and then the process exits.
                let _ = self.worker_queue.unbounded_send(reference);
            }
            None => {
                cache.views().remove(key);
                let was_known = self.known.remove(key).is_some();
                if was_known {
                    self.shared.runtime.send(Input::WorkerRemoved(key.clone()));
                }
            }
        }
    }

    /// Sends a pool's revision to the engine, which reuses no memoized result of another, and requests its reconcile.
    fn sync_pool(&mut self, key: &WorkerKey) {
        let WorkerKey { namespace, name } = key.clone();
        let pool = self.shared.cache.pools.get(&ObjectRef::new(&name).within(&namespace));
        let revision = pool.map(|pool| pools::revision(&pool.spec, &self.shared.replica));
        if revision.is_some() {
            self.known_pools.insert(key.clone());
        } else {
            self.known_pools.remove(key);
        }
        self.enqueue_pool(&namespace, &name);
        self.shared.runtime.send(Input::Pool { namespace, name, revision });
    }

    fn enqueue_pool(&self, namespace: &str, name: &str) {
        let _ = self.pool_queue.unbounded_send(ObjectRef::new(name).within(namespace));
    }
}
