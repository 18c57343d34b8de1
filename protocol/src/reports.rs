//! The messages that an agent sends to the operator, and the operator's replies.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Batching, BindingId, Checkpoint, Incarnation, Order, Save, Telemetry, Token, Transfers};

/// A snapshot of a worker's whole state. The agent sends one every second, and immediately when its health changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// The UID of the agent's pod.
    pub pod: String,
    pub incarnation: Incarnation,
    /// The sequence number of this heartbeat in the agent's session, so that a late one can be ignored.
    pub beat: u64,
    /// A random identifier stored on the workspace volume. It lasts as long as the volume's files do.
    pub disk: String,
    pub health: Health,
    /// The tasks that the handler has announced.
    pub tasks: Vec<String>,
    /// Those of the tasks that take batches.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub batches: BTreeMap<String, Batching>,
    /// The attempts that are waiting to start, running or being stopped.
    pub running: Vec<Token>,
    /// The attempts that have finished, but whose reports are not yet recorded.
    pub finished: Vec<Token>,
    /// The bindings that the worker has state for.
    #[serde(rename = "tenancies")]
    pub bindings: Vec<BindingId>,
    pub warm: WarmKeys,
    /// The progress that running attempts have reported with `ctx.progress`.
    pub progress: Vec<(Token, Progress)>,
    pub probe: Option<GpuProbe>,
    /// The number of NVIDIA devices that the container sees, if known. The worker's device N is the visible device N
    /// modulo this number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visible_gpus: Option<u32>,
    /// Whether the handler has reached a limit in its pool's `restartAfter`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_restart_due: bool,
    /// The number of times that the handler has failed to start. Present only if it has never been ready.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_starts: Option<u32>,
    /// Absent if the agent is of a release that cannot use the artifact store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transfers: Option<Transfers>,
}

/// The keys that a worker is warm for. In both lists, the least recently used key comes first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WarmKeys {
    /// The number of changes in the agent's session. It orders updates, because reports also carry the keys and may
    /// overtake a heartbeat.
    pub version: u64,
    /// The keys in `ctx.cached`.
    pub cached: Vec<String>,
    /// The sticky keys that have run on the worker recently, and that the handler has never cached.
    pub recent: Vec<String>,
}

/// The progress that an attempt has reported with `ctx.progress`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub done: f64,
    pub total: f64,
}

/// What `nvidia-smi` reports for the smallest device that the worker sees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GpuProbe {
    pub product: String,
    pub memory_mib: Option<u64>,
    pub compute_capability: Option<String>,
    /// Whether MIG is enabled on the device.
    pub is_slice: bool,
}

/// The health of a worker, as its agent reports it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Starting,
    Ready,
    Unhealthy { reason: String, message: String },
}

/// The operator's reply to a [`Heartbeat`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HeartbeatReply {
    /// Whether the sender is its worker's current agent. Any other agent must start nothing.
    pub accepted: bool,
    /// The attempts that the agent must stop.
    pub stop: Vec<Token>,
    /// The bindings whose state the agent must delete.
    pub release: Vec<BindingId>,
    /// Whether a handler restart that is due may happen now, because no step is running on the worker and no run is
    /// pinned to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restart_handler: bool,
}

/// The result of an attempt. The agent resends it until the operator replies.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub token: Token,
    pub outcome: Outcome,
    pub usage: Usage,
    /// The worker's warm keys, if they may have changed since the last heartbeat.
    pub warm: Option<WarmKeys>,
    /// The part of the attempt's log and stream that has not been sent yet.
    pub telemetry: Option<Telemetry>,
    /// The last lines of the attempt's log, if the attempt failed.
    pub last_lines: Vec<String>,
    /// The cache key that the task was loading, or waiting for, when it timed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loading: Option<String>,
    /// What a successful attempt has stored.
    #[serde(default, skip_serializing_if = "Stored::is_empty")]
    pub stored: Stored,
    /// Whether the agent understands [`Receipt::must_store`]. It says so only for an output or artifacts worth storing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub can_store: bool,
    /// Whether a memoized step succeeded with no effect but its result: it changed no local state, and emitted no event.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_reusable: bool,
    /// The same as [`Heartbeat::is_restart_due`]. It is repeated here so that the engine knows before it fills the slot
    /// again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_restart_due: bool,
    /// The size of a batch that ran out of memory, although each of its items fitted alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oversized_batch: Option<u32>,
    /// Whether the agent understands [`Receipt::orders`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub takes_orders: bool,
}

impl Report {
    /// Creates a report that has only a token and an outcome.
    pub fn from_outcome(token: Token, outcome: Outcome) -> Self {
        Self {
            token,
            outcome,
            usage: Usage::default(),
            warm: None,
            telemetry: None,
            last_lines: Vec::new(),
            loading: None,
            stored: Stored::default(),
            can_store: false,
            is_reusable: false,
            is_restart_due: false,
            oversized_batch: None,
            takes_orders: false,
        }
    }
}

/// What an attempt has put in the artifact store, besides the files in its output.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stored {
    /// A reference, or a list of them, for each artifact that the step declares.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub artifacts: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub save: Option<Save>,
}

impl Stored {
    pub fn is_empty(&self) -> bool {
        self.artifacts.is_empty() && self.save.is_none()
    }
}

/// The cache statistics of one attempt: what it found warm, and what it had to load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub hits: u32,
    pub misses: u32,
    pub evictions: u32,
    pub load_ms: u32,
}

/// Whether and when a failed attempt may be retried, according to the step itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Retry {
    #[default]
    Allowed,
    Never,
    AfterMs(u64),
}

impl Outcome {
    /// Returns a failure that may be retried.
    pub fn failed(message: String) -> Self {
        Self::Failed { message, retry: Retry::Allowed }
    }

    /// Returns a permanent failure, which is never retried.
    pub fn failed_permanently(message: String) -> Self {
        Self::Failed { message, retry: Retry::Never }
    }
}

/// How an attempt finished.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Succeeded {
        output: Value,
        /// Whether `ctx.state` contains anything. This is known only for a handler's task.
        memory: Option<bool>,
        /// Whether the workspace contains anything.
        workspace: bool,
    },
    Failed {
        message: String,
        retry: Retry,
    },
    /// The step exceeded its own timeout.
    TimedOut,
    /// The handler or the agent exited while the step was running.
    Lost(String),
    /// The step did not start, because the incarnation that it was sent to is gone.
    Declined,
    /// The attempt was stopped in response to [`crate::Order::Stop`].
    Stopped,
    /// The step did not start, because its batch was given back in response to [`crate::Order::Recall`].
    Recalled,
}

/// A request to store an attempt's checkpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SaveCheckpoint {
    pub token: Token,
    pub checkpoint: Checkpoint,
}

/// A request to publish an event from `ctx.emit`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Emit {
    pub token: Token,
    /// The sequence number of this event in the attempt, so that a duplicate can be dropped.
    pub number: u32,
    pub name: String,
    pub data: Value,
}

/// The reply to any request other than a heartbeat. A JetStream acknowledgement also deserializes as one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    /// A transient error: the request was not stored, and may be retried.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Value>,
    /// The reason for a permanent rejection: the request will never be stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<String>,
    /// The history has no room for the report's output and artifacts. The agent must store them, and report again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub must_store: bool,
    /// For a list of reports, those to which `must_store` applies. The others are recorded.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub to_store: Vec<Token>,
    /// The worker's next orders. They come with the reply to a report, which is faster than the worker's queue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub orders: Vec<Order>,
}
