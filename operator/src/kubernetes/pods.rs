//! Small facts about a worker's pod.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use limpet_crds::Worker;

/// Returns the name of a Worker's pod.
///
/// The name includes part of the Worker's UID, so that a pod that is stuck on a dead node does not block the pod of the
/// next Worker with the same name.
pub fn pod_name(worker: &Worker) -> String {
    format!("{}-{}", worker.name_any(), worker.uid().unwrap_or_default().chars().take(5).collect::<String>())
}

/// Returns the name of the node that the pod is scheduled on.
pub fn node_of(pod: &Pod) -> Option<&str> {
    pod.spec.as_ref()?.node_name.as_deref()
}

/// Returns whether the pod is in a terminal phase.
pub fn has_terminated(pod: &Pod) -> bool {
    matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Failed" | "Succeeded"))
}

/// Returns the kubelet's message, if it has evicted the pod.
pub fn eviction_message(pod: &Pod) -> Option<&str> {
    let status = pod.status.as_ref()?;
    let is_evicted = has_terminated(pod) && status.reason.as_deref() == Some("Evicted");
    if is_evicted { status.message.as_deref() } else { None }
}
