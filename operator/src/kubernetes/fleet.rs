//! Tells the engine what each worker is, and wakes the controllers.
//!
//! This never waits for the API server, so the engine hears of a lost pod however slow the controllers are.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, channel::mpsc as wakes, stream::BoxStream};
use kube::runtime::reflector::ObjectRef;
use limpet_crds::{Worker, WorkerPool};
use limpet_engine::{Input, WorkerKey, WorkerView};
use tokio::sync::mpsc;
use tokio_util::time::DelayQueue;

use super::{
    leader::Shared,
    mirror::{Sighting, key_of},
    workers::Observed,
};

/// A change in load alone is looked at this much later, so that a short run costs its Worker and pod no write.
const LOAD_DELAY: Duration = Duration::from_millis(400);

pub type Wakes<K> = wakes::UnboundedReceiver<ObjectRef<K>>;

pub struct Fleet {
    shared: Arc<Shared>,
    /// The workers that the engine has been told of.
    told: BTreeMap<WorkerKey, Whereabouts>,
    pools: wakes::UnboundedSender<ObjectRef<WorkerPool>>,
    workers: wakes::UnboundedSender<ObjectRef<Worker>>,
}

struct Whereabouts {
    pool: String,
    node: Option<String>,
}

impl Fleet {
    pub fn new(shared: Arc<Shared>) -> (Self, Wakes<WorkerPool>, Wakes<Worker>) {
        let ((pools, pool_wakes), (workers, worker_wakes)) = (wakes::unbounded(), wakes::unbounded());
        let mut fleet = Self { shared, told: BTreeMap::new(), pools, workers };
        fleet.note(Sighting::Everything);
        (fleet, pool_wakes, worker_wakes)
    }

    pub fn pool_waker(&self) -> wakes::UnboundedSender<ObjectRef<WorkerPool>> {
        self.pools.clone()
    }

    pub async fn follow(
        mut self,
        mut sightings: BoxStream<'static, Sighting>,
        mut views: mpsc::UnboundedReceiver<Vec<(WorkerKey, WorkerView)>>,
    ) {
        let (mut delays, mut delayed) = (DelayQueue::new(), BTreeSet::new());
        loop {
            tokio::select! {
                Some(sighting) = sightings.next() => self.note(sighting),
                Some(views) = views.recv() => for (key, view) in views {
                    if self.is_urgent(&key, view) {
                        self.refresh(&key);
                    } else if delayed.insert(key.clone()) {
                        delays.insert(key, LOAD_DELAY);
                    }
                },
                Some(due) = delays.next() => {
                    delayed.remove(due.get_ref());
                    self.refresh(due.get_ref());
                }
                else => return,
            }
        }
    }

    /// Stores the view.
    fn is_urgent(&self, key: &WorkerKey, view: WorkerView) -> bool {
        let gist = |view: &WorkerView| {
            (view.id.clone(), view.phase, view.message.clone(), view.is_vacated, view.probe.clone())
        };
        let new = gist(&view);
        self.shared.mirror.views().insert(key.clone(), view).is_none_or(|old| gist(&old) != new)
    }

    fn note(&mut self, sighting: Sighting) {
        let mirror = &self.shared.mirror;
        let told = |wanted: &dyn Fn(&WorkerKey, &Whereabouts) -> bool| -> BTreeSet<WorkerKey> {
            self.told.iter().filter(|(key, place)| wanted(key, place)).map(|(key, _)| key.clone()).collect()
        };
        let affected = match sighting {
            Sighting::PodOf(key) => {
                // Its disruption budget names the busy pods.
                if let Some(place) = self.told.get(&key) {
                    self.wake_pool(&key.namespace, &place.pool);
                }
                [key].into()
            }
            Sighting::Worker { key, pool } => {
                self.wake_pool(&key.namespace, &pool);
                [key].into()
            }
            Sighting::Pool(pool) => {
                self.wake_pool(&pool.namespace, &pool.name);
                told(&|key, place| key.namespace == pool.namespace && place.pool == pool.name)
            }
            Sighting::Node(node) => told(&|_, place| place.node.as_ref() == Some(&node)),
            Sighting::Everything => {
                mirror
                    .pools
                    .state()
                    .iter()
                    .map(|pool| key_of(&**pool))
                    .for_each(|it| self.wake_pool(&it.namespace, &it.name));
                mirror.workers.state().iter().map(|worker| key_of(&**worker)).chain(told(&|_, _| true)).collect()
            }
        };
        affected.iter().for_each(|key| self.refresh(key));
    }

    fn refresh(&mut self, key: &WorkerKey) {
        let reference = ObjectRef::new(&key.name).within(&key.namespace);
        let mirror = &self.shared.mirror;
        match mirror.workers.get(&reference).and_then(|worker| Observed::of(worker, mirror)) {
            Some(Observed { facts, .. }) => {
                self.told.insert(key.clone(), Whereabouts { pool: facts.pool.clone(), node: facts.node.clone() });
                self.shared.runtime.send(Input::Worker(Box::new(facts)));
                // A controller that has ended takes the process with it.
                let _ = self.workers.unbounded_send(reference);
            }
            None => {
                mirror.views().remove(key);
                if self.told.remove(key).is_some() {
                    self.shared.runtime.send(Input::WorkerRemoved(key.clone()));
                }
            }
        }
    }

    fn wake_pool(&self, namespace: &str, name: &str) {
        let _ = self.pools.unbounded_send(ObjectRef::new(name).within(namespace));
    }
}
