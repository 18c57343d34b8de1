//! One Worker, read together with its pod, its Node and its pool.

use std::sync::Arc;

use k8s_openapi::api::core::v1::{Container, Node, Pod};
use kube::{ResourceExt, runtime::reflector::ObjectRef};
use limpet_crds::{Duration, Timestamp, Worker, WorkerSettings, WorkerStatus, labels};
use limpet_engine::{WorkerFacts, WorkerView, clip};

use super::{container, nodes, status::POD_REFUSED};
use crate::{
    kubernetes::mirror::{Mirror, key_of},
    now,
    projection::{self, gpu},
};

const MAX_PROBLEM_BYTES: usize = 700;

pub struct Observed {
    pub worker: Arc<Worker>,
    pub settings: WorkerSettings,
    pub pod: Option<Arc<Pod>>,
    pub facts: WorkerFacts,
    /// The kubelet's word for a container that cannot start, such as `ImagePullBackOff`.
    pub pod_fault: Option<String>,
    /// Why it drains.
    pub drain: Option<String>,
    pub draining_since: Option<Timestamp>,
    /// Set while its node is cordoned. From then on its pod may be evicted, so that a drain of the node ends.
    pub protected_until: Option<Timestamp>,
    /// Since when its pod's node has been down.
    pub lost_since: Option<Timestamp>,
}

/// Holds the Worker's UID, so that a pod which is stuck on a dead node is not in the way of the next Worker's.
pub fn pod_name(worker: &Worker) -> String {
    format!("{}-{}", worker.name_any(), worker.uid().unwrap_or_default().chars().take(5).collect::<String>())
}

pub fn node_of(pod: &Pod) -> Option<&str> {
    pod.spec.as_ref()?.node_name.as_deref()
}

pub fn has_ended(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Failed" | "Succeeded"))
}

/// The worker's container, with what admission has added, such as a LimitRange's defaults. It need not come first.
fn container_in<'a>(pod: Option<&'a Pod>, settings: &'a WorkerSettings) -> &'a Container {
    let mut containers = pod.and_then(|pod| pod.spec.as_ref()).into_iter().flat_map(|spec| &spec.containers);
    containers.find(|container| container.name == settings.container.name).unwrap_or(&settings.container)
}

impl Observed {
    /// Absent for a Worker that is being deleted, or that the operator did not write.
    pub fn of(worker: Arc<Worker>, mirror: &Mirror) -> Option<Self> {
        let settings =
            worker.spec.pool_spec.stored_settings().ok().filter(|_| worker.metadata.deletion_timestamp.is_none())?;
        let key = key_of(&*worker);
        let pod = mirror.pod_of(&worker);
        let facts = projection::bare_facts(key, worker.uid()?.parse().ok()?, &worker.spec.pool, &settings.spec);
        let mut seen = Self {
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
        let node = seen.find_node(mirror);
        seen.read_node(node.as_ref(), mirror);
        seen.read_pod();
        seen.read_drain(node.as_ref(), mirror);
        Some(seen)
    }

    pub fn container(&self) -> &Container {
        container_in(self.pod.as_deref(), &self.settings)
    }

    /// Whether its pod is to be kept from evictions.
    pub fn is_protected(&self, view: &WorkerView) -> bool {
        view.runs > 0 && self.protected_until.is_none_or(|end| now() < end)
    }

    fn status(&self) -> WorkerStatus {
        self.worker.status.clone().unwrap_or_default()
    }

    /// Sets the name of its node, and returns that if it exists.
    fn find_node(&mut self, mirror: &Mirror) -> Option<Node> {
        // A worker whose pod was evicted from a cordoned node stays there until it has drained.
        let drained_from = || {
            let last = mirror.nodes.get(&self.status().node.filter(|_| self.pod.is_none())?)?;
            nodes::cordoned_since(&last, &self.settings).map(|_| last.name_any())
        };
        let scheduled_on = self.pod.as_deref().and_then(node_of).map(Into::into);
        self.facts.node = scheduled_on.or_else(|| mirror.view(&self.worker)?.pinned_node).or_else(drained_from);
        mirror.nodes.get(self.facts.node.as_ref()?)
    }

    fn read_node(&mut self, node: Option<&Node>, mirror: &Mirror) {
        let status = self.status();
        let is_scheduled = self.pod.as_deref().and_then(node_of).is_some();
        let known_gpu = status.gpu.filter(|_| self.facts.node.is_some() && status.node == self.facts.node);
        let Some(node) = node else {
            if self.facts.node.is_some() {
                self.facts.gpu = known_gpu;
                self.facts.labels = self.worker.labels().clone();
                self.facts.node_problem = Some("gone".into());
                // A Node that was deleted does not come back, so there is nothing to wait for.
                self.lost_since = is_scheduled.then(Timestamp::default);
            }
            return;
        };
        let container = container_in(self.pod.as_deref(), &self.settings);
        let pod = self.pod.as_ref().map_or(&self.settings.template.spec, |pod| &pod.spec);
        let probe = mirror.view(&self.worker).and_then(|view| view.probe);
        let with_probe = |gpu| gpu::with_probe(gpu, probe.as_ref());
        let read = gpu::of_container(container, node).map(with_probe);
        self.facts.gpu = gpu::keep_known(read, known_gpu.as_ref()).map(with_probe);
        self.facts.capacity = projection::capacity(container, pod.as_ref(), node);
        self.facts.labels = projection::worker_labels(
            &self.worker.spec.pool,
            &self.settings.spec,
            node.labels(),
            self.facts.gpu.as_ref(),
        );
        let outage = nodes::outage(node);
        self.facts.node_problem = outage.map(|_| "NotReady".into());
        self.lost_since = outage.filter(|_| is_scheduled);
    }

    fn read_pod(&mut self) {
        let Some(pod) = &self.pod else {
            let status = self.status();
            let refusal = status.message.filter(|_| status.reason.as_deref() == Some(POD_REFUSED));
            self.facts.pod_problem = refusal.map(|refusal| clip(&refusal, MAX_PROBLEM_BYTES));
            return;
        };
        let is_live = pod.metadata.deletion_timestamp.is_none() && !has_ended(pod);
        self.facts.pod = pod.uid().filter(|_| is_live);
        self.facts.last_exit = container::last_exit(pod, &self.settings);
        if let Some((fault, problem)) = container::trouble(pod, &self.settings) {
            self.pod_fault = fault;
            self.facts.pod_problem = Some(clip(&problem, MAX_PROBLEM_BYTES));
        }
    }

    /// A cordon alone starts no drain. The pool does that once there is somewhere to go, and an eviction does.
    fn read_drain(&mut self, node: Option<&Node>, mirror: &Mirror) {
        let cordoned_since = node.and_then(|node| nodes::cordoned_since(node, &self.settings));
        let evicted_after = cordoned_since.filter(|_| self.facts.pod.is_none());
        self.drain = (self.worker.annotations().get(labels::RETIRING).cloned())
            .or_else(|| (self.worker.spec.drain == Some(true)).then(|| "spec.drain is set".into()))
            .or_else(|| nodes::termination(node?, &self.settings))
            .or_else(|| evicted_after.map(|_| nodes::CORDONED.into()));
        if self.drain.is_some() {
            let since = self.status().draining_since.unwrap_or_else(now);
            self.draining_since = Some(evicted_after.map_or(since, |cordon| cordon.min(since)));
        }

        // Unlike the rest of a pool's spec, this can be changed for a worker that is already draining.
        let pool = mirror.pools.get(&ObjectRef::new(&self.worker.spec.pool).within(&self.facts.key.namespace));
        let timeout = pool.and_then(|pool| Duration::at("", &pool.spec.drain_timeout).ok().flatten());
        let timeout = timeout.unwrap_or(self.settings.drain_timeout);
        self.facts.drain_deadline = self.draining_since.map(|since| since + timeout);
        self.protected_until = cordoned_since.map(|since| since + timeout);
    }
}
