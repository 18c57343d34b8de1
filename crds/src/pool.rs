//! The WorkerPool custom resource, which describes a set of identical workers.

use std::{collections::BTreeMap, time};

use k8s_openapi::api::core::v1::{Container, PersistentVolumeClaimTemplate, PodTemplateSpec};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

use crate::{Condition, Duration, Gpu, Quantity, schema};

/// The desired number and configuration of the pool's workers. Changing any field other than replicas, autoscale and
/// drainTimeout replaces the workers one at a time.
#[skip_serializing_none]
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "WorkerPool",
    namespaced,
    status = "WorkerPoolStatus",
    shortname = "lwp",
    category = "limpet",
    doc = "A WorkerPool maintains a set of warm worker pods, which run the steps of the Workflows in its namespace.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".status.desiredReplicas"),
    printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Up-to-date", type_ = "integer", json_path = ".status.updatedReplicas"),
    printcolumn(name = "Hit-rate", type_ = "string", json_path = ".status.lastMinute.hitRate"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[x_kube(validation = Rule::new("self.allowCommands || has(self.handler)")
    .message("handler is required when allowCommands is false").field_path(".handler"))]
#[x_kube(validation = Rule::new("self.state == 'keep' || self.slots == 1")
    .message("must be 1 when state is reset or restart").field_path(".slots"))]
#[serde(rename_all = "camelCase")]
pub struct WorkerPoolSpec {
    /// The desired number of workers, from 0 to 10,000. Defaults to 1.
    #[serde(default = "one")]
    #[schemars(range(max = 10_000))]
    pub replicas: u32,
    /// Scales the pool with the runs that it could serve. Overrides replicas.
    pub autoscale: Option<Autoscale>,
    /// The number of steps that one worker runs at once, from 1 to 1024. Must be 1 unless state is keep. Defaults to 1.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 1024))]
    pub slots: u32,
    /// The maximum number of hard runs bound to one worker at once, from 1 to 10,000. Defaults to the value of slots.
    #[schemars(range(min = 1, max = 10_000))]
    pub max_runs: Option<u32>,
    /// Labels to set on the workers, which a Workflow's affinity can select.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Node labels to copy to each Worker, in addition to the GPU properties, zone, region, instance type, architecture
    /// and host name. A * matches any text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub project_node_labels: Vec<String>,
    /// A long-running process that loads once and serves task steps. Command and script steps do not need a handler.
    pub handler: Option<Handler>,
    /// What happens after each step: keep all state (keep), reset the handler's state (reset) or restart the handler
    /// (restart). Sticky runs require keep. Defaults to keep.
    #[serde(default)]
    pub state: StatePolicy,
    /// Limits on what each worker keeps warm. The least recently used entry is evicted first.
    #[serde(default)]
    pub cache: Cache,
    /// The volume that stores the runs' files. Defaults to an emptyDir.
    pub workspace: Option<Workspace>,
    /// Whether the workers run command and script steps. If false, they serve only the handler's tasks.
    /// Defaults to true.
    #[serde(default = "yes")]
    pub allow_commands: bool,
    /// How long a draining worker waits for its runs to finish. After that, soft runs move and hard runs fail.
    /// Defaults to 1h.
    pub drain_timeout: Option<Duration>,
    /// The pod template of the workers. The first container is the worker, and the agent replaces its command. The
    /// worker's capacity is the limits of that container or of the pod, or else their requests.
    #[schemars(schema_with = "schema::any_object")]
    pub template: Value,
}

fn one() -> u32 {
    1
}

fn yes() -> bool {
    true
}

/// The process that serves task steps.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Handler {
    /// The handler's program and its arguments.
    #[schemars(length(min = 1))]
    pub command: Vec<String>,
    /// The maximum time that the handler may take to become ready. Defaults to 10m.
    pub setup_timeout: Option<Duration>,
    /// Declares that the handler is an HTTP server, such as vLLM. It then serves http steps instead of tasks.
    pub http: Option<HttpServer>,
    /// Limits at which the handler is restarted between tasks, to contain leaks. Once a restart is due, the worker
    /// accepts no new runs, and its hard runs finish first.
    pub restart_after: Option<RestartAfter>,
}

/// The limits at which a handler is restarted. A restart is due when either limit is reached.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RestartAfter {
    /// The number of tasks or requests that one handler process serves before it is restarted, from 1 to 1,000,000,000.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub tasks: Option<u32>,
    /// The resident memory of the handler and its child processes at which the handler is restarted, such as 12Gi. It
    /// is measured after each task. At least 1Mi.
    pub memory: Option<Quantity>,
}

/// A model server in the worker's pod.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HttpServer {
    /// The port on 127.0.0.1 that the server listens on.
    #[schemars(range(min = 1, max = 65_535))]
    pub port: u32,
    /// The path of the readiness check. The worker is Ready while this path responds with 2xx. Defaults to checking
    /// that the port is open.
    pub ready: Option<String>,
    /// Headers sent with every request and readiness check. In a value, $(NAME) refers to an environment variable of
    /// the container, as in "Bearer $(API_KEY)".
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

/// The autoscaling settings of a pool.
#[skip_serializing_none]
#[derive(KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("self.min <= self.max").message("min must not be greater than max"))]
#[serde(rename_all = "camelCase")]
pub struct Autoscale {
    /// The minimum number of workers, from 0 to max. Defaults to 0.
    #[serde(default)]
    #[schemars(range(max = 10_000))]
    pub min: u32,
    /// The maximum number of workers, from 1 to 10,000.
    #[schemars(range(min = 1, max = 10_000))]
    pub max: u32,
    /// How long a worker may have no runs before it is removed. Defaults to 5m.
    pub idle_after: Option<Duration>,
}

/// What happens to a worker's state after each step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum StatePolicy {
    #[default]
    Keep,
    Reset,
    Restart,
}

/// Limits on what one worker keeps warm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Cache {
    /// The maximum number of values in ctx.cached, from 1 to 1000. Defaults to 3.
    #[schemars(range(min = 1, max = 1000))]
    pub keys: u32,
    /// The maximum number of soft runs that keep their state on one worker, from 1 to 1000. Defaults to 100.
    #[schemars(range(min = 1, max = 1000))]
    pub runs: u32,
}

impl Default for Cache {
    fn default() -> Self {
        Self { keys: 3, runs: 100 }
    }
}

/// The volume that stores the workspaces. At most one field may be set.
#[skip_serializing_none]
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new(
    "(has(self.emptyDir) ? 1 : 0) + (has(self.hostPath) ? 1 : 0) + (has(self.volumeClaimTemplate) ? 1 : 0) <= 1"
).message("at most one of emptyDir, hostPath and volumeClaimTemplate may be set"))]
#[serde(rename_all = "camelCase")]
pub struct Workspace {
    /// An emptyDir volume, as in a pod. It survives a container restart, but is deleted with the pod. A pod with GPUs
    /// rarely survives a restart of its node.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_object")]
    pub empty_dir: Option<Value>,
    /// A directory on the node, which outlives the pod.
    pub host_path: Option<HostPath>,
    /// The metadata and spec of a PersistentVolumeClaim to create for each Worker. The claim outlives the pod.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_object")]
    pub volume_claim_template: Option<Value>,
}

/// A directory on the node.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HostPath {
    /// The path of the directory on the node. Each worker keeps its workspaces in its own subdirectory.
    pub path: String,
    /// The type of the hostPath volume, as in a pod. Defaults to DirectoryOrCreate.
    #[serde(rename = "type")]
    pub kind: Option<String>,
}

/// The observed state of the pool: how many workers it has, and why any are not ready.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkerPoolStatus {
    /// The generation of the spec that this status reflects.
    pub observed_generation: Option<i64>,
    /// The desired number of Workers: spec.replicas, or the number that autoscaling has chosen.
    #[serde(default)]
    pub desired_replicas: u32,
    /// The number of Workers that exist, including those that are draining.
    #[serde(default)]
    pub replicas: u32,
    /// The number of Workers that accept new runs.
    #[serde(default)]
    pub ready_replicas: u32,
    /// The number of Workers that were created from the current spec.
    #[serde(default)]
    pub updated_replicas: u32,
    /// The label selector for the pool's Workers and pods.
    pub selector: Option<String>,
    /// A human-readable explanation of why the pool is not ready.
    pub message: Option<String>,
    /// The pool's cache and stickiness statistics for the last minute.
    pub last_minute: Option<Warmth>,
    /// The properties that the pool's workers had when they last ran. An autoscaled pool scales up from zero only for
    /// runs that these properties satisfy.
    pub last_seen: Option<LastSeen>,
    /// The Ready, Reconciling and Stalled conditions, which follow the kstatus conventions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// Cache and stickiness statistics of a pool's attempts.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Warmth {
    /// The number of times that a cached value or a sticky key was found warm.
    pub hits: u32,
    /// The number of times that a cached value or a sticky key had to be loaded.
    pub misses: u32,
    /// The number of attempts that had affinity to a worker, but whose state was gone.
    pub forced_cold_replays: u32,
    /// The number of attempts to which no affinity applied.
    pub cold_replays: u32,
    /// Hits as a percentage of hits and misses, such as 95%.
    pub hit_rate: Option<String>,
}

/// The last observed properties of a pool's workers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LastSeen {
    /// A hash of the spec that the observed workers were created from. A different spec may result in different
    /// properties.
    pub revision: String,
    /// One entry for each distinct kind of worker observed.
    pub workers: Vec<WorkerKind>,
}

/// The properties of one kind of worker.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WorkerKind {
    /// The worker's labels, except for the host name.
    pub labels: BTreeMap<String, String>,
    /// The worker's CPU capacity.
    pub cpu: String,
    /// The worker's memory capacity.
    pub memory: String,
    /// The worker's GPUs.
    pub gpu: Option<Gpu>,
    /// The tasks that the worker's handler served.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<String>,
}

/// A pool's spec, with its schemaless fields parsed and its defaults applied.
#[derive(Clone, Debug)]
pub struct WorkerSettings {
    pub spec: WorkerPoolSpec,
    pub template: PodTemplateSpec,
    /// The template's first container.
    pub container: Container,
    /// The workspace's `volumeClaimTemplate`.
    pub claim: Option<PersistentVolumeClaimTemplate>,
    /// The `sizeLimit` of an emptyDir workspace, in bytes.
    pub workspace_limit: Option<u64>,
    pub setup_timeout: time::Duration,
    pub drain_timeout: time::Duration,
    pub idle_after: time::Duration,
}
