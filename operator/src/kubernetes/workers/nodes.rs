//! Whether a node is down, or on its way out.

use k8s_openapi::api::core::v1::{Node, Toleration};
use kube::ResourceExt;
use limpet_crds::{Timestamp, WorkerSettings};

use crate::now;

pub const CORDON: &str = "node.kubernetes.io/unschedulable";
/// As the cause of a drain.
pub const CORDONED: &str = "its node is cordoned";

/// Taints that announce the end of a node.
const NOTICES: [&str; 9] = [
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

/// Since when the node has not been Ready.
pub fn outage(node: &Node) -> Option<Timestamp> {
    let conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let ready = conditions.into_iter().find(|condition| condition.type_ == "Ready");
    let since = ready.and_then(|ready| ready.last_transition_time.clone()).or(node.creation_timestamp());
    ready.is_none_or(|ready| ready.status != "True").then(|| since.map(|time| time.0.into()).unwrap_or_default())
}

/// A worker whose template tolerates a sign stays, since its replacement would come back.
fn heeds(settings: &WorkerSettings, key: &str) -> bool {
    let covers = |it: &Toleration| {
        let covers_all = it.key.as_deref().is_none_or(str::is_empty) && it.operator.as_deref() == Some("Exists");
        let covers_scheduling = matches!(it.effect.as_deref(), None | Some("" | "NoSchedule"));
        covers_scheduling && (covers_all || it.key.as_deref() == Some(key))
    };
    !settings.template.spec.iter().flat_map(|pod| pod.tolerations.iter().flatten()).any(covers)
}

/// Since when the node has been cordoned for a worker.
pub fn cordoned_since(node: &Node, settings: &WorkerSettings) -> Option<Timestamp> {
    let spec = node.spec.as_ref().filter(|spec| spec.unschedulable == Some(true) && heeds(settings, CORDON))?;
    // The node controller adds the taint a moment later.
    let added = spec.taints.iter().flatten().find(|taint| taint.key == CORDON).and_then(|it| it.time_added.as_ref());
    Some(added.map_or_else(now, |time| time.0.into()))
}

/// Why a worker must leave the node, whether or not there is another.
pub fn termination(node: &Node, settings: &WorkerSettings) -> Option<String> {
    let taints = node.spec.as_ref()?.taints.iter().flatten().filter(|taint| taint.effect != "PreferNoSchedule");
    let notice = taints.map(|taint| taint.key.as_str()).find(|key| NOTICES.contains(key) && heeds(settings, key))?;
    Some(format!("node {} has the taint {notice}", node.name_any()))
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
            termination(&node(json!({"taints": [{"key": key, "effect": "NoSchedule"}]})), &tolerating(json!([])))
        };
        assert!(NOTICES.iter().all(|key| leaves(key).unwrap().ends_with(key)));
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
