//! Derives a Worker's observed state from the cached Worker, its pod, its Node and its pool.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{Container, Node, Pod};
use kube::{ResourceExt, runtime::reflector::ObjectRef};
use limpet_crds::{Duration, Timestamp, Worker, WorkerSettings, WorkerStatus, labels};
use limpet_engine::{WorkerFacts, WorkerView, clip};

use super::{container, nodes};
use crate::{
    kubernetes::{
        cache::{Cache, key_of},
        pods::{self, has_terminated, node_of},
    },
    now,
    projection::{self, gpu},
};

/// The status reason of a Worker whose pod the API server has rejected.
pub const POD_REFUSED: &str = "PodRefused";
const MAX_PROBLEM_BYTES: usize = 700;

/// The observed state of one Worker.
pub struct Observed {
    pub worker: Arc<Worker>,
    pub settings: WorkerSettings,
    pub pod: Option<Arc<Pod>>,
    /// The description of the worker that is sent to the engine.
    pub facts: WorkerFacts,
    /// The kubelet's reason for a container that cannot start, such as `ImagePullBackOff`.
    pub pod_fault: Option<String>,
    /// Why the worker is draining, if it is.
    pub drain: Option<String>,
    pub draining_since: Option<Timestamp>,
    /// When the pod loses its protection from eviction, so that a node drain can finish. It is set only while the node
    /// is cordoned.
    pub protected_until: Option<Timestamp>,
    /// When the pod's node went down, if it is down.
    pub lost_since: Option<Timestamp>,
}

/// Returns the worker's container from the pod, or from the template if there is no pod.
///
/// The pod's version includes what admission has added, such as a LimitRange's defaults. It is found by name, since it
/// need not be the first container.
fn container_in<'a>(pod: Option<&'a Pod>, settings: &'a WorkerSettings) -> &'a Container {
    let mut containers = pod.and_then(|pod| pod.spec.as_ref()).into_iter().flat_map(|spec| &spec.containers);
    containers.find(|container| container.name == settings.container.name).unwrap_or(&settings.container)
}

impl Observed {
    /// Observes a Worker. Returns `None` for one that is being deleted, or whose spec the operator did not write.
    pub fn from_cache(worker: Arc<Worker>, cache: &Cache) -> Option<Self> {
        if worker.metadata.deletion_timestamp.is_some() {
            return None;
        }
        let settings = worker.spec.pool_spec.stored_settings().ok()?;
        let key = key_of(&*worker);
        let pod = cache.pod_of(&worker);
        let facts = projection::initial_facts(key, worker.uid()?.parse().ok()?, &worker.spec.pool, &settings.spec);
        let facts = WorkerFacts { revision: worker.spec.revision.clone(), ..facts };
        let mut observed = Self {
            worker,
            settings,
            pod,
            facts,
            pod_fault: None,
            drain: None,
            draining_since: None,
            protected_until: None,
            lost_since: None,
        };
        observed.facts.node = observed.node_name(cache);
        let node = observed.facts.node.as_deref().and_then(|name| cache.nodes.get(name));
        observed.read_node(node.as_ref(), cache);
        observed.read_pod();
        observed.read_drain(node.as_ref(), cache);
        Some(observed)
    }

    pub fn container(&self) -> &Container {
        container_in(self.pod.as_deref(), &self.settings)
    }

    /// Returns whether the pod should be protected from eviction.
    pub fn is_protected(&self, view: &WorkerView) -> bool {
        view.runs > 0 && self.protected_until.is_none_or(|end| now() < end)
    }

    fn status(&self) -> WorkerStatus {
        self.worker.status.clone().unwrap_or_default()
    }

    /// Returns the name of the worker's node: the one that its pod is scheduled on, or else the one that it is pinned
    /// to, or else the cordoned one that its pod was evicted from.
    fn node_name(&self, cache: &Cache) -> Option<String> {
        if let Some(scheduled_on) = self.pod.as_deref().and_then(node_of) {
            return Some(scheduled_on.into());
        }
        if let Some(pinned_to) = cache.view(&self.worker).and_then(|view| view.pinned_node) {
            return Some(pinned_to);
        }
        if self.pod.is_some() {
            return None;
        }
        // A worker whose pod was evicted from a cordoned node keeps that node until it has drained.
        let last_name = self.status().node?;
        let last = cache.nodes.get(&last_name)?;
        nodes::cordoned_since(&last, &self.settings).map(|_| last.name_any())
    }

    /// Fills in what depends on the Node: the worker's GPUs, capacity and labels, and whether the node is down.
    fn read_node(&mut self, node: Option<&Node>, cache: &Cache) {
        let status = self.status();
        let is_scheduled = self.pod.as_deref().and_then(node_of).is_some();
        let is_on_same_node = self.facts.node.is_some() && status.node == self.facts.node;
        let known_gpu = if is_on_same_node { status.gpu } else { None };
        let Some(node) = node else {
            if self.facts.node.is_some() {
                self.facts.gpu = known_gpu;
                self.facts.labels = self.worker.labels().clone();
                self.facts.node_problem = Some("gone".into());
                // A deleted Node does not come back, so date the loss to the epoch, which skips the wait.
                self.lost_since = if is_scheduled { Some(Timestamp::default()) } else { None };
            }
            return;
        };
        let container = container_in(self.pod.as_deref(), &self.settings);
        let pod = self.pod.as_ref().map_or(&self.settings.template.spec, |pod| &pod.spec);
        let probe = cache.view(&self.worker).and_then(|view| view.probe);
        let fill_from_probe = |gpu| gpu::fill_from_probe(gpu, probe.as_ref());
        let read = gpu::container_gpus(container, node).map(fill_from_probe);
        self.facts.gpu = gpu::merge_with_previous(read, known_gpu.as_ref()).map(fill_from_probe);
        self.facts.capacity = projection::capacity(container, pod.as_ref(), node);
        self.facts.labels = projection::worker_labels(
            &self.worker.spec.pool,
            &self.settings.spec,
            node.labels(),
            self.facts.gpu.as_ref(),
        );
        let not_ready_since = nodes::not_ready_since(node);
        self.facts.node_problem = not_ready_since.map(|_| "NotReady".into());
        self.lost_since = if is_scheduled { not_ready_since } else { None };
    }

    /// Fills in what depends on the pod: its UID, its container's last exit, and why it is not running.
    fn read_pod(&mut self) {
        let Some(pod) = &self.pod else {
            let status = self.status();
            let was_rejected = status.reason.as_deref() == Some(POD_REFUSED);
            let rejection = if was_rejected { status.message } else { None };
            self.facts.pod_problem = rejection.map(|rejection| clip(&rejection, MAX_PROBLEM_BYTES));
            return;
        };
        let is_live = pod.metadata.deletion_timestamp.is_none() && !has_terminated(pod);
        self.facts.pod = if is_live { pod.uid() } else { None };
        self.facts.eviction = pods::eviction_message(pod).map(|message| clip(message, MAX_PROBLEM_BYTES));
        self.facts.last_exit = container::last_exit(pod, &self.settings);
        if let Some((fault, problem)) = container::not_running_cause(pod, &self.settings) {
            self.pod_fault = fault;
            self.facts.pod_problem = Some(clip(&problem, MAX_PROBLEM_BYTES));
        }
    }

    /// Fills in whether and why the worker is draining, and the deadlines that follow.
    ///
    /// A cordon alone does not start a drain. The drain starts when the pool retires the worker, which it does once
    /// another node has capacity, or when the pod is evicted.
    fn read_drain(&mut self, node: Option<&Node>, cache: &Cache) {
        let cordoned_since = node.and_then(|node| nodes::cordoned_since(node, &self.settings));
        let evicted_after = if self.facts.pod.is_none() { cordoned_since } else { None };
        self.drain = self.drain_cause(node, evicted_after.is_some());
        if self.drain.is_some() {
            let since = self.status().draining_since.unwrap_or_else(now);
            self.draining_since = Some(evicted_after.map_or(since, |cordon| cordon.min(since)));
        }

        // The timeout is read from the pool, because unlike the rest of the spec it can be changed for a worker that is
        // already draining.
        let pool = cache.pools.get(&ObjectRef::new(&self.worker.spec.pool).within(&self.facts.key.namespace));
        let timeout = pool.and_then(|pool| Duration::at("", &pool.spec.drain_timeout).ok().flatten());
        let timeout = timeout.unwrap_or(self.settings.drain_timeout);
        self.facts.drain_deadline = self.draining_since.map(|since| since + timeout);
        self.protected_until = cordoned_since.map(|since| since + timeout);
    }

    /// Returns why the worker must drain, if it must. `was_evicted` says that its node is cordoned and its pod is gone.
    fn drain_cause(&self, node: Option<&Node>, was_evicted: bool) -> Option<String> {
        if let Some(cause) = self.worker.annotations().get(labels::RETIRING) {
            return Some(cause.clone());
        }
        if self.worker.spec.drain == Some(true) {
            return Some("spec.drain is set".into());
        }
        if let Some(cause) = node.and_then(|node| nodes::termination_cause(node, &self.settings)) {
            return Some(cause);
        }
        if was_evicted { Some(nodes::CORDONED.into()) } else { None }
    }
}
