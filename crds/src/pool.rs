use std::{collections::BTreeMap, time};

use k8s_openapi::api::core::v1::{Container, PersistentVolumeClaimTemplate, PodTemplateSpec};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Condition, Duration, Gpu, Quantity, schema};

/// How many workers to keep, and what they are. A change to anything but replicas, autoscale and drainTimeout replaces the
/// workers one at a time.
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "WorkerPool",
    namespaced,
    status = "WorkerPoolStatus",
    shortname = "lwp",
    category = "limpet",
    doc = "A WorkerPool keeps warm worker pods, which serve the steps of the Workflows in its namespace.",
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
    .message("a pool that allows no commands needs a handler").field_path(".handler"))]
#[x_kube(validation = Rule::new("self.state == 'keep' || self.slots == 1")
    .message("a pool that wipes its state after every step has one slot").field_path(".slots"))]
#[serde(rename_all = "camelCase")]
pub struct WorkerPoolSpec {
    /// How many workers to keep.
    #[serde(default = "one")]
    #[schemars(range(max = 10_000))]
    pub replicas: u32,
    /// Follows the runs that this pool could serve. It overrides replicas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscale: Option<Autoscale>,
    /// How many steps one worker runs at once.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 1024))]
    pub slots: u32,
    /// How many hard runs may be pinned to one worker at once. The default is slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub max_runs: Option<u32>,
    /// Labels of the workers, which a Workflow's affinity can ask for.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Node labels to copy to each Worker, besides GPU facts, zone, region, instance type, architecture and host name.
    /// A * stands for any text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub project_node_labels: Vec<String>,
    /// A process that loads once and serves task steps. Command and script steps need none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handler: Option<Handler>,
    /// What happens after each step: keep everything, reset the handler's state, or restart the handler.
    /// Sticky runs need keep.
    #[serde(default)]
    pub state: StatePolicy,
    /// How much one worker keeps warm. The least recently used leaves first.
    #[serde(default)]
    pub cache: Cache,
    /// Where the runs' files live. The default is an emptyDir.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workspace: Option<Workspace>,
    /// Set to false to serve only the handler's tasks, and no command or script.
    #[serde(default = "yes")]
    pub allow_commands: bool,
    /// How long a draining worker waits for its runs. Then soft runs move and hard ones fail. The default is 1h.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drain_timeout: Option<Duration>,
    /// An ordinary pod template. The first container is the worker: the agent replaces its command. Its limits or
    /// the pod's, or else their requests, are the worker's capacity.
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Handler {
    /// The program and its arguments.
    #[schemars(length(min = 1))]
    pub command: Vec<String>,
    /// How long it may take to become ready. The default is 10m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setup_timeout: Option<Duration>,
    /// Set this if the program is an HTTP server, such as vLLM. It then serves http steps instead of tasks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpServer>,
    /// Restarts a handler that leaks, between tasks. Once that is due, the worker takes no new runs, and its hard runs
    /// finish first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart_after: Option<RestartAfter>,
}

/// The restart is due when either limit is reached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RestartAfter {
    /// How many tasks or requests one handler process serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub tasks: Option<u32>,
    /// The resident memory of the handler and its children, measured after each task, such as 12Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<Quantity>,
}

/// A model server in the worker's pod.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HttpServer {
    /// Its port on 127.0.0.1.
    #[schemars(range(min = 1, max = 65_535))]
    pub port: u32,
    /// The worker is Ready while this path answers with 2xx. The default is to check that the port is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<String>,
    /// Sent with every request and check. In a value, $(NAME) is a variable of the container, as in "Bearer $(API_KEY)".
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

/// The bounds of a pool that follows demand.
#[derive(KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("self.min <= self.max").message("min is above max"))]
#[serde(rename_all = "camelCase")]
pub struct Autoscale {
    /// The fewest workers.
    #[serde(default)]
    #[schemars(range(max = 10_000))]
    pub min: u32,
    /// The most workers.
    #[schemars(range(min = 1, max = 10_000))]
    pub max: u32,
    /// A worker that has held no run for this long is removed. The default is 5m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum StatePolicy {
    #[default]
    Keep,
    Reset,
    Restart,
}

/// How much one worker keeps warm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Cache {
    /// How many values ctx.cached holds.
    #[schemars(range(min = 1, max = 1000))]
    pub keys: u32,
    /// How many soft runs keep their state on the worker.
    #[schemars(range(min = 1, max = 1000))]
    pub runs: u32,
}

impl Default for Cache {
    fn default() -> Self {
        Self { keys: 3, runs: 100 }
    }
}

/// The volume that holds the workspaces.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new(
    "(has(self.emptyDir) ? 1 : 0) + (has(self.hostPath) ? 1 : 0) + (has(self.volumeClaimTemplate) ? 1 : 0) <= 1"
).message("give one of emptyDir, hostPath and volumeClaimTemplate"))]
#[serde(rename_all = "camelCase")]
pub struct Workspace {
    /// An emptyDir volume, as in a pod. It outlives a restart of the container, but not the pod. A pod with GPUs
    /// seldom outlives a restart of its node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_object")]
    pub empty_dir: Option<Value>,
    /// A folder of the node, which outlives the pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_path: Option<HostPath>,
    /// The metadata and spec of a PersistentVolumeClaim for each Worker, which outlives the pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_object")]
    pub volume_claim_template: Option<Value>,
}

/// A folder of the node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HostPath {
    /// The folder. Each worker keeps its workspaces in a subfolder of its own.
    pub path: String,
    /// As in a pod's hostPath volume. The default is DirectoryOrCreate.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
}

/// How many workers there are, and what holds the others up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkerPoolStatus {
    /// The generation of the spec that this status reflects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// How many Workers it should have: replicas, or what autoscale has chosen.
    #[serde(default)]
    pub desired_replicas: u32,
    /// How many Workers exist, draining ones included.
    #[serde(default)]
    pub replicas: u32,
    /// How many take new runs.
    #[serde(default)]
    pub ready_replicas: u32,
    /// How many were made from the present spec.
    #[serde(default)]
    pub updated_replicas: u32,
    /// Selects the pool's Workers and pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// What keeps the pool from being ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// How well stickiness paid in the last minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_minute: Option<Warmth>,
    /// What its workers were like when they last ran. An autoscaled pool at zero wakes only for runs that these fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_seen: Option<LastSeen>,
    /// Ready, Reconciling and Stalled, as kstatus reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// Counts of a pool's attempts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Warmth {
    /// Times that a value or a sticky key was found warm.
    pub hits: u32,
    /// Times that it had to be loaded.
    pub misses: u32,
    /// Attempts that had affinity, but whose state was gone.
    pub forced_cold_replays: u32,
    /// Attempts to which no affinity applied.
    pub cold_replays: u32,
    /// Hits, of hits and misses, such as 95%.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_rate: Option<String>,
}

/// The facts of a pool's workers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LastSeen {
    /// A hash of the spec that they were made from. Another spec may give other facts.
    pub revision: String,
    /// Each different kind of worker.
    pub workers: Vec<WorkerKind>,
}

/// What one kind of worker offers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WorkerKind {
    /// Its labels, but for the host name.
    pub labels: BTreeMap<String, String>,
    /// Its cpu.
    pub cpu: String,
    /// Its memory.
    pub memory: String,
    /// Its GPUs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<Gpu>,
    /// The tasks that its handler served.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<String>,
}

/// A pool's spec with its open-ended parts read and its defaults filled in.
#[derive(Clone, Debug)]
pub struct WorkerSettings {
    pub spec: WorkerPoolSpec,
    pub template: PodTemplateSpec,
    /// The template's first container.
    pub container: Container,
    pub claim: Option<PersistentVolumeClaimTemplate>,
    /// The `sizeLimit` of an emptyDir workspace, in bytes.
    pub workspace_limit: Option<u64>,
    pub setup_timeout: time::Duration,
    pub drain_timeout: time::Duration,
    pub idle_after: time::Duration,
}
