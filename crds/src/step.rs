//! The steps of a Workflow or WorkflowTemplate.

use std::{collections::BTreeMap, fmt};

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;
use strum::EnumCount;

use crate::{Duration, Resources, Sticky, schema};

/// One step of a run. Exactly one of command, script, task, http, sleep, waitFor, approval and workflow must be set.
#[skip_serializing_none]
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new(one_kind_rule()).message(NotOneKind.to_string().as_str()))]
#[serde(rename_all = "camelCase")]
pub struct Step {
    /// The name of the step, which must be unique in the run. At most 63 letters, digits, '_' and '-'. Expressions read
    /// the step's output as ${steps.NAME.output}.
    #[schemars(length(max = 63), regex(pattern = r"^[A-Za-z0-9_][A-Za-z0-9_-]*$"))]
    pub name: String,
    /// The names of the steps that must be done before this step starts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<String>,
    /// A program and its arguments, run in the workspace without a shell. An element may be a single ${…} expression,
    /// or have the form --flag=${…}.
    pub command: Option<Vec<String>>,
    /// A script, run in the workspace by sh or by the interpreter in its #! line. Expressions in the script are not
    /// expanded, so pass values through env.
    pub script: Option<String>,
    /// The name of a task that the pool's handler serves.
    pub task: Option<String>,
    /// An HTTP request to the worker's own model server. The step's input is the JSON request body, and the response is
    /// the step's output.
    pub http: Option<HttpRequest>,
    /// How long the step sleeps. A sleeping step uses no slot and no process.
    pub sleep: Option<Duration>,
    /// Waits for an event or a signal, whose data becomes the step's output.
    pub wait_for: Option<WaitFor>,
    /// Waits for a decision in the Workflow's spec.approvals.
    pub approval: Option<Approval>,
    /// Runs a WorkflowTemplate as a child workflow. The step's output contains the outputs of the child's steps, keyed
    /// by name.
    pub workflow: Option<Child>,
    /// The step's input, which is any JSON value. Its strings may contain ${…} expressions. A task receives the input
    /// as keyword arguments, and a command or script reads it from the file $LIMPET_INPUT.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub input: Option<Value>,
    /// Environment variables for a command or script. The values may contain ${…} expressions.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub env: BTreeMap<String, String>,
    /// How to parse what a command or script writes to $LIMPET_OUTPUT. Defaults to json if the content is valid JSON,
    /// and to text otherwise.
    pub output_format: Option<OutputFormat>,
    /// Files to store when the step succeeds, by name, which expressions read as ${steps.STEP.artifacts.NAME}. Each is
    /// relative to the workspace, and may contain ${…} expressions. A path gives one file or directory, which must
    /// exist. A pattern with *, ? or [ gives a sorted list. At most 100 entries.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 100))]
    pub artifacts: BTreeMap<String, String>,
    /// Reuses an earlier result of an equal step in the namespace, instead of running this one.
    pub memoize: Option<Memoize>,
    /// A ${…} condition. If it is false, the step is Skipped, which counts as done. A condition that reads item skips
    /// individual items.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub when: Option<Value>,
    /// A list, or a ${…} expression that evaluates to one, of at most 100,000 items. The step runs once for each
    /// ${item}, and its output is the list of the items' outputs, in order.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub for_each: Option<Value>,
    /// The maximum number of forEach items in progress at once, from 1 to 10,000. Defaults to 256.
    #[schemars(range(min = 1, max = 10_000))]
    pub parallelism: Option<u32>,
    /// Runs the step in rounds until a condition is true. The step's output is the output of the last round.
    pub repeat: Option<Repeat>,
    /// The time limit of each attempt, measured from the start of the attempt.
    pub timeout: Option<Duration>,
    /// The retry policy for attempts that fail or time out. Losing the worker does not use up a retry.
    pub retry: Option<Retry>,
    /// If true, the run continues when this step fails, and the output of the step or of the failed item is null.
    /// Defaults to false.
    pub continue_on_error: Option<bool>,
    /// Limits how often steps with the same key start in the namespace.
    pub rate_limit: Option<RateLimit>,
    /// Limits how many steps with the same key run at once in the namespace.
    pub concurrency: Option<StepConcurrency>,
    /// Marks a step that builds local state. The step runs again when that state is lost, and keeps its original
    /// output. Defaults to false.
    pub replay: Option<bool>,
    /// Set to none to let this step run on any worker. The step then inherits no pool, affinity or resources from the
    /// run.
    pub sticky: Option<Sticky>,
    /// The name of the WorkerPool that this step runs in.
    pub pool: Option<String>,
    /// Labels that this step's worker must have, in addition to the run's affinity.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub affinity: BTreeMap<String, String>,
    /// The compute resources that this step requires. If the run also sets an amount, the larger one applies.
    pub resources: Option<Resources>,
}

/// What a step does: the one of its kind fields that is set.
///
/// Match this without a wildcard, so that the compiler finds every place that must handle a new kind.
#[derive(Clone, Copy, Debug, EnumCount)]
pub enum StepKind<'a> {
    Command(&'a [String]),
    Script(&'a str),
    Task(&'a str),
    Http(&'a HttpRequest),
    Sleep(&'a Duration),
    WaitFor(&'a WaitFor),
    Approval(&'a Approval),
    Workflow(&'a Child),
}

/// The names of the fields that give a step its kind. The schema's validation rule is built from this list.
const KIND_FIELDS: [&str; StepKind::COUNT] =
    ["command", "script", "task", "http", "sleep", "waitFor", "approval", "workflow"];

/// The error for a step that sets none of its kind fields, or several.
#[derive(Debug, PartialEq, Eq)]
pub struct NotOneKind;

impl fmt::Display for NotOneKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [others @ .., last] = KIND_FIELDS;
        write!(f, "a step needs exactly one of {} and {last}", others.join(", "))
    }
}

impl std::error::Error for NotOneKind {}

/// Returns the CEL rule by which the API server requires exactly one kind field.
fn one_kind_rule() -> String {
    format!("[{}].exists_one(given, given)", KIND_FIELDS.map(|field| format!("has(self.{field})")).join(", "))
}

impl Step {
    /// Returns the step's kind.
    pub fn kind(&self) -> Result<StepKind<'_>, NotOneKind> {
        // Every field is named, so a new one does not compile until it is classed as a kind or as an option.
        let Self {
            command,
            script,
            task,
            http,
            sleep,
            wait_for,
            approval,
            workflow,
            name: _,
            depends_on: _,
            input: _,
            env: _,
            output_format: _,
            artifacts: _,
            memoize: _,
            when: _,
            for_each: _,
            parallelism: _,
            repeat: _,
            timeout: _,
            retry: _,
            continue_on_error: _,
            rate_limit: _,
            concurrency: _,
            replay: _,
            sticky: _,
            pool: _,
            affinity: _,
            resources: _,
        } = self;
        let kinds: [Option<StepKind<'_>>; StepKind::COUNT] = [
            command.as_deref().map(StepKind::Command),
            script.as_deref().map(StepKind::Script),
            task.as_deref().map(StepKind::Task),
            http.as_ref().map(StepKind::Http),
            sleep.as_ref().map(StepKind::Sleep),
            wait_for.as_ref().map(StepKind::WaitFor),
            approval.as_ref().map(StepKind::Approval),
            workflow.as_ref().map(StepKind::Workflow),
        ];
        let mut given = kinds.into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(kind), None) => Ok(kind),
            _ => Err(NotOneKind),
        }
    }
}

/// How the output of a command or script is parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OutputFormat {
    Json,
    Text,
}

/// When a step reuses an earlier result. A result is not stored if its step changed the workspace or the memory of a
/// sticky run, or emitted an event.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Memoize {
    /// How long a result is kept, and the age of the oldest result that this step accepts. Defaults to 24h.
    pub max_age: Option<Duration>,
    /// Steps with the same name and the same key are equal. May contain ${…} expressions. Without a key, steps are
    /// equal if they run the same thing with the same input and files, on the same revision of a pool. A sticky step
    /// needs a key.
    pub key: Option<String>,
}

/// The retry policy of a step.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Retry {
    /// The maximum number of retries after the first attempt, from 0 to 1000.
    #[schemars(range(max = 1000))]
    pub limit: u32,
    /// The delay before the first retry. The delay doubles for each further retry, up to 5m. Defaults to 1s.
    pub backoff: Option<Duration>,
}

/// A request to a worker's model server. A 4xx response other than 408 and 429 fails the step without a retry. 408, 429
/// and 5xx responses can be retried, and Retry-After is honoured.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HttpRequest {
    /// The request's path and query, such as /v1/completions. Expressions in the path are not expanded.
    pub path: String,
    /// The HTTP method: GET, POST, PUT, PATCH or DELETE. Defaults to POST for a step with an input, and to GET
    /// otherwise.
    pub method: Option<String>,
    /// If true, the response is read as server-sent events or JSON lines. Each value is streamed as it arrives, and the
    /// step's output is the list of all values. Defaults to false.
    pub stream: Option<bool>,
}

/// What a step waits for. Exactly one of event and signal must be set. An event or signal counts if it arrived at any
/// time since the run started, and is consumed once.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WaitFor {
    /// The name of the event to wait for, in the run's namespace.
    pub event: Option<String>,
    /// A ${…} condition that the event must satisfy. It reads the event's data as event.
    #[serde(rename = "match")]
    pub condition: Option<String>,
    /// The name of the entry in the Workflow's spec.signals to wait for.
    pub signal: Option<String>,
    /// The maximum time to wait for the event or signal, after which the step fails.
    pub timeout: Option<Duration>,
}

/// A request for a person's approval.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Approval {
    /// The message shown in the status while the step waits for approval. May contain ${…} expressions.
    pub message: Option<String>,
    /// The maximum time to wait for a decision, after which the step fails.
    pub timeout: Option<Duration>,
}

/// A child workflow. The child of a sticky run shares the run's worker and workspace, unless the step or the template
/// sets sticky: none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Child {
    /// The name of the WorkflowTemplate to run. The template is read when the parent run starts.
    pub template: String,
    /// Params that override the template's params. Their strings may contain ${…} expressions.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "schema::any_object")]
    pub params: Map<String, Value>,
}

/// A loop over a step. The step's expressions read the round number, from 0, as round, and the last round's output as
/// output.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Repeat {
    /// The ${…} condition that ends the loop. It is checked after each round.
    pub until: String,
    /// The maximum number of rounds, from 1 to 10,000. The step fails if the condition is still false after the last
    /// one.
    #[schemars(range(min = 1, max = 10_000))]
    pub limit: u32,
    /// The delay between rounds.
    pub delay: Option<Duration>,
}

/// A limit on how often steps start. Every attempt counts as a start.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RateLimit {
    /// The rate limit key. Steps with the same key share the limit. May contain ${…} expressions.
    pub key: String,
    /// The maximum number of starts in each window, from 1 to 1,000,000.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub limit: u32,
    /// The length of the sliding window in which starts are counted.
    pub per: Duration,
}

/// A limit on the number of concurrent steps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StepConcurrency {
    /// The concurrency key. Steps with the same key share the limit. May contain ${…} expressions.
    pub key: String,
    /// The maximum number of concurrent steps with this key, from 1 to 1,000,000.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub limit: u32,
}
