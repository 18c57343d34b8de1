//! The states in which a worker can or cannot be given a step.

use std::fmt;

/// Whether a worker can be given a step, and if not, why. The text completes a sentence that begins with its name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Availability<'a> {
    Ready,
    NodeDown(&'a str),
    NoPod(Option<&'a str>),
    /// The agent's container is not running.
    NotRunning(&'a str),
    /// No heartbeat has arrived yet, and the heartbeat timeout has not passed.
    NotConnected,
    /// The heartbeat timeout has passed.
    Unresponsive,
    /// The handler is starting.
    Starting,
    Unhealthy {
        reason: &'a str,
        message: &'a str,
    },
}

impl fmt::Display for Availability<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("is ready"),
            Self::NodeDown(problem) => write!(f, "is on a node that is {problem}"),
            Self::NoPod(None) => f.write_str("has no pod"),
            Self::NoPod(Some(problem)) => write!(f, "has no pod: {problem}"),
            Self::NotRunning(problem) => write!(f, "is not running: {problem}"),
            Self::NotConnected => f.write_str("has not connected yet"),
            Self::Unresponsive => f.write_str("is not answering"),
            Self::Starting => f.write_str("is setting up its handler"),
            Self::Unhealthy { message, .. } => write!(f, "is unhealthy: {message}"),
        }
    }
}
