//! The configuration that an agent receives when it starts.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::WorkerId;

/// The names of the agent's environment variables.
pub mod env {
    /// The variable that contains an [`AgentConfig`](super::AgentConfig), as JSON.
    pub const CONFIG: &str = "LIMPET_AGENT_CONFIG";
    pub const POD_UID: &str = "LIMPET_POD_UID";
    pub const NODE: &str = "LIMPET_NODE";
}

/// The agent's exit code (`EX_NOPERM`) if its user is not permitted to write to the workspace volume.
pub const EXIT_WORKSPACE_NOT_WRITABLE: u8 = 77;

/// The identity and settings of one agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AgentConfig {
    pub nats: NatsAccess,
    pub worker_id: WorkerId,
    pub worker_name: String,
    pub slots: u32,
    pub handler: Option<HandlerConfig>,
    pub state: StatePolicy,
    /// Whether the agent queries `nvidia-smi`, because the container may have been given NVIDIA GPUs.
    pub probe_gpus: bool,
    /// The directory that contains one workspace for each run. No other worker uses it.
    pub workspaces: PathBuf,
    /// The `sizeLimit` of the workspace volume, beyond which the kubelet evicts the pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace_limit_bytes: Option<u64>,
    /// Whether a live view reads the agent's output. If so, each update of an unfinished line ends with a carriage
    /// return.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_live_view: bool,
    /// The directory for the agent's own files. It is emptied at every start.
    pub scratch: PathBuf,
}

/// The settings with which an agent connects to NATS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NatsAccess {
    pub servers: Vec<String>,
    /// The CA certificate, in PEM format. If it is set, the agent requires TLS.
    pub ca: Option<String>,
    /// The file that contains the agent's token. It is read on every connect, because the kubelet renews the token.
    pub token_file: PathBuf,
    /// The prefix under which the agent's account finds the JetStream API.
    pub api_prefix: String,
}

/// The settings of the handler process that an agent supervises.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandlerConfig {
    pub command: Vec<String>,
    pub setup_timeout_ms: u64,
    pub cache_keys: u32,
    pub http: Option<HttpServer>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restart_after: Option<RestartAfter>,
}

/// The limits at which a handler is restarted. A restart is due once the handler has reached either limit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RestartAfter {
    pub tasks: Option<u32>,
    pub memory_bytes: Option<u64>,
}

/// The settings of a handler that is an HTTP server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HttpServer {
    pub port: u16,
    /// The path of the readiness check.
    pub ready: Option<String>,
    /// The headers to send. In a value, `$(NAME)` refers to a variable in the agent's environment.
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
