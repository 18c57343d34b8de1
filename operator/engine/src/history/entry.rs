//! The entries of one run's history.

use std::sync::Arc;

use limpet_crds::{Timestamp, WorkflowSpec};
use limpet_protocol::{BatchId, Content, Gpus, Retry, Save, StateKinds, Stored, Usage, has_reference};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    ids::{FrameId, GroupId, RunHeader, StepId, Unit},
    values::{
        Arguments, Attempt, Consumed, Ending, ExternalEvent, InheritedStep, Location, MemoResult, StepResult,
        Templates, UnbindReason,
    },
};

/// One record of a run's history.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The position in the run's history, from 0. A reader uses it to skip a write that was repeated.
    pub index: u64,
    pub at: Timestamp,
    pub event: Event,
}

/// A change to a run. Events that name an `attempt` use [`Attempt::number`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// The first event of every run.
    Submitted {
        header: RunHeader,
        /// Orders runs that were created in the same second.
        sequence: u64,
        spec: Box<WorkflowSpec>,
        templates: Templates,
    },
    /// The run took over this step's result from the Workflow that it resumes.
    Inherited {
        step: StepId,
        from: String,
        #[serde(rename = "legacy")]
        inherited: Box<InheritedStep>,
    },
    /// The run took over the saved workspace of the Workflow that it resumes.
    WorkspaceInherited(Save),
    Paused,
    Resumed,
    /// The frame's start time came, and its concurrency limit had room.
    Admitted {
        frame: FrameId,
    },
    /// The group got a new binding.
    Bound {
        #[serde(rename = "home")]
        group: GroupId,
        #[serde(rename = "place")]
        location: Location,
        gpus: Option<Gpus>,
    },
    /// A soft group left its worker, and with it the state that it had there.
    Unbound {
        #[serde(rename = "home")]
        group: GroupId,
        #[serde(rename = "departure")]
        reason: UnbindReason,
        cause: String,
    },
    /// The group continues without this state. If `replay` is set, its replay steps run first.
    StateLost {
        #[serde(rename = "home")]
        group: GroupId,
        lost: StateKinds,
        replay: bool,
    },
    /// The group starts again from its first step, because it lost this state.
    Restarted {
        #[serde(rename = "home")]
        group: GroupId,
        lost: StateKinds,
    },
    /// The step's `when` is true, and its `forEach`, if it has one, gave these items.
    Opened {
        frame: FrameId,
        step: StepId,
        items: Option<Arc<Vec<Value>>>,
    },
    /// The step ended as a whole, whatever its units were doing.
    Closed {
        frame: FrameId,
        step: StepId,
        #[serde(rename = "verdict")]
        result: StepResult,
    },
    /// A `sleep`, `waitFor` or `approval` started.
    Waiting {
        unit: Unit,
        message: String,
    },
    /// An external event entered the run's inbox, from which a step may consume it now or later.
    Received(ExternalEvent),
    /// An external event was dropped from a full inbox.
    Discarded {
        sequence: u64,
    },
    /// A `workflow` step started its child, which is the next frame.
    Spawned {
        unit: Unit,
        arguments: Arc<Arguments>,
        /// The key of the step's concurrency limit.
        permit: Option<Arc<str>>,
    },
    /// A child frame finished, including its `finally` steps.
    ChildEnded {
        frame: FrameId,
        ending: Ending,
    },
    /// The round's `until` is false, so another round follows.
    Repeated {
        unit: Unit,
    },
    /// The round's `until` is true, so its output is the step's.
    Accepted {
        unit: Unit,
    },
    /// The unit got a result other than by a successful attempt: it was skipped, its wait ended or it failed for good.
    Settled {
        unit: Unit,
        #[serde(rename = "verdict")]
        result: StepResult,
        #[serde(rename = "used")]
        consumed: Option<Consumed>,
    },
    /// A unit of a step with `memoize` got its key, and waits to hear whether there is a result for it.
    MemoKeyed {
        unit: Unit,
        key: Arc<str>,
    },
    /// There is no result to reuse, so the unit must run.
    MemoMissed {
        unit: Unit,
    },
    /// The unit took the result of an equal one in the Workflow `from`.
    Reused {
        unit: Unit,
        from: String,
        result: MemoResult,
    },
    AttemptStarted(Box<Attempt>),
    /// The turn has come of a batch that was sent ahead, and so of the run's attempts in it.
    BatchStarted {
        batch: BatchId,
    },
    /// The attempt gave up its slot and its GPUs, to download its files.
    AttemptFetching {
        attempt: u32,
    },
    /// The attempt has its files, and waits for a slot on its worker.
    AttemptFetched {
        attempt: u32,
    },
    /// The attempt got a slot again, with these devices.
    AttemptAdmitted {
        attempt: u32,
        gpus: Option<Gpus>,
    },
    /// The attempt waited too long for a slot, or lost its worker before its batch started. It does not count.
    AttemptWithdrawn {
        attempt: u32,
    },
    /// The attempt stored a checkpoint, and its workspace as it was then.
    Checkpointed {
        attempt: u32,
        checkpoint: Content,
        save: Save,
    },
    /// The attempt's step ended, and it gave up its slot and its GPUs to upload its files.
    AttemptSaving {
        attempt: u32,
    },
    AttemptSucceeded {
        attempt: u32,
        output: Arc<Value>,
        /// Whether `ctx.state` holds anything. Only a handler's task can tell.
        memory: Option<bool>,
        /// Whether the workspace holds anything.
        workspace: bool,
        usage: Usage,
        #[serde(default, skip_serializing_if = "Stored::is_empty")]
        stored: Stored,
    },
    AttemptFailed {
        attempt: u32,
        message: String,
        retry: Retry,
        last_lines: Vec<String>,
    },
    /// The attempt's worker was lost. This uses none of the step's retries.
    AttemptLost {
        attempt: u32,
        cause: String,
        /// Its container was killed, perhaps for memory that this attempt used.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_suspect: bool,
    },
    /// The worker did not start the attempt, so it does not count.
    AttemptDeclined {
        attempt: u32,
    },
    /// The frame's outcome is decided. Its children end and its `finally` steps run next.
    Concluded {
        frame: FrameId,
        ending: Ending,
    },
    /// The last event of every run.
    Finished(Ending),
}

impl Event {
    /// Returns the oldest version of the stored format that has this event.
    ///
    /// A record is written in that version, so a release that knows no later one still reads the runs that use
    /// nothing new, and refuses the others rather than misread them.
    pub fn format(&self) -> u32 {
        let uses_store = |spec: &WorkflowSpec| {
            spec.persist_workspace.is_some()
                || spec.params.values().any(has_reference)
                || spec.all_steps().any(|(_, step)| !step.artifacts.is_empty() || step.memoize.is_some())
        };
        let takes_turns = |spec: &WorkflowSpec| spec.fairness_key.is_some() || spec.fairness_weight.is_some();
        let is_third = match self {
            Self::Submitted { spec, .. } => takes_turns(spec),
            Self::AttemptStarted(attempt) => attempt.batch.is_some(),
            Self::BatchStarted { .. } => true,
            _ => false,
        };
        if is_third {
            return 3;
        }
        let is_second = match self {
            Self::Submitted { spec, templates, .. } => uses_store(spec) || templates.values().any(uses_store),
            Self::AttemptSucceeded { output, stored, .. } => !stored.is_empty() || has_reference(output),
            Self::WorkspaceInherited(_)
            | Self::MemoKeyed { .. }
            | Self::MemoMissed { .. }
            | Self::Reused { .. }
            | Self::AttemptFetching { .. }
            | Self::AttemptFetched { .. }
            | Self::AttemptAdmitted { .. }
            | Self::AttemptWithdrawn { .. }
            | Self::Checkpointed { .. }
            | Self::AttemptSaving { .. } => true,
            _ => false,
        };
        if is_second { 2 } else { 1 }
    }

    pub(crate) fn settled(unit: Unit, result: StepResult) -> Self {
        Self::Settled { unit, result, consumed: None }
    }

    pub(crate) fn attempt_lost(attempt: u32, cause: String) -> Self {
        Self::AttemptLost { attempt, cause, is_suspect: false }
    }

    pub(crate) fn frame_finished(frame: FrameId, ending: Ending) -> Self {
        if frame == FrameId::ROOT { Self::Finished(ending) } else { Self::ChildEnded { frame, ending } }
    }
}
