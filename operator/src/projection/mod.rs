//! Derives a worker's labels, capacity, GPUs and agent configuration from its pool, its container and its Node.
//!
//! Nothing here does I/O, so the Kubernetes controllers and the local mode share it.

pub mod gpu;

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{Container, Node, PodSpec},
    apimachinery::pkg::api::resource,
};
use limpet_crds::{Gpu, Quantity, StatePolicy, WorkerPoolSpec, Workflow, WorkflowSpec, labels};
use limpet_engine::{Amounts, Firing, WorkerFacts, WorkerKey};
use limpet_protocol::{AgentConfig, HandlerConfig, HttpServer, NatsAccess, WorkerId};
use sha2::{Digest, Sha256};

/// Kubernetes labels, by key.
pub type Labels = BTreeMap<String, String>;
/// Resource quantities by resource name, as in a container's limits.
pub type Quantities = BTreeMap<String, resource::Quantity>;

/// The node labels that every worker inherits, in addition to those in its pool's `projectNodeLabels`.
const DEFAULT_NODE_LABELS: [&str; 5] = [
    "kubernetes.io/arch",
    "kubernetes.io/hostname",
    "node.kubernetes.io/instance-type",
    "topology.kubernetes.io/region",
    "topology.kubernetes.io/zone",
];

/// Returns the facts of a worker that has neither a pod nor a node yet.
pub fn initial_facts(key: WorkerKey, id: WorkerId, pool: &str, spec: &WorkerPoolSpec) -> WorkerFacts {
    WorkerFacts {
        labels: worker_labels(pool, spec, &Labels::new(), None),
        ..WorkerFacts::from_pool(key, id, pool, spec)
    }
}

/// Builds the configuration of a worker's agent.
///
/// The last argument holds the directories of the workspaces and of the agent's own files.
pub fn agent_config(
    facts: &WorkerFacts,
    settings: &limpet_crds::WorkerSettings,
    nats: NatsAccess,
    [workspaces, scratch]: [std::path::PathBuf; 2],
) -> AgentConfig {
    let spec = &settings.spec;
    let requests_nvidia = resources(&settings.container).keys().any(|name| name.starts_with("nvidia.com/"));
    AgentConfig {
        nats,
        probe_gpus: has_claims(&settings.container) || requests_nvidia,
        worker_id: facts.id.clone(),
        worker_name: facts.key.name.clone(),
        slots: spec.slots,
        handler: spec.handler.as_ref().map(|handler| HandlerConfig {
            command: handler.command.clone(),
            setup_timeout_ms: settings.setup_timeout.as_millis().try_into().unwrap_or(u64::MAX),
            cache_keys: spec.cache.keys,
            http: handler.http.as_ref().map(|http| HttpServer {
                port: http.port.try_into().unwrap_or(0),
                ready: http.ready.clone(),
                headers: http.headers.clone(),
            }),
            restart_after: handler.restart_after.as_ref().map(|limits| limpet_protocol::RestartAfter {
                tasks: limits.tasks,
                memory_bytes: limits.memory.as_ref().and_then(|memory| memory.units().ok()),
            }),
        }),
        state: match spec.state {
            StatePolicy::Keep => limpet_protocol::StatePolicy::Keep,
            StatePolicy::Reset => limpet_protocol::StatePolicy::Reset,
            StatePolicy::Restart => limpet_protocol::StatePolicy::Restart,
        },
        workspaces,
        workspace_limit_bytes: settings.workspace_limit,
        has_live_view: false,
        scratch,
    }
}

/// Returns a worker's labels: those projected from its node, the pool's own, and those that name its pool and GPUs.
///
/// The pool's labels override the node's, and only the operator sets labels under `limpet.dev/`.
pub fn worker_labels(pool: &str, spec: &WorkerPoolSpec, node: &Labels, gpu: Option<&Gpu>) -> Labels {
    let mut all: Labels =
        node.iter().filter(|(key, _)| is_projected(spec, key)).map(|(k, v)| (k.clone(), v.clone())).collect();
    all.extend(spec.labels.clone());
    all.insert(labels::POOL.into(), truncate_name(pool, 63));
    if let Some(gpu) = gpu {
        let facts = [
            (labels::GPU_VENDOR, Some(gpu.vendor.clone())),
            (labels::GPU_MODEL, gpu.model.clone()),
            (labels::GPU_MEMORY, gpu.memory.clone()),
            (labels::GPU_COUNT, Some(gpu.count.to_string())),
            (labels::GPU_SHARING, gpu.sharing.map(|sharing| sharing.as_str().into())),
        ];
        for (key, value) in facts {
            if let Some(value) = value
                && labels::check(key, &value).is_ok()
            {
                all.insert(key.to_string(), value);
            }
        }
    }
    all
}

/// Returns whether the pool's workers inherit this label from their node.
pub fn is_projected(spec: &WorkerPoolSpec, node_label: &str) -> bool {
    let mut patterns = DEFAULT_NODE_LABELS.into_iter().chain(spec.project_node_labels.iter().map(String::as_str));
    !node_label.starts_with(labels::PREFIX) && patterns.any(|pattern| matches_glob(pattern, node_label))
}

/// Returns whether `text` matches `pattern`, in which `*` stands for any text.
fn matches_glob(pattern: &str, text: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(mut rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

/// Returns the container's limit for each resource, or its request where it has no limit.
pub fn resources(container: &Container) -> Quantities {
    let declared = container.resources.iter().flat_map(|resources| [&resources.requests, &resources.limits]);
    declared.flatten().flatten().map(|(name, amount)| (name.clone(), amount.clone())).collect()
}

/// Returns the CPU and memory that the container may use on this node.
///
/// If neither the container nor its pod declares a resource, the container may use all that the node can allocate.
pub fn capacity(container: &Container, pod: Option<&PodSpec>, node: &Node) -> Amounts {
    let allocatable = node.status.as_ref().and_then(|status| status.allocatable.clone()).unwrap_or_default();
    capacity_or(container, pod, amounts_or(&allocatable, Amounts::default()))
}

/// Returns the CPU and memory that the container may use, with `default` for a resource that is not declared.
///
/// A limit takes precedence over a request, and then the container's value over its pod's.
pub fn capacity_or(container: &Container, pod: Option<&PodSpec>, default: Amounts) -> Amounts {
    let pod_level = pod.and_then(|pod| pod.resources.clone()).unwrap_or_default();
    let container_level = container.resources.clone().unwrap_or_default();
    // Later values override earlier ones.
    let declared = [pod_level.requests, container_level.requests, pod_level.limits, container_level.limits];
    amounts_or(&declared.into_iter().flatten().flatten().collect(), default)
}

/// Returns whether the container requests devices through Dynamic Resource Allocation.
pub fn has_claims(container: &Container) -> bool {
    container.resources.iter().any(|resources| resources.claims.iter().flatten().next().is_some())
}

/// Parses the CPU and memory in `quantities`, with `default` for one that is missing or invalid.
fn amounts_or(quantities: &Quantities, default: Amounts) -> Amounts {
    let amount = |name: &str| quantities.get(name).cloned().map(Quantity);
    Amounts {
        cpu_millis: amount("cpu").and_then(|cpu| cpu.thousandths().ok()).unwrap_or(default.cpu_millis),
        memory: amount("memory").and_then(|memory| memory.units().ok()).unwrap_or(default.memory),
    }
}

/// Builds the Workflow to create for a Trigger's firing.
pub fn workflow_for_firing(firing: &Firing) -> Workflow {
    let spec =
        WorkflowSpec { template: Some(firing.template.clone()), params: firing.params.clone(), ..Default::default() };
    let mut workflow = Workflow::new(&firing.name, spec);
    workflow.metadata.namespace = Some(firing.namespace.clone());
    workflow.metadata.labels = Some([(labels::TRIGGER.into(), truncate_name(&firing.trigger, 63))].into());
    workflow
}

/// Returns a short hash of `content`: ten hexadecimal digits.
pub fn digest(content: &[u8]) -> String {
    crate::hex(&Sha256::digest(content)[..5])
}

/// Truncates an object's name to `length`. A truncated name ends in a hash, so that different names stay different.
pub fn truncate_name(name: &str, length: usize) -> String {
    if name.len() <= length {
        return name.into();
    }
    let hash = digest(name.as_bytes());
    let start = &name[..name.floor_char_boundary(length - hash.len() - 1)];
    format!("{}-{hash}", start.trim_end_matches(['.', '-']))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse<T: serde::de::DeserializeOwned>(yaml: &str) -> T {
        serde_json::from_value(serde_saphyr::from_str(yaml).unwrap()).unwrap()
    }

    #[test]
    fn only_the_named_node_labels_are_projected_and_a_node_cannot_forge_gpu_facts() {
        let spec =
            parse("{template: {}, labels: {team: mine}, projectNodeLabels: [team, 'example.com/*', 'l*/*model']}");
        let node = parse(
            "{team: theirs, example.com/rack: r1, other.com/rack: r2, topology.kubernetes.io/zone: z, limpet.dev/gpu-model: H100}",
        );
        let expected: Labels =
            parse("{team: mine, example.com/rack: r1, topology.kubernetes.io/zone: z, limpet.dev/pool: embed}");
        assert_eq!(worker_labels("embed", &spec, &node, None), expected);
    }

    #[test]
    fn capacity_is_the_limit_or_else_the_request_or_else_the_node() {
        let node = parse("status: {allocatable: {cpu: '16', memory: 64Gi}}");
        let amounts = |resources: &str| {
            let amounts = capacity(&parse(&format!("{{name: a, resources: {resources}}}")), None, &node);
            (amounts.cpu_millis, amounts.memory >> 30)
        };
        assert_eq!(amounts("{limits: {memory: 8Gi}, requests: {memory: 1Gi, cpu: 500m}}"), (500, 8));
        assert_eq!(amounts("{}"), (16_000, 64));
    }

    #[test]
    fn a_pods_own_resources_count_where_its_container_names_none() {
        let pod = parse("{containers: [], resources: {limits: {cpu: '2', memory: 8Gi}}}");
        let container = parse("{name: a, resources: {limits: {cpu: '1'}, requests: {memory: 1Gi}}}");
        let amounts = capacity(&container, Some(&pod), &parse("status: {allocatable: {cpu: '16', memory: 64Gi}}"));
        assert_eq!(amounts, Amounts { cpu_millis: 1000, memory: 8 << 30 });
    }

    #[test]
    fn long_names_become_distinct_valid_short_ones() {
        let [a, b] = ["a", "b"].map(|end| truncate_name(&format!("{}{end}", "x.".repeat(126)), 63));
        assert!(a != b && a.len() <= 63 && labels::is_object_name(&a), "{a}");
    }
}
