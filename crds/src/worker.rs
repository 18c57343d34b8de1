use std::fmt;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Condition, Timestamp, WorkerPoolSpec, schema};

/// Written by the operator. Only drain may be changed.
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Worker",
    namespaced,
    status = "WorkerStatus",
    category = "limpet",
    doc = "A Worker is one member of a WorkerPool. It keeps its name across pods, and its labels are what affinity matches.",
    printcolumn(name = "Pool", type_ = "string", json_path = ".spec.pool"),
    printcolumn(name = "Node", type_ = "string", json_path = ".status.node"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.summary"),
    printcolumn(name = "GPU", type_ = "string", json_path = ".status.gpu.summary"),
    printcolumn(name = "VRAM", type_ = "string", json_path = ".status.gpu.memory"),
    printcolumn(name = "Slots", type_ = "string", json_path = ".status.slots"),
    printcolumn(name = "Runs", type_ = "integer", json_path = ".status.runs"),
    printcolumn(name = "Warm", type_ = "string", json_path = ".status.warm"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Pod", type_ = "string", json_path = ".status.pod", priority = 1),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1)
)]
#[serde(rename_all = "camelCase")]
pub struct WorkerSpec {
    /// The WorkerPool that it belongs to.
    #[schemars(length(max = 253))]
    pub pool: String,
    /// A hash of poolSpec and the agent's image. A worker whose revision is not its pool's gets replaced.
    #[schemars(length(max = 64))]
    pub revision: String,
    /// The pool's spec when this Worker was made. Every pod of the Worker is built from it.
    #[schemars(schema_with = "schema::any_object")]
    pub pool_spec: WorkerPoolSpec,
    /// Set to true to let the worker finish its runs and then be replaced.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drain: Option<bool>,
}

/// What the operator knows of the worker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkerStatus {
    /// The generation of the spec that this status reflects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Pending (no running pod), Starting (the handler is setting up), Ready, Draining, Unhealthy or Lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<WorkerPhase>,
    /// Why it is Unhealthy or cannot start, in one word.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Why it is not Ready, or what else needs attention, for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The phase and its reason, for the STATUS column.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// Its pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    /// The node that its pod is on, or is pinned to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// The GPUs of its container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<Gpu>,
    /// Slots in use, of all slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slots: Option<String>,
    /// How many runs are bound to it or have a step on it.
    #[serde(default)]
    pub runs: u32,
    /// The tasks that its handler serves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<String>,
    /// What it keeps warm, and how often that paid since the operator started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<CacheStatus>,
    /// The keys that it is warm for, separated by commas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm: Option<String>,
    /// When it began to drain.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub draining_since: Option<Timestamp>,
    /// Ready, Reconciling and Stalled, as kstatus reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// One worker's cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheStatus {
    /// The values in ctx.cached.
    pub keys: u32,
    /// The most that it may hold.
    pub key_capacity: u32,
    /// The soft runs that keep their state here.
    pub runs: u32,
    /// The most that may.
    pub run_capacity: u32,
    /// Times that a value or a sticky key was found warm.
    pub hits: i64,
    /// Times that it had to be loaded.
    pub misses: i64,
    /// Values and soft runs that had to make room.
    pub evictions: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WorkerPhase {
    #[default]
    Pending,
    Starting,
    Ready,
    Draining,
    Unhealthy,
    Lost,
}

impl fmt::Display for WorkerPhase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// A worker's GPUs. A fact that the Node does not state is left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Gpu {
    /// How many devices the worker's container has.
    pub count: u32,
    /// The maker: nvidia, amd or intel.
    pub vendor: String,
    /// The short name, such as A100.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The name as the Node gives it, such as NVIDIA-A100-SXM4-40GB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub product: Option<String>,
    /// The memory of each device, rounded up to whole Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<String>,
    /// The CUDA compute capability, such as 8.0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compute_capability: Option<String>,
    /// How the card is split.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sharing: Option<GpuSharing>,
    /// The best source of these facts. What it lacks may come from nvidia-smi, which is the worker's own word.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<GpuSource>,
    /// The count and the model, for the GPU column.
    pub summary: String,
}

// From the least trusted to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GpuSource {
    NvidiaSmi,
    CloudLabels,
    FeatureDiscovery,
    ResourceSlice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GpuSharing {
    None,
    TimeSlicing,
    Mps,
    MigSingle,
    MigMixed,
}

impl GpuSharing {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::TimeSlicing => "time-slicing",
            Self::Mps => "mps",
            Self::MigSingle => "mig-single",
            Self::MigMixed => "mig-mixed",
        }
    }
}
