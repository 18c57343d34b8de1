//! Creates, protects and replaces a Worker's pod.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::{Api, ResourceExt, runtime::reflector::ObjectRef};
use limpet_crds::{Worker, labels};
use limpet_engine::{WorkerKey, WorkerView};

use super::{
    Observed, nodes,
    observe::{self, node_of, pod_name},
    pod, workspace,
};
use crate::{
    kubernetes::{api, backoff::Refusal, leader::Shared},
    lock, now,
};

/// A pod that has ended stays at least this long, so that its Worker shows why.
const MIN_POD_LIFE: Duration = Duration::from_secs(5);

/// The workers whose pods keep being refused, by the API server or by a kubelet.
#[derive(Default)]
pub struct Setbacks(Mutex<HashMap<(WorkerKey, Option<String>), Refusal>>);

impl Setbacks {
    fn key(seen: &Observed) -> (WorkerKey, Option<String>) {
        (seen.facts.key.clone(), seen.worker.uid())
    }

    fn of(&self, seen: &Observed) -> Refusal {
        lock(&self.0).get(&Self::key(seen)).cloned().unwrap_or_default()
    }

    fn clear(&self, seen: &Observed) {
        lock(&self.0).remove(&Self::key(seen));
    }

    /// Returns the wait that follows.
    fn note(&self, shared: &Shared, seen: &Observed, message: String) -> Duration {
        let mut all = lock(&self.0);
        // Nothing tells of a Worker's deletion here, so those that are gone are dropped before the map would grow.
        if all.len() == all.capacity() {
            let uid_of = |key: &WorkerKey| {
                shared.mirror.workers.get(&ObjectRef::new(&key.name).within(&key.namespace)).and_then(|it| it.uid())
            };
            all.retain(|(key, uid), _| uid_of(key) == *uid);
        }
        let refusal = all.entry(Self::key(seen)).or_default();
        refusal.message = message;
        refusal.backoff.fail()
    }
}

#[derive(Default)]
pub struct Tended {
    /// When to look again, if no watch will tell.
    pub look_again: Option<Duration>,
    /// Why the API server would not create the pod or its volume claim.
    pub refusal: Option<String>,
}

pub async fn tend_pod(
    shared: &Shared,
    setbacks: &Setbacks,
    seen: &Observed,
    view: &WorkerView,
) -> kube::Result<Tended> {
    let pods: Api<Pod> = api::beside(&shared.client, &seen.worker.metadata);
    let others = other_pods(shared, seen);
    for orphan in others.iter().chain(&seen.pod).filter(|pod| is_orphan_of(pod, &seen.worker)) {
        // An agent can only be the Worker that its pod was made for, and a restore gives a Worker a new UID.
        if orphan.name_any() == pod_name(&seen.worker) {
            api::adopt::<Pod, _>(&shared.client, &orphan.metadata, &*seen.worker).await?;
        } else {
            api::delete(&pods, &orphan.metadata, false).await?;
        }
    }
    let Some(pod) = &seen.pod else {
        let is_leaving = seen.drain.is_some() && view.runs == 0;
        if is_leaving || others.iter().any(|pod| is_running_predecessor(shared, pod, &seen.worker)) {
            return Ok(Tended::default());
        }
        return with_backoff(shared, setbacks, seen, create_pod(shared, seen, view)).await;
    };
    if pod.metadata.deletion_timestamp.is_some() {
        return Ok(Tended::default());
    }
    if observe::has_ended(pod) {
        return replace_ended(shared, setbacks, seen, pod).await;
    }
    if seen.facts.pod_problem.is_none() {
        setbacks.clear(seen);
    }

    let is_misplaced = match node_of(pod) {
        Some(node) => view.pinned_node.as_deref().is_some_and(|pinned| pinned != node),
        None => pod.annotations().get(labels::PINNED_NODE) != view.pinned_node.as_ref(),
    };
    if is_misplaced {
        api::delete(&pods, &pod.metadata, false).await?;
    } else if node_of(pod).is_none() && seen.settings.claim.is_some() {
        // The pod may be waiting for a claim that is missing.
        return with_backoff(shared, setbacks, seen, create_claim(shared, seen)).await;
    } else if pod.labels().contains_key(labels::BUSY) != seen.is_protected(view) {
        api::patch_metadata(&pods, &pod.metadata, pod::protection(&seen.settings, seen.is_protected(view))).await?;
    }
    Ok(Tended::default())
}

/// Makes the request, unless the wait after the last refusal is not over. Any answer but success is a refusal.
async fn with_backoff(
    shared: &Shared,
    setbacks: &Setbacks,
    seen: &Observed,
    request: impl Future<Output = kube::Result<()>>,
) -> kube::Result<Tended> {
    let last = setbacks.of(seen);
    if let Some(wait) = last.backoff.remaining().filter(|_| !last.message.is_empty()) {
        return Ok(Tended { look_again: Some(wait), refusal: Some(last.message) });
    }
    match request.await {
        Ok(()) => Ok(Tended::default()),
        Err(kube::Error::Api(status)) => {
            let wait = setbacks.note(shared, seen, status.message.clone());
            Ok(Tended { look_again: Some(wait), refusal: Some(status.message) })
        }
        Err(error) => Err(error),
    }
}

/// A kubelet that refuses one pod may refuse the next as fast, so each stays for longer than the last.
async fn replace_ended(shared: &Shared, setbacks: &Setbacks, seen: &Observed, pod: &Pod) -> kube::Result<Tended> {
    let created = pod.creation_timestamp().map(|time| time.0.into()).unwrap_or_default();
    let wait = MIN_POD_LIFE.max(setbacks.of(seen).backoff.delay()).saturating_sub(now().since(created));
    if !wait.is_zero() {
        return Ok(Tended { look_again: Some(wait), refusal: None });
    }
    api::delete(&api::beside::<Pod>(&shared.client, &pod.metadata), &pod.metadata, false).await?;
    setbacks.note(shared, seen, String::new());
    Ok(Tended::default())
}

async fn create_pod(shared: &Shared, seen: &Observed, view: &WorkerView) -> kube::Result<()> {
    create_claim(shared, seen).await?;
    let pods: Api<Pod> = api::beside(&shared.client, &seen.worker.metadata);
    let plain = pod::build(seen, view, &shared.replica);
    // A policy may forbid what makes the workspace writable, and the pod may well do without.
    if let Some(helped) = workspace::made_writable(&plain, seen, &shared.replica.options) {
        match api::create(&pods, &helped).await {
            Err(error) if matches!(api::code(&error), Some(400 | 403 | 422)) => {}
            result => return result,
        }
    }
    api::create(&pods, &plain).await
}

async fn create_claim(shared: &Shared, seen: &Observed) -> kube::Result<()> {
    let Some(claim) = pod::claim(seen) else { return Ok(()) };
    let claims: Api<PersistentVolumeClaim> = api::beside(&shared.client, &claim.metadata);
    // A quota counts a create against the namespace even if it then fails, so this looks first.
    match api::get_metadata(&claims, &claim.name_any()).await? {
        Some(_) => Ok(()),
        None => api::create(&claims, &claim).await,
    }
}

/// The pods that carry this worker's name, but are not this Worker's own.
fn other_pods(shared: &Shared, seen: &Observed) -> Vec<Arc<Pod>> {
    let key = &seen.facts.key;
    let own = seen.pod.as_ref().and_then(|pod| pod.metadata.uid.as_ref());
    shared.mirror.pods.state_filter(|pod| {
        pod.labels().get(labels::WORKER) == Some(&key.name)
            && pod.metadata.namespace.as_ref() == Some(&key.namespace)
            && pod.metadata.uid.as_ref() != own
    })
}

/// Whether the operator once made the pod for a Worker of this name, and nothing owns it now.
fn is_orphan_of(pod: &Pod, worker: &Worker) -> bool {
    is_named_for(pod, worker) && api::is_orphan(&pod.metadata)
}

fn is_named_for(pod: &Pod, worker: &Worker) -> bool {
    let name = pod.name_any();
    name.len() == pod_name(worker).len() && name.starts_with(&format!("{}-", worker.name_any()))
}

/// The pod of an earlier Worker of this name may still hold the GPU and the hostPath folder.
fn is_running_predecessor(shared: &Shared, pod: &Pod, worker: &Worker) -> bool {
    let is_up = |node: &str| shared.mirror.nodes.get(node).is_some_and(|node| nodes::outage(&node).is_none());
    let was_a_worker = is_named_for(pod, worker) || pod.owner_references().iter().any(|owner| owner.kind == "Worker");
    was_a_worker && node_of(pod).is_some_and(is_up)
}
