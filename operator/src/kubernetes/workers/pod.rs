//! Builds a worker's pod and PersistentVolumeClaim from its pool's templates.

use k8s_openapi::{
    api::core::v1::{
        Container, EmptyDirVolumeSource, EnvVar, EnvVarSource, NodeSelector, NodeSelectorRequirement, NodeSelectorTerm,
        ObjectFieldSelector, PersistentVolumeClaim, Pod, PodSpec, ProjectedVolumeSource, ServiceAccountTokenProjection,
        Toleration, Volume, VolumeMount, VolumeProjection,
    },
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::ObjectMeta},
};
use kube::ResourceExt;
use limpet_crds::{WorkerSettings, labels};
use limpet_engine::WorkerView;
use limpet_protocol::{NatsAccess, encode, env, subjects::WORKER_API};
use serde_json::{Value, json};

use super::{Observed, installer, nodes::CORDON, workspace};
use crate::{
    kubernetes::{Replica, api, identity::WORKER_AUDIENCE, pods::pod_name},
    projection::{self, truncate_name},
};

const AGENT_DIRECTORY: &str = "/limpet";
const AGENT: &str = "/limpet/limpet-agent";
const SCRATCH: &str = "/limpet/run";
const AGENT_VOLUME: &str = "limpet";
const TOKEN_VOLUME: &str = "limpet-token";
const TOKEN_DIRECTORY: &str = "/limpet/identity";

/// Builds a worker's pod: the pool's template, plus the agent, its volumes, tolerations and any pin to a node.
pub fn build(observed: &Observed, view: &WorkerView, replica: &Replica) -> Pod {
    let Observed { worker, settings, facts, .. } = observed;
    let mut spec = settings.template.spec.clone().unwrap_or_default();
    spec.restart_policy = Some("Always".into());
    let installer = Container {
        name: "limpet-agent".into(),
        volume_mounts: Some(vec![mount(AGENT_VOLUME, AGENT_DIRECTORY)]),
        ..installer::init_container(settings, &replica.options, ["install", AGENT])
    };
    spec.init_containers.get_or_insert_default().insert(0, installer);
    let agent_volume =
        Volume { name: AGENT_VOLUME.into(), empty_dir: Some(EmptyDirVolumeSource::default()), ..Volume::default() };
    spec.volumes.get_or_insert_default().extend([agent_volume, workspace::volume(observed), token_volume()]);
    if let Some(container) = spec.containers.first_mut() {
        inject_agent(container, observed, replica);
    }
    // By default, Kubernetes evicts a pod, and so deletes its files, once its node has been down for 300 s.
    add_toleration(&mut spec, "node.kubernetes.io/not-ready", "NoExecute");
    add_toleration(&mut spec, "node.kubernetes.io/unreachable", "NoExecute");
    for key in gpu_taints(&settings.container) {
        add_toleration(&mut spec, &key, "NoSchedule");
    }

    let mut pod = Pod { metadata: owned_metadata(observed, &settings.template.metadata), spec: None, status: None };
    pod.annotations_mut()
        .entry("kubectl.kubernetes.io/default-container".into())
        .or_insert(settings.container.name.clone());
    pod.labels_mut().insert(labels::POOL.into(), truncate_name(&worker.spec.pool, 63));
    pod.labels_mut().insert(labels::WORKER.into(), facts.key.name.clone());
    let protection = protection(settings, observed.is_protected(view));
    let entries_to_set = |field: &str| {
        let entries = protection[field].as_object().cloned().unwrap_or_default();
        entries.into_iter().filter_map(|(key, value)| Some((key, value.as_str()?.to_string())))
    };
    pod.labels_mut().extend(entries_to_set("labels"));
    pod.annotations_mut().extend(entries_to_set("annotations"));
    if let Some(node) = &view.pinned_node {
        pod.annotations_mut().insert(labels::PINNED_NODE.into(), node.clone());
        pin_to_node(&mut spec, node);
    }
    Pod { spec: Some(spec), ..pod }
}

/// Builds the worker's PersistentVolumeClaim, if its pool has a template for one.
///
/// The Worker owns the claim, so the claim outlives each pod and is deleted with the Worker.
pub fn claim(observed: &Observed) -> Option<PersistentVolumeClaim> {
    let template = observed.settings.claim.as_ref()?;
    let metadata = owned_metadata(observed, &template.metadata);
    Some(PersistentVolumeClaim { metadata, spec: Some(template.spec.clone()), status: None })
}

/// Returns the metadata patch that protects a busy pod from evictions and node autoscalers, or lifts that protection.
/// Annotations that the template sets itself are left alone.
pub fn protection(settings: &WorkerSettings, is_busy: bool) -> Value {
    let own = settings.template.metadata.as_ref().and_then(|metadata| metadata.annotations.as_ref());
    let annotations = [
        // Without an explicit "true", the cluster autoscaler never evicts a pod that has an emptyDir.
        ("cluster-autoscaler.kubernetes.io/safe-to-evict", Some(if is_busy { "false" } else { "true" })),
        ("karpenter.sh/do-not-disrupt", is_busy.then_some("true")),
    ];
    let annotations: Value =
        annotations.into_iter().filter(|(key, _)| own.is_none_or(|own| !own.contains_key(*key))).collect();
    json!({"labels": {labels::BUSY: is_busy.then_some("true")}, "annotations": annotations})
}

/// Returns the metadata of a pod or a claim that the Worker owns, with the template's labels and annotations.
fn owned_metadata(observed: &Observed, template: &Option<ObjectMeta>) -> ObjectMeta {
    let template = template.clone().unwrap_or_default();
    ObjectMeta {
        name: Some(pod_name(&observed.worker)),
        namespace: observed.worker.namespace(),
        labels: template.labels,
        annotations: template.annotations,
        owner_references: api::owned_by(&*observed.worker),
        ..ObjectMeta::default()
    }
}

fn mount(name: &str, path: &str) -> VolumeMount {
    VolumeMount { name: name.into(), mount_path: path.into(), ..VolumeMount::default() }
}

/// Returns the volume with the agent's service account token, which is valid only for NATS and only while this pod
/// exists.
fn token_volume() -> Volume {
    let token = ServiceAccountTokenProjection {
        audience: Some(WORKER_AUDIENCE.into()),
        expiration_seconds: Some(86_400),
        path: "token".into(),
        ..Default::default()
    };
    let sources = Some(vec![VolumeProjection { service_account_token: Some(token), ..Default::default() }]);
    Volume {
        name: TOKEN_VOLUME.into(),
        projected: Some(ProjectedVolumeSource { sources, ..Default::default() }),
        ..Volume::default()
    }
}

/// Changes the worker's container to run the agent, and adds the agent's mounts and environment variables.
fn inject_agent(container: &mut Container, observed: &Observed, replica: &Replica) {
    let Observed { settings, facts, .. } = observed;
    container.command = Some(vec![AGENT.into(), "run".into()]);
    container.args = None;
    container.termination_message_policy.get_or_insert("FallbackToLogsOnError".into());

    let mounts =
        [mount(AGENT_VOLUME, AGENT_DIRECTORY), mount(TOKEN_VOLUME, TOKEN_DIRECTORY), workspace::mount(observed)];
    container.volume_mounts.get_or_insert_default().extend(mounts);

    let nats = NatsAccess {
        servers: replica.options.nats_urls.clone(),
        ca: Some(replica.nats_ca()),
        token_file: format!("{TOKEN_DIRECTORY}/token").into(),
        api_prefix: WORKER_API.into(),
    };
    let config = projection::agent_config(facts, settings, nats, [workspace::MOUNT_PATH.into(), SCRATCH.into()]);
    // Escape `$`, since the kubelet would expand `$(NAME)` and turn `$$` into `$` in the handler's command.
    let config = String::from_utf8_lossy(&encode(&config)).replace('$', r"\u0024");
    let text = |name: &str, value: &str| EnvVar { name: name.into(), value: Some(value.into()), value_from: None };
    let field = |name: &str, path: &str| {
        let field_ref = Some(ObjectFieldSelector { field_path: path.into(), api_version: None });
        EnvVar {
            name: name.into(),
            value: None,
            value_from: Some(EnvVarSource { field_ref, ..EnvVarSource::default() }),
        }
    };
    let has_no_gpu = !may_have_gpus(container);
    let variables = container.env.get_or_insert_default();
    // Under NVIDIA's runtime, a CUDA image that asked for no GPU would see all those of its node.
    if has_no_gpu && variables.iter().all(|variable| variable.name != "NVIDIA_VISIBLE_DEVICES") {
        variables.push(text("NVIDIA_VISIBLE_DEVICES", "void"));
    }
    variables.extend([
        text(env::CONFIG, &config),
        field(env::POD_UID, "metadata.uid"),
        field(env::NODE, "spec.nodeName"),
    ]);
}

/// Returns whether the container may be given a GPU. Any extended resource may be one, as Volcano's
/// `volcano.sh/vgpu-number` is.
fn may_have_gpus(container: &Container) -> bool {
    let is_extended = |(name, amount): (String, Quantity)| name.contains('/') && amount.0 != "0";
    projection::has_claims(container) || projection::resources(container).into_iter().any(is_extended)
}

/// Returns the keys of the GPU taints that the pod should tolerate.
///
/// GPU nodes are tainted with the vendor's usual resource name, even if the pod requests a slice or a share of a GPU.
fn gpu_taints(container: &Container) -> Vec<String> {
    let mut keys = Vec::new();
    for resource in
        projection::resources(container).into_iter().filter(|(_, amount)| amount.0 != "0").map(|(name, _)| name)
    {
        match resource.split_once('/') {
            Some((domain @ ("nvidia.com" | "amd.com"), _)) => keys.extend([format!("{domain}/gpu"), resource]),
            Some(("gpu.intel.com", _)) => keys.push(resource),
            _ => {}
        }
    }
    if projection::has_claims(container) {
        keys.extend(["nvidia.com/gpu".into(), "amd.com/gpu".into()]);
    }
    keys
}

/// Adds a toleration, unless the pod already has one for this key, as from its template.
fn add_toleration(spec: &mut PodSpec, key: &str, effect: &str) {
    let tolerations = spec.tolerations.get_or_insert_default();
    if tolerations.iter().all(|toleration| toleration.key.as_deref() != Some(key)) {
        tolerations.push(Toleration {
            key: Some(key.into()),
            operator: Some("Exists".into()),
            effect: Some(effect.into()),
            ..Toleration::default()
        });
    }
}

/// Pins the pod to a node with a required node affinity.
///
/// With `spec.nodeName` the pod would bypass the scheduler, and would fail on a full node instead of waiting.
fn pin_to_node(spec: &mut PodSpec, node: &str) {
    let name =
        NodeSelectorRequirement { key: "metadata.name".into(), operator: "In".into(), values: Some(vec![node.into()]) };
    let term = NodeSelectorTerm { match_fields: Some(vec![name]), match_expressions: None };
    let affinity = spec.affinity.get_or_insert_default().node_affinity.get_or_insert_default();
    // Terms are ORed, so the pin must replace them all. The node has already satisfied them once.
    affinity.required_during_scheduling_ignored_during_execution =
        Some(NodeSelector { node_selector_terms: vec![term] });
    add_toleration(spec, CORDON, "NoSchedule");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gpus_are_hidden_only_from_a_container_that_asks_for_no_device() {
        let may_have = |limits| {
            may_have_gpus(&serde_json::from_value(json!({"name": "a", "resources": {"limits": limits}})).unwrap())
        };
        assert!(may_have(json!({"volcano.sh/vgpu-number": "1"})));
        assert!(!may_have(json!({"cpu": "1", "hugepages-2Mi": "2Mi", "nvidia.com/gpu": "0"})));
    }
}
