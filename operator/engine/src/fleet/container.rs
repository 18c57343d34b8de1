//! A worker's container: why it last exited, and what has run in it since.

use std::{ops::Range, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

/// How long to wait for the cause of an exit. A new agent's heartbeat can arrive before the pod's status has it.
const EXIT_STATUS_DELAY: Duration = Duration::from_secs(5);

/// The last exit of the agent's container, from the pod's status.
#[derive(Clone, Debug, PartialEq)]
pub struct ContainerExit {
    /// From the container's start to its exit, in microseconds. An agent that ran in it has its session in this range.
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
    /// Returns the end of a sentence that begins with the worker, if lack of memory may be the cause.
    pub fn describe_memory_kill(self) -> Option<&'static str> {
        match self {
            Self::OutOfMemory => Some("ran out of memory (OOMKilled)"),
            Self::Killed => Some("restarted after its container was killed, perhaps for lack of memory"),
            Self::Other => None,
        }
    }
}

/// The container that is running now, as far as the engine has seen it.
#[derive(Debug, Default)]
pub struct Container {
    session: Option<u64>,
    first_heartbeat_at: Timestamp,
    usage: Usage,
}

/// What has run in a container.
#[derive(Debug, Default, PartialEq)]
enum Usage {
    Unused,
    OnlyReplaysOf(RunId),
    /// Also assumed of a container that was running before the engine knew of it.
    #[default]
    Used,
}

impl Container {
    pub fn on_heartbeat(&mut self, session: u64, now: Timestamp) {
        if self.session != Some(session) {
            self.usage = if self.session.is_some() { Usage::Unused } else { Usage::Used };
            self.session = Some(session);
            self.first_heartbeat_at = now;
        }
    }

    /// Returns until when the engine waits to learn why the previous container exited.
    pub fn exit_status_deadline(&self) -> Timestamp {
        self.first_heartbeat_at + EXIT_STATUS_DELAY
    }

    /// Returns whether nothing but this run's replays has used the container's memory.
    pub fn is_fresh_for(&self, run: &RunId) -> bool {
        match &self.usage {
            Usage::Unused => true,
            Usage::OnlyReplaysOf(user) => user == run,
            Usage::Used => false,
        }
    }

    pub fn record_start(&mut self, run: &RunId, is_replay: bool) {
        self.usage = if is_replay && self.is_fresh_for(run) { Usage::OnlyReplaysOf(run.clone()) } else { Usage::Used };
    }
}
