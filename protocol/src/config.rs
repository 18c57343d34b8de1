//! How an agent is told who it is.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::WorkerId;

/// The agent's environment variables.
pub mod env {
    /// An [`AgentConfig`](super::AgentConfig), as JSON.
    pub const CONFIG: &str = "LIMPET_AGENT_CONFIG";
    pub const POD_UID: &str = "LIMPET_POD_UID";
    pub const NODE: &str = "LIMPET_NODE";
}

/// The agent's exit code if its user may not write to the workspace volume. It is `EX_NOPERM`.
pub const EXIT_WORKSPACE_NOT_WRITABLE: u8 = 77;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AgentConfig {
    pub nats: NatsAccess,
    pub worker_id: WorkerId,
    pub worker_name: String,
    pub slots: u32,
    pub handler: Option<HandlerConfig>,
    pub state: StatePolicy,
    /// Whether the container may have been given NVIDIA GPUs, and so asks `nvidia-smi` about them.
    pub probe_gpus: bool,
    /// Holds one workspace for each run, and nothing of another worker.
    pub workspaces: PathBuf,
    /// The `sizeLimit` of that volume, past which the kubelet evicts the pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace_limit_bytes: Option<u64>,
    /// Whether a live view reads the agent's output. Each state of an unfinished line then ends with a carriage return.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_live_view: bool,
    /// For the agent's own files. Emptied at every start.
    pub scratch: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NatsAccess {
    pub servers: Vec<String>,
    /// In PEM. With one, the agent speaks only TLS.
    pub ca: Option<String>,
    /// Read at every connect, since the kubelet renews it.
    pub token_file: PathBuf,
    /// Where the agent's account finds the JetStream API.
    pub api_prefix: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandlerConfig {
    pub command: Vec<String>,
    pub setup_timeout_ms: u64,
    pub cache_keys: u32,
    pub http: Option<HttpServer>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restart_after: Option<RestartAfter>,
}

/// A restart of the handler is due once it has reached either limit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RestartAfter {
    pub tasks: Option<u32>,
    pub memory_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HttpServer {
    pub port: u16,
    pub ready: Option<String>,
    /// In a value, `$(NAME)` stands for a variable of the agent's environment.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

/// What happens to the handler after each step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StatePolicy {
    Keep,
    Reset,
    Restart,
}
