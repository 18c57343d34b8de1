//! Counters, and the gates that put a limit on them.

use std::{fmt, sync::Arc};

use crate::run::Run;

/// What a counter counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Counted {
    /// Running frames, for the `concurrency` of a Workflow or template.
    Runs,
    /// Running units, for the `concurrency` of a step.
    Steps,
    /// Recent starts, for a `rateLimit`.
    Starts,
    /// Running units with one memo key. Only one runs, so that the others can reuse its result.
    EqualSteps,
}

/// Identifies one count that the runs of a namespace share.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Counter {
    pub key: Arc<str>,
    pub counted: Counted,
    pub namespace: String,
}

impl Counter {
    pub fn new(run: &Run, counted: Counted, key: Arc<str>) -> Self {
        Self { key, counted, namespace: run.namespace().into() }
    }
}

/// A limit on a counter. The gate is open while the count is below the limit.
///
/// Different specs may put different limits on the same counter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gate {
    pub counter: Counter,
    pub limit: u32,
}

impl Gate {
    pub fn new(run: &Run, counted: Counted, key: Arc<str>, limit: u32) -> Self {
        Self { counter: Counter::new(run, counted, key), limit }
    }
}

/// Describes the gate as closed.
impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { counter: Counter { key, counted, .. }, limit } = self;
        match counted {
            Counted::Runs => write!(f, "the concurrency key {key:?} is at its limit of {limit} runs"),
            Counted::Steps => write!(f, "the concurrency key {key:?} is at its limit of {limit} steps"),
            Counted::Starts => write!(f, "the rateLimit key {key:?} is at its limit of {limit} starts"),
            Counted::EqualSteps => f.write_str("an equal step is running, whose result it can reuse"),
        }
    }
}

/// A counter that may have gone down, which may have opened gates.
pub struct Decrease {
    pub counter: Counter,
    /// The count before it did.
    pub from: usize,
}
