//! The status of a Workflow and of its steps.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

use crate::{Condition, Sticky, Timestamp, schema};

/// The observed state of the run. The operator derives it from the run's history.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkflowStatus {
    /// The generation of the spec that this status reflects.
    pub observed_generation: Option<i64>,
    /// The phase of the run: Pending until a step starts, then Running or Waiting, and finally Succeeded, Failed or
    /// Cancelled.
    pub phase: Option<Phase>,
    /// A stable, machine-readable reason why the run is waiting or did not succeed.
    pub reason: Option<String>,
    /// A human-readable explanation of why the run is waiting or did not succeed.
    pub message: Option<String>,
    /// The run's sticky mode: none, soft or hard.
    pub sticky: Option<Sticky>,
    /// The worker that the run is bound to or, if there is none, the worker of its latest step.
    pub worker: Option<String>,
    /// The node of the worker in status.worker.
    pub node: Option<String>,
    /// The time at which a soft run's binding to its worker expires, unless a step is running there. Each step extends
    /// it.
    pub sticky_until: Option<Timestamp>,
    /// The number of steps that are done, out of the total.
    pub progress: Option<String>,
    /// The time at which the first step started.
    pub started_at: Option<Timestamp>,
    /// The time at which the run finished.
    pub finished_at: Option<Timestamp>,
    /// The status of each step, in the order of the spec, followed by the finally steps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<StepStatus>,
    /// A token that lets anyone who can read this Workflow also read its logs and full outputs.
    pub read_token: Option<String>,
    /// The Service that accepts readToken, as NAMESPACE/NAME:PORT.
    pub read_service: Option<String>,
    /// The time at which the Workflow will be deleted because of ttlAfterFinished.
    pub expires_at: Option<Timestamp>,
    /// The conditions of the run: Finished (true for any outcome), Succeeded, and the kstatus conditions Ready,
    /// Reconciling and Stalled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

impl WorkflowStatus {
    pub fn is_finished(&self) -> bool {
        self.phase.is_some_and(Phase::is_final)
    }
}

/// The observed state of one step.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StepStatus {
    /// The name of the step.
    pub name: String,
    /// The phase of the step: Pending, Running, Waiting, Succeeded, Failed, Skipped or Cancelled.
    pub phase: Phase,
    /// The number of attempts started, across all the step's items and rounds.
    pub attempts: u32,
    /// The number of items, rounds or child steps that are done, or the progress that the task reports with
    /// ctx.progress.
    pub progress: Option<String>,
    /// The worker of the step's latest attempt.
    pub worker: Option<String>,
    /// The node of the step's latest attempt.
    pub node: Option<String>,
    /// The replay mode given to the step's latest attempt: sticky_hit_expected, cold_replay or forced_cold_replay.
    pub replay_mode: Option<String>,
    /// The state that was lost before the step's latest attempt: memory, workspace or both.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lost: Vec<String>,
    /// The time at which the step's first attempt started.
    pub started_at: Option<Timestamp>,
    /// The time at which the step finished.
    pub finished_at: Option<Timestamp>,
    /// A human-readable explanation of what the step is waiting for, why it did not succeed, or why its output is
    /// omitted.
    pub message: Option<String>,
    /// The step's output. A large output is omitted.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub output: Option<Value>,
    /// References to the artifacts that the step declares, by name. They are omitted if they are many.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub artifacts: Option<Value>,
    /// True if the step succeeded without running, because memoize found a result for it, or for each of its items.
    pub cached: Option<bool>,
}

/// The lifecycle phase of a run or a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Waiting,
    Succeeded,
    Failed,
    Skipped,
    Cancelled,
}

impl Phase {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Skipped | Self::Cancelled)
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}
