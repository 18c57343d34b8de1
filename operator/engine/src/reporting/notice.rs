//! The history events that users are told of as Kubernetes Events.

use limpet_crds::Reason;

use crate::{
    history::Event,
    run::{MAX_INBOX, Run},
};

/// The content of a Kubernetes Event. The local mode prints it.
#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

impl Notice {
    pub fn normal(reason: impl ToString, message: String) -> Self {
        Self { is_warning: false, reason: reason.to_string(), message }
    }

    pub fn warning(reason: impl ToString, message: String) -> Self {
        Self { is_warning: true, reason: reason.to_string(), message }
    }

    /// Returns the notice for an event, given the run as it was before it.
    ///
    /// A run that simply succeeds has none, and so costs no write to the API server.
    pub(super) fn of(run: &Run, event: &Event) -> Option<Self> {
        let step = |attempt| Some(run.path(run.running.get(attempt)?.attempt.unit));
        Some(match event {
            Event::Bound { group, location, .. } if run.local_state(*group).was_bound => Self::normal(
                "Moved",
                format!("the run goes on with worker {} on node {}", location.worker, location.node),
            ),
            Event::Unbound { group, cause, .. } => {
                let worker = &run.bindings.get(group)?.location.worker;
                Self::normal("LeftWorker", format!("the run left worker {worker}, because {cause}"))
            }
            Event::StateLost { group, lost, .. } => Self::warning(Reason::StateLost, run.describe_loss(*group, *lost)),
            Event::Restarted { group, lost } => {
                Self::warning(Reason::StateLost, format!("{}; it starts over", run.describe_loss(*group, *lost)))
            }
            Event::AttemptFailed { attempt, message, .. } => {
                Self::warning("AttemptFailed", format!("step {}: {message}", step(attempt)?))
            }
            Event::AttemptLost { attempt, cause, .. } => {
                Self::warning("AttemptLost", format!("step {}: {cause}", step(attempt)?))
            }
            Event::Discarded { .. } => Self::warning(
                "EventDropped",
                format!("the run keeps {MAX_INBOX} unused events, which is the limit; the oldest was dropped"),
            ),
            _ => return None,
        })
    }
}
