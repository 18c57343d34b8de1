//! The values that history events carry.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::{Phase, Reason, Timestamp, WorkflowSpec};
use limpet_protocol::{BatchId, Gpus, Incarnation, LaneId, ReplayMode, StateKinds, WorkerId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::ids::Unit;

/// The specs of WorkflowTemplates, by name.
pub type Templates = BTreeMap<String, WorkflowSpec>;

/// The values that a frame starts with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arguments {
    pub params: Map<String, Value>,
    pub sticky_key: Option<Arc<str>>,
    pub concurrency_key: Option<Arc<str>>,
}

/// The names of a worker and of the node that it was on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub worker: String,
    pub node: String,
}

/// One execution of a unit on a worker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// Counts the attempts of the whole run, from 1. It is the number in the attempt's token.
    pub number: u32,
    pub unit: Unit,
    #[serde(rename = "place")]
    pub location: Location,
    pub worker_id: WorkerId,
    pub pod: String,
    pub incarnation: Incarnation,
    /// The id of the worker's workspace volume.
    pub disk: String,
    pub replay_mode: ReplayMode,
    pub lost: StateKinds,
    pub gpus: Option<Gpus>,
    /// The key of the step's concurrency limit.
    pub permit: Option<Arc<str>>,
    /// When it could first have started.
    pub ready_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub isolation: Option<Isolation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<InBatch>,
}

/// The batch that an attempt is an item of. Its other items may belong to other runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InBatch {
    pub id: BatchId,
    pub lane: LaneId,
    /// How many items it was sent with.
    pub size: u32,
    /// Whether it was sent ahead, to wait on the worker for the batch before it in its lane.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_ahead: bool,
}

/// How an attempt runs that is suspected of using up a worker's memory. Either way it is alone on the worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Isolation {
    /// Earlier steps may have left memory in use.
    UsedContainer,
    /// Nothing has run in the container but the replays of the attempt's own run.
    FreshContainer,
}

/// The final result of a step or of one of its units.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepResult {
    Succeeded(Arc<Value>),
    Skipped {
        cause: Option<String>,
    },
    /// The message completes the sentence "step NAME …".
    Failed {
        reason: Reason,
        message: String,
    },
}

impl StepResult {
    pub(crate) fn failed(message: String) -> Self {
        Self::Failed { reason: Reason::StepFailed, message }
    }
}

/// The message that ended a wait. No other step can consume it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Consumed {
    /// An external event, by its sequence.
    Event(u64),
    Signal(String),
    Approval(String),
}

/// An event from a user or a task, for `waitFor.event` steps and Triggers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExternalEvent {
    /// Its position in the stream of events.
    pub sequence: u64,
    pub at: Timestamp,
    pub namespace: String,
    pub name: String,
    pub data: Arc<Value>,
}

/// A finished step of the Workflow that a run resumes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InheritedStep {
    #[serde(rename = "verdict")]
    pub result: StepResult,
    pub items: Option<Arc<Vec<Value>>>,
    #[serde(default)]
    pub skipped: BTreeSet<u32>,
    /// The local state that the earlier run had after this step.
    #[serde(rename = "left")]
    pub state_after: StateKinds,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub artifacts: Value,
}

/// What a memoized step produced.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemoResult {
    pub output: Arc<Value>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub artifacts: Map<String, Value>,
}

/// The stored result of a memoized step. Memos are kept apart from the history, and losing one costs only time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Memo {
    pub at: Timestamp,
    pub expires_at: Timestamp,
    /// The name of the Workflow that it comes from.
    pub run: String,
    /// The pool of the worker that made it, and that worker's revision.
    pub pool: String,
    pub revision: String,
    pub result: MemoResult,
}

/// Why a soft run left its worker. "Owner" is that worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UnbindReason {
    OwnerBusy,
    OwnerGone,
    OwnerDraining,
    OwnerMismatch,
    Expired,
    Evicted,
    AffinityOff,
}

/// The outcome of a run or of a child frame.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ending {
    pub phase: Phase,
    pub reason: Option<Reason>,
    pub message: Option<String>,
}

impl Ending {
    pub(crate) fn succeeded() -> Self {
        Self { phase: Phase::Succeeded, reason: None, message: None }
    }

    pub(crate) fn failed(reason: Reason, message: String) -> Self {
        Self { phase: Phase::Failed, reason: Some(reason), message: Some(message) }
    }

    pub(crate) fn cancelled(reason: Reason, message: impl Into<String>) -> Self {
        Self { phase: Phase::Cancelled, reason: Some(reason), message: Some(message.into()) }
    }
}
