//! The ids of objects, and of the parts of a run.

use limpet_crds::Timestamp;
use limpet_protocol::{RunId, TriggerId};
use serde::{Deserialize, Serialize};

/// The identity of the custom resource behind a run or a Trigger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectHeader<Id> {
    pub id: Id,
    pub namespace: String,
    pub name: String,
    pub created_at: Timestamp,
}

pub type RunHeader = ObjectHeader<RunId>;
pub type TriggerHeader = ObjectHeader<TriggerId>;

/// Identifies a frame: one execution of a graph of steps within a run.
///
/// The Workflow's own steps are the root frame. Each child workflow is another, numbered in the order of their starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FrameId(pub(crate) usize);

impl FrameId {
    pub(crate) const ROOT: Self = Self(0);
}

/// Identifies a sticky group: a sticky frame and those of its descendants that share its worker.
///
/// A group has at most one binding at a time. A run has several groups if it is not sticky but its children are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupId(FrameId);

impl GroupId {
    /// The group of a sticky Workflow.
    pub(crate) const ROOT: Self = Self(FrameId::ROOT);

    pub(crate) fn led_by(frame: FrameId) -> Self {
        Self(frame)
    }

    /// Returns the outermost frame of the group. Its spec sets the sticky mode and `onStateLoss`.
    pub(crate) fn leader(self) -> FrameId {
        self.0
    }
}

/// The position of a step in its graph. The `finally` steps come last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StepId(pub(crate) usize);

/// One step of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StepRef {
    pub frame: FrameId,
    pub step: StepId,
}

impl StepRef {
    pub(crate) fn unit(self, index: u32) -> Unit {
        Unit { frame: self.frame, step: self.step, index }
    }
}

/// What is scheduled and retried: an item of a `forEach`, a round of a `repeat`, or the whole of any other step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Unit {
    pub frame: FrameId,
    pub step: StepId,
    pub index: u32,
}

impl From<Unit> for StepRef {
    fn from(unit: Unit) -> Self {
        Self { frame: unit.frame, step: unit.step }
    }
}
