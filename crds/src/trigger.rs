use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Condition, Duration, Timestamp, schema};

/// When to make a Workflow, and from what. It has one of cron and event.
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Trigger",
    namespaced,
    status = "TriggerStatus",
    shortname = "ltr",
    category = "limpet",
    doc = "A Trigger makes a Workflow from a template, on a schedule or when an event comes.",
    printcolumn(name = "Template", type_ = "string", json_path = ".spec.template"),
    printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.cron.schedule"),
    printcolumn(name = "Event", type_ = "string", json_path = ".spec.event.name"),
    printcolumn(name = "Last-fired", type_ = "date", json_path = ".status.lastFiredAt"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[x_kube(validation = Rule::new("has(self.cron) != has(self.event)").message("give exactly one of cron and event"))]
pub struct TriggerSpec {
    /// The WorkflowTemplate to run.
    #[schemars(length(max = 253))]
    pub template: String,
    /// The Workflow's params. Their strings may hold ${…} over event, or events for a batch. For cron, event.time is
    /// the scheduled time.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "schema::any_object")]
    pub params: Map<String, Value>,
    /// While true, times and events pass without a run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused: Option<bool>,
    /// Fires on a schedule.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cron: Option<Cron>,
    /// Fires on an event of this namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<EventSource>,
}

/// A schedule. A fixed time that a clock change skips fires right after it, and one that it repeats fires once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cron {
    /// What a CronJob takes, such as "0 2 * * *", "@daily" or "@every 90m"; or six fields, with seconds first.
    pub schedule: String,
    /// An IANA name, such as Europe/Berlin. The default is UTC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// Of the times that passed while no operator ran, fire the latest (the default) or none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missed: Option<Missed>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Missed {
    #[default]
    Latest,
    None,
}

/// The events that fire a Trigger. It has at most one of debounce and batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EventSource {
    /// Words of letters, digits, '_' and '-', joined by dots.
    pub name: String,
    /// A ${…} condition on the event's data, which it reads as event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<String>,
    /// Fires once, with the last event, when events have stopped coming.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debounce: Option<Debounce>,
    /// Fires once for several events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch: Option<Batch>,
    /// Also accepts this event over HTTP, signed with HMAC-SHA256.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webhook: Option<Webhook>,
}

/// A wait for quiet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Debounce {
    /// Events with different keys wait apart. It may hold ${…}.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// How long no event must have come.
    pub period: Duration,
    /// The longest wait from the first event.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<Duration>,
}

/// A wait for more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Batch {
    /// Events with different keys are gathered apart. It may hold ${…}.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Fires at this many events.
    #[schemars(range(min = 1, max = 10_000))]
    pub size: u32,
    /// Fires this long after the first event, however few have come.
    pub timeout: Duration,
}

/// An HTTP source of the event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    /// The signing key. A Role of this namespace must let the operator get the Secret.
    pub secret_ref: SecretRef,
}

/// A value in a Secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
    /// The key of the value.
    pub key: String,
}

/// Whether the Trigger works, and when it fired.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TriggerStatus {
    /// The generation of the spec that this status reflects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// What keeps it from working: InvalidSpec, TemplateNotFound or SecretUnreadable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The same for people, or else why the last event made no run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// When it last fired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_fired_at: Option<Timestamp>,
    /// The Workflow that it made then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_run: Option<String>,
    /// The schedule's next time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_fire_at: Option<Timestamp>,
    /// Where to POST its webhook, on the operator's Service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub webhook_path: Option<String>,
    /// Ready, Reconciling and Stalled, as kstatus reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// The event to send.
#[derive(CustomResource, KubeSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[kube(
    group = "limpet.dev",
    version = "v1alpha1",
    kind = "Emission",
    namespaced,
    doc = "An Emission sends one event to its namespace. The operator deletes it once the event is stored."
)]
pub struct EmissionSpec {
    /// The event's name: words of letters, digits, '_' and '-', joined by dots.
    #[schemars(length(max = 200), regex(pattern = r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$"))]
    pub event: String,
    /// Any JSON value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::any_value")]
    pub data: Option<Value>,
}
