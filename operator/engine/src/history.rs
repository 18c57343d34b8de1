//! What is stored. Every later release must read what is written here, so only add to it.

use std::{collections::BTreeSet, sync::Arc};

use limpet_crds::{Phase, Reason, Timestamp, WorkflowSpec};
use limpet_protocol::{Gpus, Incarnation, ReplayMode, Retry, RunId, StateKinds, Usage, WorkerId};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Firing, RunHeader,
    plan::{Arguments, Templates},
    triggers::TriggerState,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Counts the run's entries from 0, so that a write which was repeated can be skipped.
    pub index: u64,
    pub at: Timestamp,
    pub event: Event,
}

/// One piece of a step: an item, a round, or the whole of a step that has neither.
///
/// A frame is one run of a graph. The Workflow's own is 0, and its children follow in the order of their starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Unit {
    pub frame: usize,
    pub step: usize,
    pub index: u32,
}

/// A `home` is a frame with a binding of its own, which its sticky children share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Submitted {
        header: RunHeader,
        /// Orders runs that were created in the same second.
        sequence: u64,
        spec: Box<WorkflowSpec>,
        templates: Templates,
    },
    /// The run takes over this step from the one that it resumes.
    Inherited {
        step: usize,
        from: String,
        legacy: Box<StepLegacy>,
    },
    Paused,
    Resumed,
    /// Its time has come, and its concurrency limit has room.
    Admitted {
        frame: usize,
    },
    Bound {
        home: usize,
        place: Place,
        gpus: Option<Gpus>,
    },
    /// A soft run gave up its worker, and with it the state that it had there.
    Unbound {
        home: usize,
        departure: Departure,
        cause: String,
    },
    /// The run goes on without this state, after its replay steps if `replay` is set.
    StateLost {
        home: usize,
        lost: StateKinds,
        replay: bool,
    },
    /// The run starts over, for want of this state.
    Restarted {
        home: usize,
        lost: StateKinds,
    },
    /// The step's `when` holds, and these are its items if it has any.
    Opened {
        frame: usize,
        step: usize,
        items: Option<Arc<Vec<Value>>>,
    },
    /// The step ends as a whole, without its units.
    Closed {
        frame: usize,
        step: usize,
        verdict: Verdict,
    },
    Waiting {
        unit: Unit,
        message: String,
    },
    /// An event that a step may use, now or later.
    Received(Delivery),
    /// That event had to make room for a newer one.
    Discarded {
        sequence: u64,
    },
    Spawned {
        unit: Unit,
        arguments: Arc<Arguments>,
        permit: Option<Arc<str>>,
    },
    ChildEnded {
        frame: usize,
        ending: Ending,
    },
    /// The round's `until` is false, so another follows.
    Repeated {
        unit: Unit,
    },
    /// A round of a `repeat` that succeeded here is the last one.
    Accepted {
        unit: Unit,
    },
    Settled {
        unit: Unit,
        verdict: Verdict,
        used: Option<Used>,
    },
    AttemptStarted(Box<Attempt>),
    AttemptSucceeded {
        attempt: u32,
        output: Arc<Value>,
        memory: Option<bool>,
        workspace: bool,
        usage: Usage,
    },
    AttemptFailed {
        attempt: u32,
        message: String,
        retry: Retry,
        last_lines: Vec<String>,
    },
    AttemptLost {
        attempt: u32,
        cause: String,
        /// Its container was killed, perhaps for memory that this attempt used up.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_suspect: bool,
    },
    /// The worker did not start it, so it does not count.
    AttemptDeclined {
        attempt: u32,
    },
    /// The frame's outcome is settled. Its finally steps run next.
    Concluded {
        frame: usize,
        ending: Ending,
    },
    Finished(Ending),
}

impl Event {
    pub(crate) fn settled(unit: Unit, verdict: Verdict) -> Self {
        Self::Settled { unit, verdict, used: None }
    }

    pub(crate) fn lost(attempt: u32, cause: String) -> Self {
        Self::AttemptLost { attempt, cause, is_suspect: false }
    }

    pub(crate) fn end_of(frame: usize, ending: Ending) -> Self {
        if frame == 0 { Self::Finished(ending) } else { Self::ChildEnded { frame, ending } }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub worker: String,
    pub node: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// Counts the attempts of the whole run, as its token does.
    pub number: u32,
    pub unit: Unit,
    pub place: Place,
    pub worker_id: WorkerId,
    pub pod: String,
    pub incarnation: Incarnation,
    pub disk: String,
    pub replay_mode: ReplayMode,
    pub lost: StateKinds,
    pub gpus: Option<Gpus>,
    /// The key of the step's concurrency limit.
    pub permit: Option<Arc<str>>,
    /// Since when it could have started.
    pub ready_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub isolation: Option<Isolation>,
}

/// How a suspect attempt runs. Either way it has its worker to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Isolation {
    /// Earlier steps may have left memory in use.
    UsedContainer,
    /// Nothing has run in the container but the replays of the attempt's own run.
    FreshContainer,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Succeeded(Arc<Value>),
    Skipped {
        cause: Option<String>,
    },
    /// The message completes "step NAME …".
    Failed {
        reason: Reason,
        message: String,
    },
}

impl Verdict {
    pub(crate) fn failed(message: String) -> Self {
        Self::Failed { reason: Reason::StepFailed, message }
    }

    pub(crate) fn cannot_start(error: impl std::fmt::Display) -> Self {
        Self::failed(format!("cannot start: {}", crate::clip(&error.to_string(), 700)))
    }
}

/// What a wait has used up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Used {
    Event(u64),
    Signal(String),
    Approval(String),
}

/// An event, as the stream of events holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delivery {
    pub sequence: u64,
    pub at: Timestamp,
    pub namespace: String,
    pub name: String,
    pub data: Arc<Value>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StepLegacy {
    pub verdict: Verdict,
    pub items: Option<Arc<Vec<Value>>>,
    #[serde(default)]
    pub skipped: BTreeSet<u32>,
    /// The state that the earlier run had after it.
    pub left: StateKinds,
}

/// Why a soft run left its worker, in a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Departure {
    OwnerBusy,
    OwnerGone,
    OwnerDraining,
    OwnerMismatch,
    Expired,
    Evicted,
    AffinityOff,
}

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
        Self { phase: Phase::Cancelled, ..Self::failed(reason, message.into()) }
    }
}

/// State that belongs to no single run, or outlasts it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// A start that counts against a rate limit.
    RateUse {
        namespace: String,
        key: Arc<str>,
        until: Timestamp,
    },
    IdempotencyKey {
        namespace: String,
        key: String,
        run: RunId,
        name: String,
        until: Timestamp,
    },
    /// Events up to here have been dealt with.
    EventCursor(u64),
    /// With no state, the Trigger is gone.
    Trigger {
        id: RunId,
        state: Option<Box<TriggerState>>,
    },
    /// A Workflow that a Trigger owes. With no firing, it has been made.
    Firing {
        id: String,
        firing: Option<Box<Firing>>,
    },
}

impl Note {
    /// A subject token. If `replaces` holds, the note takes the place of earlier ones with this id.
    pub fn id(&self) -> String {
        match self {
            Self::RateUse { .. } => "rate".into(),
            Self::IdempotencyKey { .. } => "idempotency".into(),
            Self::EventCursor(_) => "cursor".into(),
            Self::Trigger { id, .. } => format!("trigger-{id}"),
            Self::Firing { id, .. } => format!("firing-{id}"),
        }
    }

    pub fn replaces(&self) -> bool {
        !matches!(self, Self::RateUse { .. } | Self::IdempotencyKey { .. })
    }

    /// When it need no longer be kept.
    pub fn expires_at(&self) -> Option<Timestamp> {
        match self {
            Self::RateUse { until, .. } | Self::IdempotencyKey { until, .. } => Some(*until),
            Self::Trigger { state: None, .. } | Self::Firing { firing: None, .. } => Some(Timestamp::default()),
            _ => None,
        }
    }
}
