//! The records of history that belong to no single run.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::Timestamp;
use limpet_protocol::{RunId, TriggerId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// A record of state that is shared between runs, or outlasts them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SharedEntry {
    /// A start that counts against a rate limit until the given time.
    RateUse { namespace: String, key: Arc<str>, until: Timestamp },
    /// The run that holds an idempotency key until the given time.
    IdempotencyKey { namespace: String, key: String, run: RunId, name: String, until: Timestamp },
    /// External events up to this sequence have been handled.
    EventCursor(u64),
    /// A Trigger's state. `None` means that the Trigger was deleted.
    Trigger { id: TriggerId, state: Option<Box<TriggerState>> },
    /// A Workflow that a Trigger has yet to create. `None` means that it has been created.
    Firing { id: String, firing: Option<Box<Firing>> },
}

impl SharedEntry {
    /// Returns the last token of the subject under which the entry is stored.
    pub fn id(&self) -> String {
        match self {
            Self::RateUse { .. } => "rate".into(),
            Self::IdempotencyKey { .. } => "idempotency".into(),
            Self::EventCursor(_) => "cursor".into(),
            Self::Trigger { id, .. } => format!("trigger-{id}"),
            Self::Firing { id, .. } => format!("firing-{id}"),
        }
    }

    /// Returns whether the entry replaces earlier ones with the same [`Self::id`].
    pub fn replaces(&self) -> bool {
        !matches!(self, Self::RateUse { .. } | Self::IdempotencyKey { .. })
    }

    /// Returns the time after which the entry can be deleted, if there is one.
    pub fn expires_at(&self) -> Option<Timestamp> {
        match self {
            Self::RateUse { until, .. } | Self::IdempotencyKey { until, .. } => Some(*until),
            Self::Trigger { state: None, .. } | Self::Firing { firing: None, .. } => Some(Timestamp::default()),
            _ => None,
        }
    }
}

/// A Workflow that a Trigger has decided to create.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Firing {
    pub id: String,
    pub namespace: String,
    /// The name of the Workflow.
    pub name: String,
    pub trigger: String,
    pub template: String,
    pub params: Map<String, Value>,
}

/// What a Trigger must remember across restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TriggerState {
    /// A fingerprint of the schedule, and the time up to which it has been handled.
    pub(crate) schedule: Option<(String, Timestamp)>,
    /// The sequence of the newest external event that it has handled.
    pub(crate) last_event: u64,
    /// The open windows, by `debounce.key` or `batch.key`.
    pub(crate) windows: BTreeMap<String, Window>,
    /// The time of the last firing, and the name of its Workflow.
    pub(crate) last_firing: Option<(Timestamp, String)>,
    /// Why the last event or firing made no run.
    pub(crate) problem: Option<String>,
}

/// The events that a Trigger has collected for one `debounce` or `batch` firing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub first_sequence: u64,
    pub events: Vec<Arc<Value>>,
    pub opened_at: Timestamp,
    pub closes_at: Timestamp,
    /// About how large the window is when stored.
    pub bytes: usize,
}
