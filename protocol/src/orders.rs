//! The orders that the operator sends to an agent.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{BatchId, BindingId, Incarnation, LaneId, TaskFiles, Token};

/// A message from the operator to an agent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Runs an attempt.
    Run(Box<Task>),
    /// Runs attempts in one call of the handler.
    Batch(Batch),
    /// Gives back a batch, unless it has started. The agent reports each of its attempts as recalled.
    Recall(BatchId),
    /// Gives an attempt that has fetched its files a slot again, with these devices.
    Start(Token, Option<Gpus>),
    /// Stops an attempt, or prevents it from starting. The agent sends a report once nothing of the attempt is running.
    Stop(Token),
    /// Deletes a binding's workspace and memory.
    Release(BindingId),
}

impl Order {
    /// Returns the tasks that the order runs.
    pub fn tasks_mut(&mut self) -> &mut [Task] {
        match self {
            Self::Run(task) => std::slice::from_mut(task),
            Self::Batch(batch) => &mut batch.tasks,
            Self::Recall(_) | Self::Start(..) | Self::Stop(_) | Self::Release(_) => &mut [],
        }
    }
}

/// The content of a batch order. It starts once no other batch of its lane is running.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    pub id: BatchId,
    pub lane: LaneId,
    /// These have the same action, incarnation and devices.
    pub tasks: Vec<Task>,
}

/// The content of a run order: one attempt of one step of any kind, with every expression already evaluated.
///
/// It is not to be confused with a handler's task, which is one kind of step ([`Action::Task`]).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub token: Token,
    /// The incarnation whose memory the engine relies on. No other incarnation may run the task.
    pub incarnation: Incarnation,
    /// The binding that the attempt runs in. Absent for a step that is not sticky, whose state ends with the step.
    #[serde(rename = "tenancy")]
    pub binding: Option<BindingId>,
    pub run_name: String,
    pub step: String,
    /// The step's full path, including its item, round and parents, as in `publish.3.upload`.
    pub path: String,
    /// The round of a `repeat`, starting at 0.
    pub round: u32,
    /// The number of this attempt of the step, starting at 1. The token's number counts those of the whole run.
    pub attempt: u32,
    pub replay_mode: ReplayMode,
    /// The state that was lost before this attempt.
    pub lost: StateKinds,
    pub action: Action,
    pub input: Value,
    pub env: BTreeMap<String, String>,
    /// How to parse a command's output. If absent, the output is JSON if it parses as JSON, and text otherwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_format: Option<OutputFormat>,
    pub timeout_ms: Option<u64>,
    pub checkpoint: Option<Checkpoint>,
    pub key: Option<StickyKey>,
    pub gpus: Option<Gpus>,
    pub traceparent: Option<String>,
    /// Absent if the step is given no file, declares none and saves no workspace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files: Option<Box<TaskFiles>>,
    /// Whether the operator wants to know if the result can be reused.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_memoized: bool,
}

/// The key for which running a task makes a worker warm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StickyKey {
    pub name: String,
    /// How long the worker counts as warm for the key, unless its handler reports that itself.
    pub ttl_ms: u64,
}

/// The devices that an attempt may use, numbered from 0 among its worker's devices.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gpus {
    pub vendor: String,
    pub devices: Vec<u32>,
    /// The share of each device that the attempt uses, out of [`WHOLE_GPU`].
    pub share: u32,
    /// Whether the devices are shares or slices of physical GPUs. If so, the container may see fewer devices than its
    /// worker counts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub are_parts: bool,
}

/// The value of [`Gpus::share`] that stands for a whole device.
pub const WHOLE_GPU: u32 = 1 << 24;

/// What an attempt executes.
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

/// How the output of a command or script is parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutputFormat {
    Json,
    Text,
}

impl Action {
    /// Returns the name of the action's type, as used in an order's subject.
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
    /// The attempt runs on the run's bound worker, and the state is intact.
    StickyHitExpected,
    /// No affinity applied to the attempt.
    ColdReplay,
    /// The attempt had affinity to a worker, but the state is gone.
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
        let mut names = Vec::new();
        if self.memory {
            names.push("memory");
        }
        if self.workspace {
            names.push("workspace");
        }
        names
    }
}

impl fmt::Display for StateKinds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().join(" and "))
    }
}

/// A step's saved progress. It is arbitrary bytes, serialized as base64.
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
