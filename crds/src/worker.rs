//! The Worker custom resource, which the operator creates for each member of a WorkerPool.

use std::fmt;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{Condition, Gpu, Timestamp, WorkerPoolSpec, schema};

/// The configuration of the worker, which the operator writes. The spec is immutable, except for drain.
#[skip_serializing_none]
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Worker",
    namespaced,
    status = "WorkerStatus",
    category = "limpet",
    doc = "A Worker is one member of a WorkerPool. It keeps its name across pods, and affinity matches its labels.",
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
    /// The name of the WorkerPool that the worker belongs to.
    #[schemars(length(max = 253))]
    pub pool: String,
    /// A hash of poolSpec and the agent's image. A worker whose revision differs from its pool's is replaced.
    #[schemars(length(max = 64))]
    pub revision: String,
    /// A copy of the pool's spec from when this Worker was created. Every pod of the Worker is built from this copy.
    #[schemars(schema_with = "schema::any_object")]
    pub pool_spec: WorkerPoolSpec,
    /// Set to true to drain the worker: it finishes its runs and is then replaced.
    pub drain: Option<bool>,
}

/// The observed state of the worker.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkerStatus {
    /// The generation of the spec that this status reflects.
    pub observed_generation: Option<i64>,
    /// The phase of the worker: Pending (no running pod), Starting (the handler is setting up), Ready, Draining,
    /// Unhealthy or Lost.
    pub phase: Option<WorkerPhase>,
    /// A machine-readable, one-word reason why the worker is Unhealthy or cannot start.
    pub reason: Option<String>,
    /// A human-readable explanation of why the worker is not Ready, or of anything else that needs attention.
    pub message: Option<String>,
    /// The phase and reason, as shown in the STATUS column.
    pub summary: Option<String>,
    /// The name of the worker's pod.
    pub pod: Option<String>,
    /// The node that the worker's pod runs on or is pinned to.
    pub node: Option<String>,
    /// The GPUs of the worker's container.
    pub gpu: Option<Gpu>,
    /// The number of slots in use, out of the total.
    pub slots: Option<String>,
    /// The number of runs that are bound to the worker or have a step on it.
    #[serde(default)]
    pub runs: u32,
    /// The tasks that the worker's handler serves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tasks: Vec<String>,
    /// The usage of the worker's cache, and its statistics since the operator started.
    pub cache: Option<CacheStatus>,
    /// A comma-separated list of the keys that the worker is warm for.
    pub warm: Option<String>,
    /// The time at which the worker started draining.
    pub draining_since: Option<Timestamp>,
    /// The Ready, Reconciling and Stalled conditions, which follow the kstatus conventions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// The usage and statistics of one worker's cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheStatus {
    /// The number of values in ctx.cached.
    pub keys: u32,
    /// The maximum number of values in ctx.cached.
    pub key_capacity: u32,
    /// The number of soft runs that keep their state on the worker.
    pub runs: u32,
    /// The maximum number of soft runs that can keep their state on the worker.
    pub run_capacity: u32,
    /// The number of times that a cached value or a sticky key was found warm.
    pub hits: i64,
    /// The number of times that a cached value or a sticky key had to be loaded.
    pub misses: i64,
    /// The number of cached values and soft runs that were evicted to make room.
    pub evictions: i64,
}

/// The lifecycle phase of a worker.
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
