//! The inputs of the rules.

use std::collections::BTreeMap;

use limpet_crds::{Decision, Signal, Timestamp, WorkflowSpec};

use crate::{run::Run, scheduler::Snapshot};

/// The fields of a Workflow that can change while it runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controls {
    pub cancel: bool,
    pub paused: bool,
    pub approvals: BTreeMap<String, Decision>,
    pub signals: BTreeMap<String, Signal>,
    /// The Workflow's `metadata.generation`.
    pub generation: Option<i64>,
}

impl Controls {
    pub fn new(spec: &WorkflowSpec, generation: Option<i64>) -> Self {
        Self {
            cancel: spec.cancel == Some(true),
            paused: spec.paused == Some(true),
            approvals: spec.approvals.clone(),
            signals: spec.signals.clone(),
            generation,
        }
    }
}

/// What the rules keep about a run that is not in its history. The host gives the controls again after a restart.
#[derive(Debug, Default)]
pub struct ReviewState {
    pub controls: Controls,
    /// When the run was last reviewed.
    pub reviewed_at: Timestamp,
    /// The sequence of the newest external event that it had then.
    pub reviewed_event: u64,
}

/// All that a rule can read.
#[derive(Clone, Copy)]
pub struct Review<'a> {
    pub snapshot: Snapshot<'a>,
    pub run: &'a Run,
    pub state: &'a ReviewState,
}
