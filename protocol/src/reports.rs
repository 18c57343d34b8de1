//! From an agent to the operator.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Checkpoint, Incarnation, Telemetry, Tenancy, Token};

/// All that a worker holds. Sent every second, and at once when its health changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// The UID of the agent's pod.
    pub pod: String,
    pub incarnation: Incarnation,
    /// Counts this session's heartbeats, so that a late one can be ignored.
    pub beat: u64,
    /// A random mark on the workspace volume, which lasts as long as its files do.
    pub disk: String,
    pub health: Health,
    /// The tasks that the handler has announced.
    pub tasks: Vec<String>,
    /// Attempts that are waiting to start, running or being stopped.
    pub running: Vec<Token>,
    /// Attempts that have ended, whose reports are not yet recorded.
    pub finished: Vec<Token>,
    pub tenancies: Vec<Tenancy>,
    pub warm: WarmKeys,
    /// What running attempts have told `ctx.progress`.
    pub progress: Vec<(Token, Progress)>,
    pub probe: Option<GpuProbe>,
    /// How many NVIDIA devices the container sees, if that is known. Its worker's device N is number N modulo this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub visible_gpus: Option<u32>,
    /// The handler has reached a limit of its pool's `restartAfter`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_restart_due: bool,
    /// How often the handler has failed to start, if it has never been ready.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_starts: Option<u32>,
}

/// The keys that a worker is warm for. In both lists the least recently used comes first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WarmKeys {
    /// Counts the changes in this session, since reports carry these too and may overtake a heartbeat.
    pub version: u64,
    /// Those in `ctx.cached`.
    pub cached: Vec<String>,
    /// Sticky keys that have run here lately, and that the handler has never cached.
    pub recent: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub done: f64,
    pub total: f64,
}

/// What `nvidia-smi` says of the smallest device that the worker sees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GpuProbe {
    pub product: String,
    pub memory_mib: Option<u64>,
    pub compute_capability: Option<String>,
    pub is_slice: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Starting,
    Ready,
    Unhealthy { reason: String, message: String },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HeartbeatReply {
    /// Whether the sender is its worker's present agent. Any other starts nothing.
    pub accepted: bool,
    pub stop: Vec<Token>,
    pub release: Vec<Tenancy>,
    /// The restart that is due may happen now, since no step runs on the worker and no run is pinned to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restart_handler: bool,
}

/// How an attempt ended. The agent repeats it until it is answered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub token: Token,
    pub outcome: Outcome,
    pub usage: Usage,
    /// Present if they may have changed since the last heartbeat.
    pub warm: Option<WarmKeys>,
    /// What has not been sent yet of the attempt's log and stream.
    pub telemetry: Option<Telemetry>,
    /// The last lines of its log, if it failed.
    pub last_lines: Vec<String>,
    /// The cache key that the task was loading, or waiting for, when it timed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loading: Option<String>,
    /// As in a heartbeat. It is here too, so that the engine knows before it fills the slot again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_restart_due: bool,
}

impl Report {
    pub fn bare(token: Token, outcome: Outcome) -> Self {
        Self {
            token,
            outcome,
            usage: Usage::default(),
            warm: None,
            telemetry: None,
            last_lines: Vec::new(),
            loading: None,
            is_restart_due: false,
        }
    }
}

/// What an attempt found warm, and what it had to load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub hits: u32,
    pub misses: u32,
    pub evictions: u32,
    pub load_ms: u32,
}

/// What a step that failed says about trying it again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Retry {
    #[default]
    Allowed,
    Never,
    AfterMs(u64),
}

impl Outcome {
    pub fn failed(message: String) -> Self {
        Self::Failed { message, retry: Retry::Allowed }
    }

    pub fn failed_for_good(message: String) -> Self {
        Self::Failed { message, retry: Retry::Never }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Succeeded {
        output: Value,
        /// Whether `ctx.state` holds anything. Only a handler's task can tell.
        memory: Option<bool>,
        /// Whether the workspace holds anything.
        workspace: bool,
    },
    Failed {
        message: String,
        retry: Retry,
    },
    /// The step's own timeout passed.
    TimedOut,
    /// The handler or the agent went away under the step.
    Lost(String),
    /// The step did not start, because the incarnation it was meant for is gone.
    Declined,
    /// The answer to [`crate::Order::Stop`].
    Stopped,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SaveCheckpoint {
    pub token: Token,
    pub checkpoint: Checkpoint,
}

/// An event from `ctx.emit`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Emit {
    pub token: Token,
    /// Counts the attempt's events, so that a repeat can be dropped.
    pub number: u32,
    pub name: String,
    pub data: Value,
}

/// The answer to any request but a heartbeat. JetStream's own acknowledgement reads as one too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    /// It was not stored, and may be sent again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Value>,
    /// It never will be, for this cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<String>,
}
