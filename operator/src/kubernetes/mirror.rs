//! The operator's copy of pools, Workers, their pods and Nodes, beside what the engine knows of each worker.

use std::{
    collections::HashMap,
    fmt::Debug,
    future::ready,
    sync::{Arc, Mutex, MutexGuard},
};

use futures::{Stream, StreamExt, stream::BoxStream};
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
    scope::{Scope, watch},
    workers::pod_name,
};

pub struct Mirror {
    pub pools: Store<WorkerPool>,
    pub workers: Store<Worker>,
    pub pods: Store<Pod>,
    pub nodes: NodeCache,
    views: Mutex<HashMap<WorkerKey, WorkerView>>,
}

/// What has changed in the mirror.
pub enum Sighting {
    /// The key holds the pool's name.
    Pool(WorkerKey),
    Worker {
        key: WorkerKey,
        pool: String,
    },
    PodOf(WorkerKey),
    Node(String),
    /// A watch has started over, and may have missed deletions.
    Everything,
}

pub fn key_of(object: &impl ResourceExt) -> WorkerKey {
    WorkerKey { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
}

impl Mirror {
    /// Returns once every kind has been listed. The mirror stays current only while the stream is polled.
    pub async fn watch(client: &Client, scope: &Scope) -> (Self, BoxStream<'static, Sighting>) {
        let all = watcher::Config::default;
        let pools = reflect(scope.apis(client), all(), |pool| Sighting::Pool(key_of(pool)));
        let workers = reflect(scope.apis(client), all(), |worker: &Worker| Sighting::Worker {
            key: key_of(worker),
            pool: worker.spec.pool.clone(),
        });
        let pods = reflect(scope.apis(client), all().labels(labels::WORKER), |pod: &Pod| {
            let name = pod.labels().get(labels::WORKER).cloned().unwrap_or_default();
            Sighting::PodOf(WorkerKey { name, ..key_of(pod) })
        });
        let nodes = NodeCache::watch(client);
        let ((pools, pool_events), (workers, worker_events), (pods, pod_events), (nodes, node_events)) =
            tokio::join!(pools, workers, pods, nodes);

        let sightings = futures::stream::select_all([pool_events, worker_events, pod_events, node_events]);
        (Self { pools, workers, pods, nodes, views: Mutex::default() }, sightings.boxed())
    }

    pub fn views(&self) -> MutexGuard<'_, HashMap<WorkerKey, WorkerView>> {
        crate::lock(&self.views)
    }

    /// An orphan counts too, since it is about to be adopted and its steps must go on.
    pub fn pod_of(&self, worker: &Worker) -> Option<Arc<Pod>> {
        let pod = self.pods.get(&ObjectRef::new(&pod_name(worker)).within(worker.metadata.namespace.as_ref()?))?;
        let is_owned = pod.owner_references().iter().any(|owner| Some(&owner.uid) == worker.metadata.uid.as_ref());
        (is_owned || api::is_orphan(&pod.metadata)).then_some(pod)
    }

    /// Absent until the engine has been told of this very Worker.
    pub fn view(&self, worker: &Worker) -> Option<WorkerView> {
        self.views().get(&key_of(worker)).filter(|view| Some(view.id.to_string()) == worker.metadata.uid).cloned()
    }
}

pub async fn reflect<K>(
    apis: Vec<Api<DeserializeGuard<K>>>,
    config: watcher::Config,
    sighting: fn(&K) -> Sighting,
) -> (Store<K>, BoxStream<'static, Sighting>)
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + Sync + 'static,
{
    let (store, mut writer) = reflector::store();
    let events = readable(watch(apis, config));
    let mut sightings = (events.filter_map(move |event| {
        let event = event.modify(|object| object.meta_mut().managed_fields = None);
        writer.apply_watcher_event(&event);
        ready(match event {
            Event::Apply(object) | Event::Delete(object) => Some(sighting(&object)),
            Event::InitDone => Some(Sighting::Everything),
            Event::Init | Event::InitApply(_) => None,
        })
    }))
    .boxed();
    // The first sighting is the end of the first list.
    sightings.next().await;
    (store, sightings)
}

/// One object that cannot be read must not hide the others.
pub fn readable<K>(events: impl Stream<Item = Event<DeserializeGuard<K>>>) -> impl Stream<Item = Event<K>> {
    let open = |guard: DeserializeGuard<K>| {
        guard
            .0
            .inspect_err(|bad| tracing::warn!(bad.metadata.namespace, bad.metadata.name, bad.error, "cannot read"))
            .ok()
    };
    events.filter_map(move |event| {
        ready(match event {
            Event::Apply(guard) => open(guard).map(Event::Apply),
            Event::Delete(guard) => open(guard).map(Event::Delete),
            Event::InitApply(guard) => open(guard).map(Event::InitApply),
            Event::Init => Some(Event::Init),
            Event::InitDone => Some(Event::InitDone),
        })
    })
}
