//! The identifiers of runs, workers, Triggers, attempts, bindings and incarnations.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

/// The error for text that is not safe to use as a NATS subject token and as a file name.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an id: use 1 to 64 letters, digits and hyphens")]
pub struct InvalidId(String);

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(Arc<str>);

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                let is_safe = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
                if is_safe && (1..=64).contains(&text.len()) { Ok(Self(text.into())) } else { Err(InvalidId(text.into())) }
            }
        }

        impl TryFrom<String> for $name {
            type Error = InvalidId;

            fn try_from(text: String) -> Result<Self, InvalidId> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

id! {
    /// The UID of a Workflow.
    RunId
}

id! {
    /// The UID of a Worker.
    WorkerId
}

id! {
    /// The UID of a Trigger.
    TriggerId
}

/// The fencing token that names one attempt. Every report carries it, so that a stale report can be dropped.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token {
    pub run: RunId,
    /// The sequence number of the attempt, counted across all the run's steps.
    pub number: u32,
}

/// The identifier of a binding: a sticky run's tie to one worker, which owns a workspace and a `ctx.state`.
///
/// A run that returns to a worker gets a new number, so it never finds partial state from an earlier binding.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BindingId {
    pub run: RunId,
    pub number: u32,
}

impl fmt::Display for BindingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.run, self.number)
    }
}

impl FromStr for BindingId {
    type Err = InvalidId;

    fn from_str(text: &str) -> Result<Self, InvalidId> {
        let invalid = || InvalidId(text.into());
        let (run, number) = text.split_once('.').ok_or_else(invalid)?;
        Ok(Self { run: run.parse()?, number: number.parse().map_err(|_| invalid())? })
    }
}

/// One life of a worker's handler process, and so of its in-memory state. A later incarnation compares greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation {
    /// The start time of the agent process, in microseconds, which identifies that process.
    pub session: u64,
    /// The number of times that this agent process has lost its handler.
    pub restarts: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_cannot_reach_another_subject_or_directory() {
        for text in ["", "a.b", "*", ">", "a b", "../x", "é", &"x".repeat(65)] {
            assert!(text.parse::<RunId>().is_err(), "{text}");
            assert!(serde_json::from_value::<WorkerId>(text.into()).is_err(), "{text}");
        }
    }

    #[test]
    fn a_binding_is_read_back_from_its_directory_name() {
        let binding = BindingId { run: "0b7e-41".parse().unwrap(), number: 3 };
        assert_eq!(binding.to_string().parse::<BindingId>().unwrap(), binding);
        assert!("lost+found".parse::<BindingId>().is_err());
    }
}
