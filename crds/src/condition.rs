//! The status conditions that all Limpet resources share.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// One aspect of an object's state, for `kubectl wait` and other programs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// The type of the condition, such as Ready.
    #[serde(rename = "type")]
    pub kind: String,
    /// The status of the condition: True, False or Unknown.
    pub status: String,
    /// A machine-readable, one-word reason for the condition's status.
    pub reason: String,
    /// A human-readable explanation of the condition's status.
    pub message: String,
    /// The time at which the condition's status last changed.
    pub last_transition_time: Timestamp,
}

/// How far an object is from its desired state, in the terms of kstatus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Reconciling,
    Ready,
    Stalled,
}

impl Condition {
    /// Creates a condition. Its status is Unknown if `is_true` is `None`.
    pub fn new(kind: &str, is_true: Option<bool>, reason: &str, message: &str, at: Timestamp) -> Self {
        let status = match is_true {
            Some(true) => "True",
            Some(false) => "False",
            None => "Unknown",
        };
        Self {
            kind: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            last_transition_time: at,
        }
    }

    /// Returns the conditions that kstatus, and therefore Helm and Flux, read. `Reconciling` and `Stalled` are present
    /// only while true.
    pub fn for_kstatus(progress: Progress, reason: &str, message: &str, at: Timestamp) -> Vec<Self> {
        let condition = |kind, is_true| Self::new(kind, Some(is_true), reason, message, at);
        match progress {
            Progress::Ready => vec![condition("Ready", true)],
            Progress::Reconciling => vec![condition("Ready", false), condition("Reconciling", true)],
            Progress::Stalled => vec![condition("Ready", false), condition("Stalled", true)],
        }
    }

    /// Copies `lastTransitionTime` from `before` to each condition whose status has not changed.
    pub fn keep_times(mut conditions: Vec<Self>, before: &[Self]) -> Vec<Self> {
        for condition in &mut conditions {
            if let Some(old) = before.iter().find(|old| old.kind == condition.kind && old.status == condition.status) {
                condition.last_transition_time = old.last_transition_time;
            }
        }
        conditions
    }
}
