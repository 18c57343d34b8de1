//! Reads from a Node whether it is down, cordoned or about to be terminated.

use k8s_openapi::api::core::v1::{Node, Toleration};
use kube::ResourceExt;
use limpet_crds::{Timestamp, WorkerSettings};

use crate::now;

/// The key of the taint on a cordoned node.
pub const CORDON: &str = "node.kubernetes.io/unschedulable";
/// The cause of a drain when the worker's node is cordoned.
pub const CORDONED: &str = "its node is cordoned";

/// The keys of the taints that announce a node's termination.
const TERMINATION_TAINTS: [&str; 9] = [
    "ToBeDeletedByClusterAutoscaler",
    "aws-node-termination-handler/asg-lifecycle-termination",
    "aws-node-termination-handler/rebalance-recommendation",
    "aws-node-termination-handler/scheduled-maintenance",
    "aws-node-termination-handler/spot-itn",
    "cloud.google.com/impending-node-termination",
    "karpenter.sh/disrupted",
    "node.cloudprovider.kubernetes.io/shutdown",
    "node.kubernetes.io/out-of-service",
];

/// Returns when the node stopped being Ready, or `None` if it is Ready.
pub fn not_ready_since(node: &Node) -> Option<Timestamp> {
    let conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let ready = conditions.into_iter().find(|condition| condition.type_ == "Ready");
    if ready.is_some_and(|ready| ready.status == "True") {
        return None;
    }
    let since = ready.and_then(|ready| ready.last_transition_time.clone()).or(node.creation_timestamp());
    Some(since.map(|time| time.0.into()).unwrap_or_default())
}

/// Returns whether the pod template tolerates the `NoSchedule` taint with this key.
///
/// A worker stays on a node whose taint it tolerates, since its replacement could be scheduled there again.
fn tolerates(settings: &WorkerSettings, key: &str) -> bool {
    let covers = |it: &Toleration| {
        let covers_all = it.key.as_deref().is_none_or(str::is_empty) && it.operator.as_deref() == Some("Exists");
        let covers_scheduling = matches!(it.effect.as_deref(), None | Some("" | "NoSchedule"));
        covers_scheduling && (covers_all || it.key.as_deref() == Some(key))
    };
    settings.template.spec.iter().flat_map(|pod| pod.tolerations.iter().flatten()).any(covers)
}

/// Returns when the node was cordoned, or `None` if it is not cordoned or the worker tolerates that.
pub fn cordoned_since(node: &Node, settings: &WorkerSettings) -> Option<Timestamp> {
    let spec = node.spec.as_ref().filter(|spec| spec.unschedulable == Some(true) && !tolerates(settings, CORDON))?;
    // The node controller adds the taint shortly after the cordon. Until then, the cordon counts from now.
    let added = spec.taints.iter().flatten().find(|taint| taint.key == CORDON).and_then(|it| it.time_added.as_ref());
    Some(added.map_or_else(now, |time| time.0.into()))
}

/// Returns why a worker must leave a node that is about to be terminated, whether or not another node has capacity.
pub fn termination_cause(node: &Node, settings: &WorkerSettings) -> Option<String> {
    let taints = node.spec.as_ref()?.taints.iter().flatten().filter(|taint| taint.effect != "PreferNoSchedule");
    let taint_key = taints
        .map(|taint| taint.key.as_str())
        .find(|key| TERMINATION_TAINTS.contains(key) && !tolerates(settings, key))?;
    Some(format!("node {} has the taint {taint_key}", node.name_any()))
}

#[cfg(test)]
mod tests {
    use limpet_crds::WorkerPoolSpec;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn node(spec: Value) -> Node {
        from_value(json!({"metadata": {"name": "n"}, "spec": spec})).unwrap()
    }

    fn tolerating(tolerations: Value) -> WorkerSettings {
        let template = json!({"spec": {"containers": [{"name": "main"}], "tolerations": tolerations}});
        from_value::<WorkerPoolSpec>(json!({"template": template})).unwrap().settings().unwrap()
    }

    #[test]
    fn a_worker_leaves_on_a_termination_taint() {
        let leaves = |key: &str| {
            termination_cause(&node(json!({"taints": [{"key": key, "effect": "NoSchedule"}]})), &tolerating(json!([])))
        };
        assert!(TERMINATION_TAINTS.iter().all(|key| leaves(key).unwrap().ends_with(key)));
        assert_eq!(leaves("nvidia.com/gpu"), None);
    }

    #[test]
    fn a_cordon_counts_from_its_taint_unless_it_is_tolerated() {
        let taint = json!({"key": CORDON, "effect": "NoSchedule", "timeAdded": "1970-01-01T00:00:05Z"});
        let cordoned = node(json!({"unschedulable": true, "taints": [taint]}));
        let since = |tolerations| cordoned_since(&cordoned, &tolerating(tolerations));
        assert_eq!(since(json!([])), Some(Timestamp::from_millis(5000)));
        assert_eq!(since(json!([{"operator": "Exists"}])), None);
        assert!(since(json!([{"operator": "Exists", "effect": "NoExecute"}])).is_some());
    }
}
