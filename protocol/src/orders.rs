//! From the operator to an agent.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Incarnation, Tenancy, Token};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    Run(Box<Task>),
    /// End this attempt, or never start it. The agent answers with a report once nothing of it is alive.
    Stop(Token),
    /// Delete this tenancy's workspace and memory.
    Release(Tenancy),
}

/// One attempt of one step, with every expression already evaluated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub token: Token,
    /// The memory that the engine counted on. No other incarnation may run the task.
    pub incarnation: Incarnation,
    /// Absent for a step that is not sticky, whose state ends with it.
    pub tenancy: Option<Tenancy>,
    pub run_name: String,
    pub step: String,
    /// Names the item, round and parents too, as in `publish.3.upload`.
    pub path: String,
    /// The round of a `repeat`, from 0.
    pub round: u32,
    /// Counts this step's attempts, from 1.
    pub attempt: u32,
    pub replay_mode: ReplayMode,
    pub lost: StateKinds,
    pub action: Action,
    pub input: Value,
    pub env: BTreeMap<String, String>,
    /// Without one, a command's output is JSON if it can be read as that, and otherwise text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_format: Option<OutputFormat>,
    pub timeout_ms: Option<u64>,
    pub checkpoint: Option<Checkpoint>,
    pub key: Option<StickyKey>,
    pub gpus: Option<Gpus>,
    pub traceparent: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StickyKey {
    pub name: String,
    /// How long the worker counts as warm for it, if its handler does not say.
    pub ttl_ms: u64,
}

/// The devices that an attempt may use, numbered from 0 among its worker's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gpus {
    pub vendor: String,
    pub devices: Vec<u32>,
    /// How much of each it takes, of [`WHOLE_GPU`].
    pub share: u32,
    /// They are shares or slices of cards, so the container may see fewer devices than its worker counts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub are_parts: bool,
}

pub const WHOLE_GPU: u32 = 1 << 24;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Command(Vec<String>),
    Script(String),
    Task(String),
    Http {
        method: String,
        path: String,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        stream: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputFormat {
    Json,
    Text,
}

impl Action {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Command(_) => "command",
            Self::Script(_) => "script",
            Self::Task(_) => "task",
            Self::Http { .. } => "http",
        }
    }
}

/// What an attempt may assume about the state that earlier steps left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplayMode {
    /// On the run's owner, with its state intact.
    StickyHitExpected,
    /// No affinity applied.
    ColdReplay,
    /// There was affinity, but the state is gone.
    ForcedColdReplay,
}

impl ReplayMode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::StickyHitExpected => "sticky_hit_expected",
            Self::ColdReplay => "cold_replay",
            Self::ForcedColdReplay => "forced_cold_replay",
        }
    }
}

/// A set of the two kinds of state that a run keeps on a worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateKinds {
    pub memory: bool,
    pub workspace: bool,
}

impl StateKinds {
    pub fn any(self) -> bool {
        self.memory || self.workspace
    }

    pub fn union(self, other: Self) -> Self {
        Self { memory: self.memory || other.memory, workspace: self.workspace || other.workspace }
    }

    pub fn without(self, other: Self) -> Self {
        Self { memory: self.memory && !other.memory, workspace: self.workspace && !other.workspace }
    }

    pub fn names(self) -> Vec<&'static str> {
        [self.memory.then_some("memory"), self.workspace.then_some("workspace")].into_iter().flatten().collect()
    }
}

impl fmt::Display for StateKinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().join(" and "))
    }
}

/// A step's saved progress: any bytes, sent as base64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Checkpoint(pub Vec<u8>);

impl From<Checkpoint> for String {
    fn from(checkpoint: Checkpoint) -> Self {
        STANDARD.encode(checkpoint.0)
    }
}

impl TryFrom<String> for Checkpoint {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        STANDARD.decode(text).map(Self)
    }
}
