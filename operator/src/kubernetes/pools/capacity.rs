//! Estimates how many more copies of a pod would fit on a node.
//!
//! The estimate sees only Limpet's own pods, and ignores rules between pods, such as anti-affinity. So it may find
//! capacity where the Kubernetes scheduler finds none. It finds none for a pod with resource claims, since a Node does
//! not list those devices.

use k8s_openapi::api::core::v1::{
    Node, NodeSelectorRequirement, NodeSelectorTerm, PodSpec, ResourceRequirements, Taint, Toleration,
};
use kube::ResourceExt;
use limpet_crds::Quantity;

use crate::kubernetes::workers::nodes;

/// Returns how many copies of `pod` fit on `node`, which already runs the pods in `neighbours`.
pub fn pods_that_fit(pod: &PodSpec, node: &Node, neighbours: &[&PodSpec]) -> u64 {
    let has_claims = pod.resource_claims.as_ref().is_some_and(|claims| !claims.is_empty());
    if has_claims || !may_run_on(pod, node) {
        return 0;
    }
    let allocatable = node.status.as_ref().and_then(|status| status.allocatable.as_ref());
    let copies = |resource: &str| {
        let total = allocatable.and_then(|all| all.get(resource)).map_or(0, thousandths);
        let used = neighbours.iter().map(|other| request(other, resource)).fold(0, u64::saturating_add);
        total.saturating_sub(used).checked_div(request(pod, resource))
    };
    let requests = pod.containers.iter().map(|it| &it.resources).chain([&pod.resources]).flatten();
    let resources = requests.flat_map(|it| it.requests.iter().flatten()).map(|(resource, _)| resource);
    resources.filter_map(|resource| copies(resource)).min().unwrap_or(u64::MAX)
}

fn thousandths(amount: &k8s_openapi::apimachinery::pkg::api::resource::Quantity) -> u64 {
    Quantity(amount.clone()).thousandths().unwrap_or(u64::MAX)
}

/// Returns the pod's total request for a resource, in thousandths.
///
/// Limits can be ignored, because the API server fills in a request wherever there is only a limit.
fn request(pod: &PodSpec, resource: &str) -> u64 {
    let amount_in = |resources: &Option<ResourceRequirements>| {
        resources.as_ref().and_then(|it| it.requests.as_ref()?.get(resource)).map_or(0, thousandths)
    };
    pod.containers
        .iter()
        .map(|container| amount_in(&container.resources))
        .fold(0, u64::saturating_add)
        .max(amount_in(&pod.resources))
}

/// Returns whether the node is schedulable and Ready, and suits the pod's tolerations, node selector and node affinity.
fn may_run_on(pod: &PodSpec, node: &Node) -> bool {
    let spec = node.spec.clone().unwrap_or_default();
    let is_schedulable = spec.unschedulable != Some(true) && nodes::not_ready_since(node).is_none();
    let is_tolerated = |taint: &Taint| {
        taint.effect == "PreferNoSchedule" || pod.tolerations.iter().flatten().any(|it| tolerates(it, taint))
    };
    let is_selected = pod.node_selector.iter().flatten().all(|(key, value)| node.labels().get(key) == Some(value));
    let affinity = pod.affinity.as_ref().and_then(|affinity| affinity.node_affinity.as_ref());
    let required = affinity.and_then(|it| it.required_during_scheduling_ignored_during_execution.as_ref());
    is_schedulable
        && is_selected
        && spec.taints.iter().flatten().all(is_tolerated)
        && required.is_none_or(|selector| selector.node_selector_terms.iter().any(|term| matches_term(node, term)))
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let covers = |given: &Option<String>, own: &str| given.as_deref().is_none_or(|it| it.is_empty() || it == own);
    let has_its_value = toleration.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default();
    let is_by_equality = matches!(toleration.operator.as_deref(), None | Some("" | "Equal"));
    covers(&toleration.key, &taint.key)
        && covers(&toleration.effect, &taint.effect)
        && (has_its_value || !is_by_equality)
}

fn matches_term(node: &Node, term: &NodeSelectorTerm) -> bool {
    term.match_expressions.iter().flatten().all(|rule| matches_requirement(rule, node.labels().get(&rule.key)))
        && term.match_fields.iter().flatten().all(|rule| matches_requirement(rule, node.metadata.name.as_ref()))
}

fn matches_requirement(rule: &NodeSelectorRequirement, value: Option<&String>) -> bool {
    let values = rule.values.as_deref().unwrap_or_default();
    let number = |text: Option<&String>| text?.parse::<i64>().ok();
    let numbers = number(value).zip(number(values.first()));
    match rule.operator.as_str() {
        "In" => value.is_some_and(|value| values.contains(value)),
        "NotIn" => value.is_none_or(|value| !values.contains(value)),
        "Exists" => value.is_some(),
        "DoesNotExist" => value.is_none(),
        "Gt" => numbers.is_some_and(|(has, bound)| has > bound),
        "Lt" => numbers.is_some_and(|(has, bound)| has < bound),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: &str = "
        metadata: {name: n1, labels: {zone: a, gen: '5'}}
        spec: {taints: [{key: gpu, value: present, effect: NoSchedule}]}
        status: {allocatable: {cpu: '8', nvidia.com/gpu: '4'}, conditions: [{type: Ready, status: 'True'}]}";

    fn parse<T: serde::de::DeserializeOwned>(yaml: &str) -> T {
        serde_json::from_value(serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    fn pod(fields: &str) -> PodSpec {
        parse(&format!(
            "{{containers: [{{name: a, resources: {{requests: {{cpu: '1', nvidia.com/gpu: '1'}}}}}}], {fields}}}"
        ))
    }

    #[test]
    fn the_scarcest_resource_decides_and_neighbours_count() {
        let pod = pod("tolerations: [{operator: Exists}]");
        assert_eq!(pods_that_fit(&pod, &parse(NODE), &[]), 4);
        assert_eq!(pods_that_fit(&pod, &parse(NODE), &[&pod, &pod, &pod]), 1);
        assert_eq!(pods_that_fit(&pod, &parse(&NODE.replace("spec: {", "spec: {unschedulable: true, ")), &[]), 0);
    }

    #[test]
    fn no_node_is_known_to_have_the_device_for_a_claim() {
        let claiming = pod("tolerations: [{operator: Exists}], resourceClaims: [{name: gpu}]");
        assert_eq!(pods_that_fit(&claiming, &parse(NODE), &[]), 0);
    }

    #[test]
    fn taints_selectors_and_affinity_rule_a_node_out() {
        let requiring = |rule: &str| {
            let terms = format!("{{nodeSelectorTerms: [{{matchExpressions: [{rule}]}}]}}");
            format!(
                "tolerations: [{{key: gpu, value: present}}], affinity: {{nodeAffinity: {{requiredDuringSchedulingIgnoredDuringExecution: {terms}}}}}"
            )
        };
        for (fields, has_room) in [
            ("tolerations: [{key: gpu, value: other}]".into(), false),
            ("tolerations: [{key: gpu, operator: Exists, effect: NoExecute}]".into(), false),
            ("tolerations: [{key: gpu, operator: Exists}], nodeSelector: {zone: b}".into(), false),
            (requiring("{key: zone, operator: In, values: [a, b]}"), true),
            (requiring("{key: zone, operator: NotIn, values: [a]}"), false),
            (requiring("{key: rack, operator: DoesNotExist}"), true),
            (requiring("{key: gen, operator: Gt, values: ['5']}"), false),
        ] {
            assert_eq!(pods_that_fit(&pod(&fields), &parse(NODE), &[]) > 0, has_room, "{fields}");
        }
    }
}
