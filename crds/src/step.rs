use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Duration, Resources, Sticky, schema};

pub(crate) const ONE_ACTION: &str =
    "a step needs exactly one of command, script, task, http, sleep, waitFor, approval and workflow";

/// One step. It has exactly one of command, script, task, http, sleep, waitFor, approval and workflow.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new(
    "[has(self.command), has(self.script), has(self.task), has(self.http), has(self.sleep), has(self.waitFor), \
     has(self.approval), has(self.workflow)].exists_one(given, given)"
).message(ONE_ACTION))]
#[serde(rename_all = "camelCase")]
pub struct Step {
    /// Unique in the run. Expressions read this step's output as ${steps.NAME.output}.
    #[schemars(length(max = 63), regex(pattern = r"^[A-Za-z0-9_][A-Za-z0-9_-]*$"))]
    pub name: String,
    /// The steps that must be done first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<String>,
    /// A program and its arguments, run in the workspace with no shell. An element may be one ${…} expression, or
    /// --flag=${…}.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<Vec<String>>,
    /// Text for sh, or for the interpreter of its #! line, run in the workspace.
    /// It is never expanded: pass values through env.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub script: Option<String>,
    /// The name of a task that the pool's handler serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<String>,
    /// A request to the worker's own model server. The input is its JSON body, and the answer is the output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpRequest>,
    /// Waits this long, with no slot and no process.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sleep: Option<Duration>,
    /// Waits for an event or a signal, whose data is the output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wait_for: Option<WaitFor>,
    /// Waits for an entry in the Workflow's approvals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<Approval>,
    /// Runs a WorkflowTemplate as a child. The output holds the outputs of its steps, by name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workflow: Option<Child>,
    /// Any JSON value, whose strings may hold ${…}. A task gets it as keyword arguments, and a command or script in the
    /// file $LIMPET_INPUT.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_value")]
    pub input: Option<Value>,
    /// Environment variables of a command or script. The values may hold ${…}.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub env: BTreeMap<String, String>,
    /// How to read what a command or script writes to $LIMPET_OUTPUT. By default it is JSON if it can be read as that,
    /// and otherwise text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output_format: Option<OutputFormat>,
    /// A ${…} condition. If it is false the step is Skipped, which counts as done. One that reads item skips items.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_value")]
    pub when: Option<Value>,
    /// A list, or a ${…} that gives one. The step runs once for each ${item}, and its output is their outputs, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_value")]
    pub for_each: Option<Value>,
    /// How many items are under way at once. The default is 256.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub parallelism: Option<u32>,
    /// Runs the step in rounds until a condition holds. Its output is that of the last round.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeat: Option<Repeat>,
    /// The time limit of each attempt, from its start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
    /// Further attempts after a failure or a timeout. Losing the worker uses none of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// Lets the run go on if this step fails. Its output, or that of the failed item, is then null.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continue_on_error: Option<bool>,
    /// Limits how often steps of the namespace with the same key start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Limits how many steps of the namespace with the same key run at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<StepConcurrency>,
    /// Marks a step that builds local state. It runs again when that state is lost, and its first output stands.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replay: Option<bool>,
    /// Set to none to let this step run anywhere. It then inherits no pool, affinity or resources from the run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sticky: Option<Sticky>,
    /// The WorkerPool for this step.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    /// Labels that this step's worker must have, besides the run's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub affinity: BTreeMap<String, String>,
    /// The capacity that this step needs. Where the run names an amount too, the larger counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
}

impl Step {
    pub fn needs_worker(&self) -> bool {
        self.command.is_some() || self.script.is_some() || self.task.is_some() || self.http.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OutputFormat {
    Json,
    Text,
}

/// How a failed step is tried again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Retry {
    /// How many attempts may follow the first.
    #[schemars(range(max = 1000))]
    pub limit: u32,
    /// The wait before the first retry. It doubles for each further one, up to 5m. The default is 1s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backoff: Option<Duration>,
}

/// A 4xx answer fails for good, except 408 and 429. Those and 5xx can be retried, and Retry-After is honoured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HttpRequest {
    /// The path and query, such as /v1/completions. It is never expanded.
    pub path: String,
    /// The default is POST for a step with an input, and GET otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// Reads the answer as server-sent events or JSON lines. Each is streamed as it comes, and the output is their list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<bool>,
}

/// One of event and signal. Either counts from the start of the run, and is used once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WaitFor {
    /// The name of an event of this namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<String>,
    /// A ${…} condition on the event's data, which it reads as event.
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// The name of an entry in the Workflow's signals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signal: Option<String>,
    /// The step fails after this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
}

/// A question to a person.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Approval {
    /// Shown in the status while the step waits. It may hold ${…}.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The step fails after this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Duration>,
}

/// A child of a sticky run shares its worker and workspace, unless the step or the template says sticky: none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Child {
    /// The WorkflowTemplate. It is read when the parent starts.
    pub template: String,
    /// Go over the template's params. Their strings may hold ${…}.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "schema::any_object")]
    pub params: Map<String, Value>,
}

/// A loop. The step's expressions read the round, from 0, as round, and the last round's output as output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Repeat {
    /// A ${…} condition, checked after each round.
    pub until: String,
    /// The step fails if the condition is still false after this many rounds.
    #[schemars(range(min = 1, max = 10_000))]
    pub limit: u32,
    /// The wait between rounds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Duration>,
}

/// A limit on starts. Every attempt counts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RateLimit {
    /// Steps with the same key share the limit. It may hold ${…}.
    pub key: String,
    /// How many starts.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub limit: u32,
    /// In any stretch of this length.
    pub per: Duration,
}

/// A limit on steps at once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StepConcurrency {
    /// Steps with the same key share the limit. It may hold ${…}.
    pub key: String,
    /// How many at once.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub limit: u32,
}
