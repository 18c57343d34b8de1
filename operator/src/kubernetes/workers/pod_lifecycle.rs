//! Reconciles a Worker's pod: creates it, protects it from eviction while it is busy, and replaces it when necessary.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::{Api, ResourceExt, runtime::reflector::ObjectRef};
use limpet_crds::{Worker, labels};
use limpet_engine::{WorkerKey, WorkerView};

use super::{Observed, nodes, pod, workspace};
use crate::{
    kubernetes::{
        api,
        backoff::Rejection,
        pods::{has_terminated, node_of, pod_name},
        shared::Shared,
    },
    lock, now,
};

/// The minimum age at which a terminated pod is replaced, so that the Worker's status has time to show the cause.
const MIN_POD_AGE: Duration = Duration::from_secs(5);

/// The backoff of each worker whose pods keep being rejected by the API server or by a kubelet, by key and UID.
#[derive(Default)]
pub struct PodBackoffs(Mutex<HashMap<(WorkerKey, Option<String>), Rejection>>);

impl PodBackoffs {
    fn key(observed: &Observed) -> (WorkerKey, Option<String>) {
        (observed.facts.key.clone(), observed.worker.uid())
    }

    fn get(&self, observed: &Observed) -> Rejection {
        lock(&self.0).get(&Self::key(observed)).cloned().unwrap_or_default()
    }

    fn clear(&self, observed: &Observed) {
        lock(&self.0).remove(&Self::key(observed));
    }

    /// Records a failure, and returns the delay before the next retry. `message` is empty if the pod was created but
    /// has terminated.
    fn record_failure(&self, shared: &Shared, observed: &Observed, message: String) -> Duration {
        let mut all = lock(&self.0);
        // This map is not notified when a Worker is deleted, so prune deleted Workers before it would grow.
        if all.len() == all.capacity() {
            let uid_of = |key: &WorkerKey| {
                shared.cache.workers.get(&ObjectRef::new(&key.name).within(&key.namespace)).and_then(|it| it.uid())
            };
            all.retain(|(key, uid), _| uid_of(key) == *uid);
        }
        let rejection = all.entry(Self::key(observed)).or_default();
        rejection.message = message;
        rejection.backoff.record_failure()
    }
}

/// The outcome of reconciling a Worker's pod.
#[derive(Default)]
pub struct PodOutcome {
    /// When to reconcile again, if no watch event will trigger that.
    pub requeue_after: Option<Duration>,
    /// The API server's message, if it rejected the pod or its PersistentVolumeClaim.
    pub rejection: Option<String>,
}

/// Adopts or deletes orphaned pods, and then takes the next action that the Worker's own pod needs, if any.
pub async fn reconcile_pod(
    shared: &Shared,
    backoffs: &PodBackoffs,
    observed: &Observed,
    view: &WorkerView,
) -> kube::Result<PodOutcome> {
    let pods: Api<Pod> = api::in_namespace_of(&shared.client, &observed.worker.metadata);
    let others = other_pods(shared, observed);
    for orphan in others.iter().chain(&observed.pod).filter(|pod| is_orphan_of(pod, &observed.worker)) {
        // A pod's agent can serve only the Worker UID that the pod was created for. A restore gives a Worker a new UID,
        // and so a new pod name.
        if orphan.name_any() == pod_name(&observed.worker) {
            api::adopt::<Pod, _>(&shared.client, &orphan.metadata, &*observed.worker).await?;
        } else {
            api::delete(&pods, &orphan.metadata, false).await?;
        }
    }
    let Some(pod) = &observed.pod else {
        let is_leaving = observed.drain.is_some() && view.runs == 0;
        if is_leaving || others.iter().any(|pod| is_running_predecessor(shared, pod, &observed.worker)) {
            return Ok(PodOutcome::default());
        }
        return with_backoff(shared, backoffs, observed, create_pod(shared, observed, view)).await;
    };
    if pod.metadata.deletion_timestamp.is_some() {
        return Ok(PodOutcome::default());
    }
    if has_terminated(pod) {
        return replace_terminated(shared, backoffs, observed, pod).await;
    }
    if observed.facts.pod_problem.is_none() {
        backoffs.clear(observed);
    }

    let is_misplaced = match node_of(pod) {
        Some(node) => view.pinned_node.as_deref().is_some_and(|pinned| pinned != node),
        None => pod.annotations().get(labels::PINNED_NODE) != view.pinned_node.as_ref(),
    };
    if is_misplaced {
        api::delete(&pods, &pod.metadata, false).await?;
    } else if node_of(pod).is_none() && observed.settings.claim.is_some() {
        // The pod may be waiting for a claim that is missing.
        return with_backoff(shared, backoffs, observed, create_claim(shared, observed)).await;
    } else if pod.labels().contains_key(labels::BUSY) != observed.is_protected(view) {
        api::patch_metadata(&pods, &pod.metadata, pod::protection(&observed.settings, observed.is_protected(view)))
            .await?;
    }
    Ok(PodOutcome::default())
}

/// Sends the request, unless the worker is in backoff after a rejection. Any error response from the API server counts
/// as a rejection.
async fn with_backoff(
    shared: &Shared,
    backoffs: &PodBackoffs,
    observed: &Observed,
    request: impl Future<Output = kube::Result<()>>,
) -> kube::Result<PodOutcome> {
    let last = backoffs.get(observed);
    let was_rejected = !last.message.is_empty();
    if was_rejected && let Some(wait) = last.backoff.remaining() {
        return Ok(PodOutcome { requeue_after: Some(wait), rejection: Some(last.message) });
    }
    match request.await {
        Ok(()) => Ok(PodOutcome::default()),
        Err(kube::Error::Api(status)) => {
            let wait = backoffs.record_failure(shared, observed, status.message.clone());
            Ok(PodOutcome { requeue_after: Some(wait), rejection: Some(status.message) })
        }
        Err(error) => Err(error),
    }
}

/// Deletes a terminated pod once it is old enough, so that a later reconcile creates a new one.
///
/// A kubelet that rejects one pod may reject the next just as fast, so each pod is kept for longer than the last.
async fn replace_terminated(
    shared: &Shared,
    backoffs: &PodBackoffs,
    observed: &Observed,
    pod: &Pod,
) -> kube::Result<PodOutcome> {
    let created = pod.creation_timestamp().map(|time| time.0.into()).unwrap_or_default();
    let wait = MIN_POD_AGE.max(backoffs.get(observed).backoff.delay()).saturating_sub(now().since(created));
    if !wait.is_zero() {
        return Ok(PodOutcome { requeue_after: Some(wait), rejection: None });
    }
    api::delete(&api::in_namespace_of::<Pod>(&shared.client, &pod.metadata), &pod.metadata, false).await?;
    backoffs.record_failure(shared, observed, String::new());
    Ok(PodOutcome::default())
}

/// Creates the Worker's PersistentVolumeClaim, if it needs one, and its pod.
async fn create_pod(shared: &Shared, observed: &Observed, view: &WorkerView) -> kube::Result<()> {
    create_claim(shared, observed).await?;
    let pods: Api<Pod> = api::in_namespace_of(&shared.client, &observed.worker.metadata);
    let plain = pod::build(observed, view, &shared.replica);
    // An admission policy may forbid the change that makes the workspace writable. The pod may work without that
    // change, so fall back to the plain pod.
    if let Some(writable) = workspace::with_writable_workspace(&plain, observed, &shared.replica.options) {
        match api::create(&pods, &writable).await {
            Err(error) if matches!(api::status_code(&error), Some(400 | 403 | 422)) => {}
            result => return result,
        }
    }
    api::create(&pods, &plain).await
}

/// Creates the Worker's PersistentVolumeClaim, if it needs one and has none.
async fn create_claim(shared: &Shared, observed: &Observed) -> kube::Result<()> {
    let Some(claim) = pod::claim(observed) else { return Ok(()) };
    let claims: Api<PersistentVolumeClaim> = api::in_namespace_of(&shared.client, &claim.metadata);
    // Check first, because a ResourceQuota counts a create against the namespace even if the create then fails.
    match api::get_metadata(&claims, &claim.name_any()).await? {
        Some(_) => Ok(()),
        None => api::create(&claims, &claim).await,
    }
}

/// Returns the pods that are labelled with this worker's name, other than this Worker's own pod.
fn other_pods(shared: &Shared, observed: &Observed) -> Vec<Arc<Pod>> {
    let key = &observed.facts.key;
    let own = observed.pod.as_ref().and_then(|pod| pod.metadata.uid.as_ref());
    shared.cache.pods.state_filter(|pod| {
        pod.labels().get(labels::WORKER) == Some(&key.name)
            && pod.metadata.namespace.as_ref() == Some(&key.namespace)
            && pod.metadata.uid.as_ref() != own
    })
}

/// Returns whether the pod was created for a Worker of this name, and has no controller now.
fn is_orphan_of(pod: &Pod, worker: &Worker) -> bool {
    is_named_for(pod, worker) && api::is_orphan(&pod.metadata)
}

/// Returns whether the pod's name has the form that `pod_name` gives to a Worker of this name, with any UID.
fn is_named_for(pod: &Pod, worker: &Worker) -> bool {
    let name = pod.name_any();
    name.len() == pod_name(worker).len() && name.starts_with(&format!("{}-", worker.name_any()))
}

/// Returns whether the pod belongs to an earlier Worker of this name and is on a Ready node. Such a pod may still hold
/// the GPU and the hostPath directory.
fn is_running_predecessor(shared: &Shared, pod: &Pod, worker: &Worker) -> bool {
    let is_up = |node: &str| shared.cache.nodes.get(node).is_some_and(|node| nodes::not_ready_since(&node).is_none());
    let was_a_worker = is_named_for(pod, worker) || pod.owner_references().iter().any(|owner| owner.kind == "Worker");
    was_a_worker && node_of(pod).is_some_and(is_up)
}
