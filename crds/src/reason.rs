//! The machine-readable reasons that appear in a status.

use std::fmt;

/// The reason why a run is waiting or how it finished. The variant names are part of the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Reason {
    NoMatchingWorker,
    WaitingForCapacity,
    WaitingForPinnedNode,
    WaitingForPinnedWorker,
    WaitingForArtifactStore,
    WaitingForEqualStep,
    WaitingForEvent,
    WaitingForSignal,
    WaitingForApproval,
    ConcurrencyLimit,
    RateLimit,
    Scheduled,
    Sleeping,
    Paused,
    Cancelled,
    DeadlineExceeded,
    DrainTimeout,
    Duplicate,
    HistoryLost,
    InvalidSpec,
    Rejected,
    SecretUnreadable,
    StateLost,
    StepFailed,
    TemplateNotFound,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
