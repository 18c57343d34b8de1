//! What a worker is, read from its pool, its container and its Node. Nothing here does I/O.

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

pub type Labels = BTreeMap<String, String>;
pub type Quantities = BTreeMap<String, resource::Quantity>;

const ALWAYS_PROJECTED: [&str; 5] = [
    "kubernetes.io/arch",
    "kubernetes.io/hostname",
    "node.kubernetes.io/instance-type",
    "topology.kubernetes.io/region",
    "topology.kubernetes.io/zone",
];

/// A worker that has neither a pod nor a node yet.
pub fn bare_facts(key: WorkerKey, id: WorkerId, pool: &str, spec: &WorkerPoolSpec) -> WorkerFacts {
    WorkerFacts {
        key,
        id,
        pool: pool.into(),
        labels: worker_labels(pool, spec, &Labels::new(), None),
        capacity: Amounts::default(),
        gpu: None,
        slots: spec.slots,
        max_runs: spec.max_runs.unwrap_or(spec.slots),
        cached_runs: spec.cache.runs,
        cached_keys: spec.cache.keys,
        serves_http: spec.handler.as_ref().is_some_and(|handler| handler.http.is_some()),
        allows_commands: spec.allow_commands,
        keeps_state: spec.state == StatePolicy::Keep,
        node: None,
        node_problem: None,
        pod: None,
        pod_problem: None,
        last_exit: None,
        drain_deadline: None,
    }
}

/// `folders` are those of the workspaces and of the agent's own files.
pub fn agent_config(
    facts: &WorkerFacts,
    settings: &limpet_crds::WorkerSettings,
    nats: NatsAccess,
    [workspaces, scratch]: [std::path::PathBuf; 2],
) -> AgentConfig {
    let spec = &settings.spec;
    AgentConfig {
        nats,
        probe_gpus: has_claims(&settings.container)
            || resources(&settings.container).keys().any(|name| name.starts_with("nvidia.com/")),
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

/// The pool's own labels win over the node's, and only the operator sets those under `limpet.dev/`.
pub fn worker_labels(pool: &str, spec: &WorkerPoolSpec, node: &Labels, gpu: Option<&Gpu>) -> Labels {
    let mut all: Labels =
        node.iter().filter(|(key, _)| is_projected(spec, key)).map(|(k, v)| (k.clone(), v.clone())).collect();
    all.extend(spec.labels.clone());
    all.insert(labels::POOL.into(), shorten(pool, 63));
    if let Some(gpu) = gpu {
        let facts = [
            (labels::GPU_VENDOR, Some(gpu.vendor.clone())),
            (labels::GPU_MODEL, gpu.model.clone()),
            (labels::GPU_MEMORY, gpu.memory.clone()),
            (labels::GPU_COUNT, Some(gpu.count.to_string())),
            (labels::GPU_SHARING, gpu.sharing.map(|sharing| sharing.as_str().into())),
        ];
        let known = facts.into_iter().filter_map(|(key, value)| Some((key.to_string(), value?)));
        all.extend(known.filter(|(key, value)| labels::check(key, value).is_ok()));
    }
    all
}

pub fn is_projected(spec: &WorkerPoolSpec, node_label: &str) -> bool {
    let mut patterns = ALWAYS_PROJECTED.into_iter().chain(spec.project_node_labels.iter().map(String::as_str));
    !node_label.starts_with(labels::PREFIX) && patterns.any(|pattern| matches(pattern, node_label))
}

/// A `*` in the pattern stands for any text.
fn matches(pattern: &str, text: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(mut rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    parts.all(|part| rest.split_once(part).map(|(_, after)| rest = after).is_some()) && rest.ends_with(last)
}

/// The container's limits, and its requests where it has none.
pub fn resources(container: &Container) -> Quantities {
    let declared = container.resources.iter().flat_map(|resources| [&resources.requests, &resources.limits]);
    declared.flatten().flatten().map(|(name, amount)| (name.clone(), amount.clone())).collect()
}

/// A container that names no cpu or memory, in a pod that names none, may use all that its node has.
pub fn capacity(container: &Container, pod: Option<&PodSpec>, node: &Node) -> Amounts {
    let allocatable = node.status.as_ref().and_then(|status| status.allocatable.clone()).unwrap_or_default();
    capacity_or(container, pod, amounts_or(&allocatable, Amounts::default()))
}

/// A limit counts before a request, and the container's own before its pod's.
pub fn capacity_or(container: &Container, pod: Option<&PodSpec>, otherwise: Amounts) -> Amounts {
    let of_pod = pod.and_then(|pod| pod.resources.clone()).unwrap_or_default();
    let own = container.resources.clone().unwrap_or_default();
    let declared = [of_pod.requests, own.requests, of_pod.limits, own.limits];
    amounts_or(&declared.into_iter().flatten().flatten().collect(), otherwise)
}

/// Whether the container asks for devices through Dynamic Resource Allocation.
pub fn has_claims(container: &Container) -> bool {
    container.resources.iter().any(|resources| resources.claims.iter().flatten().next().is_some())
}

fn amounts_or(named: &Quantities, otherwise: Amounts) -> Amounts {
    let amount = |name: &str| named.get(name).cloned().map(Quantity);
    Amounts {
        cpu_millis: amount("cpu").and_then(|cpu| cpu.thousandths().ok()).unwrap_or(otherwise.cpu_millis),
        memory: amount("memory").and_then(|memory| memory.units().ok()).unwrap_or(otherwise.memory),
    }
}

/// The Workflow that a Trigger owes.
pub fn workflow_of(firing: &Firing) -> Workflow {
    let spec =
        WorkflowSpec { template: Some(firing.template.clone()), params: firing.params.clone(), ..Default::default() };
    let mut workflow = Workflow::new(&firing.name, spec);
    workflow.metadata.namespace = Some(firing.namespace.clone());
    workflow.metadata.labels = Some([(labels::TRIGGER.into(), shorten(&firing.trigger, 63))].into());
    workflow
}

/// Ten hexadecimal digits that stand for `content`.
pub fn digest(content: &[u8]) -> String {
    crate::hex(&Sha256::digest(content)[..5])
}

/// Cuts an object's name to `length`. Different names stay different.
pub fn shorten(name: &str, length: usize) -> String {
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
        let [a, b] = ["a", "b"].map(|end| shorten(&format!("{}{end}", "x.".repeat(126)), 63));
        assert!(a != b && a.len() <= 63 && labels::is_object_name(&a), "{a}");
    }
}
