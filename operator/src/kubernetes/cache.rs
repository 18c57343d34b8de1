//! The leader's cache of WorkerPools, Workers, worker pods and Nodes, and of the engine's view of each worker.

use std::{
    collections::HashMap,
    fmt::Debug,
    future::ready,
    sync::{Arc, Mutex, MutexGuard},
};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, Client, Resource, ResourceExt,
    core::DeserializeGuard,
    runtime::{
        reflector::{self, ObjectRef, Store},
        watcher::{self, Event},
    },
};
use limpet_crds::{Worker, WorkerPool, labels};
use limpet_engine::{WorkerKey, WorkerView};
use serde::de::DeserializeOwned;

use super::{
    api,
    node_cache::NodeCache,
    pods::pod_name,
    scope::{Scope, watch},
    watch_events::{WatchEvent, skip_malformed},
};

/// The objects that the controllers read without a request to the API server.
pub struct Cache {
    pub pools: Store<WorkerPool>,
    pub workers: Store<Worker>,
    pub pods: Store<Pod>,
    pub nodes: NodeCache,
    views: Mutex<HashMap<WorkerKey, WorkerView>>,
}

/// Returns an object's namespace and name.
pub fn key_of(object: &impl ResourceExt) -> WorkerKey {
    WorkerKey { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
}

impl Cache {
    /// Starts the watches, and returns once every kind has been listed.
    ///
    /// The cache stays current only while the returned stream is polled.
    pub async fn watch(client: &Client, scope: &Scope) -> (Self, BoxStream<'static, WatchEvent>) {
        let all = watcher::Config::default;
        let pools = reflect(scope.apis(client), all(), |pool| WatchEvent::Pool(key_of(pool)));
        let workers = reflect(scope.apis(client), all(), |worker: &Worker| WatchEvent::Worker {
            key: key_of(worker),
            pool: worker.spec.pool.clone(),
        });
        let pods = reflect(scope.apis(client), all().labels(labels::WORKER), |pod: &Pod| {
            let name = pod.labels().get(labels::WORKER).cloned().unwrap_or_default();
            WatchEvent::WorkerPod(WorkerKey { name, ..key_of(pod) })
        });
        let nodes = NodeCache::watch(client);
        let ((pools, pool_events), (workers, worker_events), (pods, pod_events), (nodes, node_events)) =
            tokio::join!(pools, workers, pods, nodes);

        let watch_events = futures::stream::select_all([pool_events, worker_events, pod_events, node_events]);
        (Self { pools, workers, pods, nodes, views: Mutex::default() }, watch_events.boxed())
    }

    /// Locks and returns the engine's latest view of each worker.
    pub fn views(&self) -> MutexGuard<'_, HashMap<WorkerKey, WorkerView>> {
        crate::lock(&self.views)
    }

    /// Returns a Worker's pod.
    ///
    /// An orphaned pod counts too, since it is about to be adopted and its steps must keep running.
    pub fn pod_of(&self, worker: &Worker) -> Option<Arc<Pod>> {
        let pod = self.pods.get(&ObjectRef::new(&pod_name(worker)).within(worker.metadata.namespace.as_ref()?))?;
        let is_owned = pod.owner_references().iter().any(|owner| Some(&owner.uid) == worker.metadata.uid.as_ref());
        (is_owned || api::is_orphan(&pod.metadata)).then_some(pod)
    }

    /// Returns the engine's view of a Worker, or `None` until the engine knows the Worker with this UID.
    pub fn view(&self, worker: &Worker) -> Option<WorkerView> {
        self.views().get(&key_of(worker)).filter(|view| Some(view.id.to_string()) == worker.metadata.uid).cloned()
    }
}

/// Starts a reflector, and returns its store and its events once the first list is complete.
///
/// The store stays current only while the returned stream is polled.
pub async fn reflect<K>(
    apis: Vec<Api<DeserializeGuard<K>>>,
    config: watcher::Config,
    to_watch_event: fn(&K) -> WatchEvent,
) -> (Store<K>, BoxStream<'static, WatchEvent>)
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + Sync + 'static,
{
    let (store, mut writer) = reflector::store();
    let events = skip_malformed(watch(apis, config));
    let mut watch_events = (events.filter_map(move |event| {
        let event = event.modify(|object| object.meta_mut().managed_fields = None);
        writer.apply_watcher_event(&event);
        ready(match event {
            Event::Apply(object) | Event::Delete(object) => Some(to_watch_event(&object)),
            Event::InitDone => Some(WatchEvent::Relisted),
            Event::Init | Event::InitApply(_) => None,
        })
    }))
    .boxed();
    // The first event marks the end of the initial list.
    watch_events.next().await;
    (store, watch_events)
}
