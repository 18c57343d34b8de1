//! The Workflow custom resource, which describes one run of a graph of steps.

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;

use crate::{Duration, Resources, Step, Sticky, Timestamp, WorkflowStatus, schema};

/// The steps of one run and their placement constraints. The spec is immutable, except for cancel, paused, approvals
/// and signals.
#[skip_serializing_none]
#[derive(CustomResource, KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Workflow",
    namespaced,
    status = "WorkflowStatus",
    shortname = "lwf",
    category = "limpet",
    doc = "A Workflow is one run of a graph of steps. A sticky run sends all its steps to one warm worker.",
    selectable = ".status.phase",
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Sticky", type_ = "string", json_path = ".status.sticky"),
    printcolumn(name = "Worker", type_ = "string", json_path = ".status.worker"),
    printcolumn(name = "Node", type_ = "string", json_path = ".status.node"),
    printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.reason", priority = 1),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[x_kube(validation = Rule::new("has(self.template) || has(self.steps)")
    .message("a Workflow needs steps or a template").field_path(".steps"))]
#[x_kube(validation = Rule::new(
    "has(self.template) || !has(self.sticky) || !(self.sticky in ['hard', 'Hard']) || has(self.timeout)"
).message("a hard run needs a timeout, which bounds its wait for a lost node").field_path(".timeout"))]
#[x_kube(validation = Rule::new("!has(oldSelf.cancel) || !oldSelf.cancel || (has(self.cancel) && self.cancel)")
    .message("a cancelled run cannot be resumed").field_path(".cancel"))]
#[serde(rename_all = "camelCase")]
pub struct WorkflowSpec {
    /// The name of the WorkflowTemplate to run. The template is read once, when the run starts. Params set here
    /// override the template's params by name, and any other field set here replaces the template's field.
    #[schemars(length(max = 253))]
    pub template: Option<String>,
    /// How the run is bound to a worker. With none, each step runs on any matching worker. With soft, the steps prefer
    /// one worker, and move if it is busy or gone. With hard, all steps run on one worker on one node, and wait for it
    /// until the timeout. Defaults to none.
    pub sticky: Option<Sticky>,
    /// The time limit of the run, measured from its creation or from startAt. The run fails when the limit is exceeded.
    /// Required when sticky is hard.
    pub timeout: Option<Duration>,
    /// The name of the WorkerPool to run in. Defaults to any pool in the namespace.
    #[schemars(length(max = 253))]
    pub pool: Option<String>,
    /// Labels that the worker must have. To list the workers' labels, run `kubectl get workers --show-labels`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub affinity: BTreeMap<String, String>,
    /// The compute resources that each step requires. A hard run reserves them from when it is bound to a worker until
    /// it finishes.
    pub resources: Option<Resources>,
    /// A cache key, such as ${params.model}. The run prefers a worker that is warm for this key. At most 253 bytes.
    pub sticky_key: Option<String>,
    /// The maximum time that a soft run waits for its busy or unresponsive worker before it moves, and that any run
    /// waits for a warm worker while another worker is idle. Defaults to 5s.
    pub sticky_wait: Option<Duration>,
    /// How long a soft run stays bound to a worker on which it runs no step. Also how long a sticky key that is not in
    /// ctx.cached stays warm. Defaults to 5m.
    #[serde(rename = "stickyTTL")]
    pub sticky_ttl: Option<Duration>,
    /// What to do when the run's memory or workspace is lost: continue (after rerunning the steps marked replay),
    /// restart or fail. Defaults to continue, except that a hard run fails if no replay step rebuilds the lost state.
    pub on_state_loss: Option<OnStateLoss>,
    /// If true, the workspace of a sticky run is saved to the artifact store when each step succeeds and with each
    /// checkpoint. It is restored after a move, a lost pod or a retry, and then does not count as lost. Defaults to
    /// false.
    pub persist_workspace: Option<bool>,
    /// The parameters of the run. Each is any JSON value, which expressions read as ${params.NAME}.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "schema::any_object")]
    pub params: Map<String, Value>,
    /// A JSON Schema that the params must satisfy.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_object")]
    pub params_schema: Option<Value>,
    /// The scheduling priority. Runs with a higher priority are placed first. Defaults to 0.
    pub priority: Option<i32>,
    /// Whose run this is, such as ${params.team}. Waiting steps of equal priority take turns by the worker time that
    /// their keys have used. Runs with no key share one. At most 253 bytes.
    pub fairness_key: Option<String>,
    /// The run's share of worker time when keys take turns, from 0.001 to 1000. With a weight of 2, its steps count as
    /// half as long. Defaults to 1.
    #[schemars(range(min = 0.001, max = 1000))]
    pub fairness_weight: Option<f64>,
    /// Limits how many runs with the same key are in progress at once in the namespace.
    pub concurrency: Option<RunConcurrency>,
    /// Deduplicates runs. A second run in the namespace with the same key within 24 hours runs no steps, and its status
    /// names the first run. At most 253 bytes.
    pub idempotency_key: Option<String>,
    /// How long after the run finishes the Workflow and all its stored data are deleted.
    pub ttl_after_finished: Option<Duration>,
    /// The steps of the run, from 1 to 1000. Each step starts as soon as its dependencies are done.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 1000))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub steps: Vec<Step>,
    /// Steps that run in order after all other steps have finished, whatever the outcome, which they read as
    /// ${workflow.phase}. Each has its own timeout, 5m by default. At most 100 steps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    #[x_kube(merge_strategy = ListMerge::Map(vec!["name".into()]))]
    pub finally: Vec<Step>,
    /// The earliest time at which the run starts.
    pub start_at: Option<Timestamp>,
    /// The name of a finished Workflow to resume from. This run reuses the steps that succeeded there, matched by name.
    #[schemars(length(max = 253))]
    pub resume_from: Option<String>,
    /// If true, steps with memoize run even if there is a result to reuse. Their own results are still stored.
    pub ignore_memos: Option<bool>,
    /// Set to true to cancel the run. Cancellation cannot be undone.
    pub cancel: Option<bool>,
    /// While true, no new step starts. Running steps finish, and the run's timeout keeps counting.
    pub paused: Option<bool>,
    /// The decisions for approval steps, keyed by the step's NAME, or by NAME.INDEX for an item or round. Entries can
    /// be added, but not changed or removed. At most 1000 entries.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 1000))]
    pub approvals: BTreeMap<String, Decision>,
    /// The signals for waitFor steps, keyed by the signal's NAME, or by NAME.INDEX for an item or round. Entries can be
    /// added, but not changed or removed. At most 1000 entries.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 1000))]
    pub signals: BTreeMap<String, Signal>,
}

/// A limit on the number of concurrent runs.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunConcurrency {
    /// The concurrency key. Runs with the same key share the limit. May contain ${…} expressions.
    pub key: String,
    /// The maximum number of concurrent runs with this key, from 1 to 1,000,000.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub limit: u32,
    /// What a new run does when the limit is reached: it waits (queue), is cancelled (skip) or cancels the oldest run
    /// (replace). Defaults to queue.
    pub on_limit: Option<OnLimit>,
}

/// What a new run does when its concurrency limit is reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnLimit {
    #[default]
    Queue,
    Skip,
    Replace,
}

/// The decision for an approval step, which also becomes the step's output.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Decision {
    /// Whether the step is approved. If false, the step fails with the reason Rejected.
    pub approved: bool,
    /// A human-readable explanation of the decision. At most 1000 characters.
    #[schemars(length(max = 1000))]
    pub comment: Option<String>,
}

/// A message sent to one run.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Signal {
    /// The signal's payload, which is any JSON value. It becomes the output of the waiting step.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub data: Option<Value>,
}

/// What a run does when its memory or workspace is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnStateLoss {
    Continue,
    Restart,
    Fail,
}
