//! The Trigger custom resource, which creates Workflows, and the Emission custom resource, which sends an event.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;

use crate::{Condition, Duration, Timestamp, schema};

/// When to create a Workflow, and from which template. Exactly one of cron and event must be set.
#[skip_serializing_none]
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Trigger",
    namespaced,
    status = "TriggerStatus",
    shortname = "ltr",
    category = "limpet",
    doc = "A Trigger creates a Workflow from a template, on a schedule or when an event arrives.",
    printcolumn(name = "Template", type_ = "string", json_path = ".spec.template"),
    printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.cron.schedule"),
    printcolumn(name = "Event", type_ = "string", json_path = ".spec.event.name"),
    printcolumn(name = "Last-fired", type_ = "date", json_path = ".status.lastFiredAt"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[x_kube(validation = Rule::new("has(self.cron) != has(self.event)").message("give exactly one of cron and event"))]
pub struct TriggerSpec {
    /// The name of the WorkflowTemplate to run.
    #[schemars(length(max = 253))]
    pub template: String,
    /// The params of each Workflow created. Their strings may contain ${…} expressions that read event, or events for a
    /// batch. For cron, event.time is the scheduled time.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "schema::any_object")]
    pub params: Map<String, Value>,
    /// While true, scheduled times and events are skipped, and no Workflow is created.
    pub paused: Option<bool>,
    /// Fires the Trigger on a schedule.
    pub cron: Option<Cron>,
    /// Fires the Trigger on an event in its namespace.
    pub event: Option<EventSource>,
}

/// A cron schedule. A fixed time that a clock change skips fires right after the change, and one that a clock change
/// repeats fires once.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cron {
    /// The schedule in CronJob format, such as "0 2 * * *", "@daily" or "@every 90m". Six fields, with seconds first,
    /// are also accepted.
    pub schedule: String,
    /// The IANA time zone of the schedule, such as Europe/Berlin. Defaults to UTC.
    pub time_zone: Option<String>,
    /// Which of the scheduled times that were missed while no operator was running to fire: latest or none.
    /// Defaults to latest.
    pub missed: Option<Missed>,
}

/// Which missed scheduled times a Trigger fires.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Missed {
    #[default]
    Latest,
    None,
}

/// The events that fire a Trigger. At most one of debounce and batch may be set.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EventSource {
    /// The name of the event: dot-separated words of letters, digits, '_' and '-'. At most 200 characters.
    pub name: String,
    /// A ${…} condition that the event must satisfy. It reads the event's data as event.
    pub filter: Option<String>,
    /// Fires once, with the last event, after events have stopped arriving.
    pub debounce: Option<Debounce>,
    /// Collects several events and fires once for all of them.
    pub batch: Option<Batch>,
    /// Also accepts the event over HTTP, in requests signed with HMAC-SHA256.
    pub webhook: Option<Webhook>,
}

/// The debounce settings of a Trigger.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Debounce {
    /// The debounce key. Events with different keys are debounced separately. May contain ${…} expressions.
    pub key: Option<String>,
    /// How long no event must arrive before the Trigger fires.
    pub period: Duration,
    /// The maximum delay between the first event and firing.
    pub max: Option<Duration>,
}

/// The batching settings of a Trigger.
#[skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Batch {
    /// The batch key. Events with different keys are batched separately. May contain ${…} expressions.
    pub key: Option<String>,
    /// The number of events at which the batch fires, from 1 to 10,000.
    #[schemars(range(min = 1, max = 10_000))]
    pub size: u32,
    /// How long after its first event the batch fires, even if it is not full.
    pub timeout: Duration,
}

/// An HTTP endpoint that receives the event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    /// The Secret value to use as the signing key. A Role in this namespace must allow the operator to get the Secret.
    pub secret_ref: SecretRef,
}

/// A reference to a value in a Secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The name of the Secret.
    pub name: String,
    /// The key of the value in the Secret.
    pub key: String,
}

/// The observed state of the Trigger: whether it is ready, and when it fired.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TriggerStatus {
    /// The generation of the spec that this status reflects.
    pub observed_generation: Option<i64>,
    /// A machine-readable reason why the Trigger is not ready: InvalidSpec, TemplateNotFound or SecretUnreadable.
    pub reason: Option<String>,
    /// A human-readable explanation of why the Trigger is not ready, or else of why the last event created no Workflow.
    pub message: Option<String>,
    /// The time at which the Trigger last fired.
    pub last_fired_at: Option<Timestamp>,
    /// The name of the Workflow that the Trigger created when it last fired.
    pub last_run: Option<String>,
    /// The next scheduled time.
    pub next_fire_at: Option<Timestamp>,
    /// The path on the operator's Service to which webhook requests are sent with POST.
    pub webhook_path: Option<String>,
    /// The Ready, Reconciling and Stalled conditions, which follow the kstatus conventions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// The event to send.
#[skip_serializing_none]
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Emission",
    namespaced,
    doc = "An Emission sends one event to its namespace. The operator deletes it once the event is stored."
)]
pub struct EmissionSpec {
    /// The name of the event: dot-separated words of letters, digits, '_' and '-'. At most 200 characters.
    #[schemars(length(max = 200), regex(pattern = r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$"))]
    pub event: String,
    /// The event's payload, which is any JSON value of at most 64 KiB.
    #[serde(default)]
    #[schemars(schema_with = "schema::any_value")]
    pub data: Option<Value>,
}
