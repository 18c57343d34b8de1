//! A worker's container: how its last life ended, and what has run in its present one.

use std::{ops::Range, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

/// A new agent can be heard before Kubernetes has told why the old one ended.
const EXIT_NEWS_DELAY: Duration = Duration::from_secs(5);

/// The last end of the agent's container, as Kubernetes tells it.
#[derive(Clone, Debug, PartialEq)]
pub struct ContainerExit {
    /// The container's life, on the clock and the scale of an agent's session.
    pub sessions: Range<u64>,
    pub cause: ExitCause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitCause {
    OutOfMemory,
    /// By SIGKILL. A container runtime does not always notice that this was for lack of memory.
    Killed,
    Other,
}

impl ExitCause {
    /// Completes a sentence that begins with the worker, if lack of memory may be the cause.
    pub fn of_memory(self) -> Option<&'static str> {
        match self {
            Self::OutOfMemory => Some("ran out of memory (OOMKilled)"),
            Self::Killed => Some("restarted after its container was killed, perhaps for lack of memory"),
            Self::Other => None,
        }
    }
}

/// The present life of the container, as far as the engine has seen it.
#[derive(Debug, Default)]
pub struct Container {
    session: Option<u64>,
    first_heard_at: Timestamp,
    usage: Usage,
}

#[derive(Debug, Default, PartialEq)]
enum Usage {
    Unused,
    ReplaysOf(RunId),
    /// Or it was running before the engine knew of it.
    #[default]
    Used,
}

impl Container {
    pub fn hear(&mut self, session: u64, now: Timestamp) {
        if self.session != Some(session) {
            self.usage = if self.session.is_some() { Usage::Unused } else { Usage::Used };
            self.session = Some(session);
            self.first_heard_at = now;
        }
    }

    /// Until when it is worth waiting to be told why the container before this one ended.
    pub fn exit_news_due(&self) -> Timestamp {
        self.first_heard_at + EXIT_NEWS_DELAY
    }

    /// Whether all that is in its memory is there for this run.
    pub fn is_fresh_for(&self, run: &RunId) -> bool {
        match &self.usage {
            Usage::Unused => true,
            Usage::ReplaysOf(user) => user == run,
            Usage::Used => false,
        }
    }

    pub fn note_start(&mut self, run: &RunId, is_replay: bool) {
        self.usage = if is_replay && self.is_fresh_for(run) { Usage::ReplaysOf(run.clone()) } else { Usage::Used };
    }
}
