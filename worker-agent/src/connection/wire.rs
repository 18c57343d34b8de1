//! The handler protocol, as `docs/handlers.md` describes it: one JSON object a line, on a Unix socket.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use limpet_protocol::{
    Batching, MAX_BATCH_INPUTS, MAX_BATCH_SIZE, MAX_BATCH_WAIT_MS, MAX_JSON_DEPTH, MAX_KEY_BYTES, Outcome, Usage,
};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, value::RawValue};

use crate::{json::LenientJson, lines::Stream};

pub const VERSION: u32 = 1;

/// A message from the agent to the handler.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum ToHandler<'a> {
    Run {
        id: u64,
        task: &'a str,
        input: &'a Value,
        /// The JSON pointers to the strings in `input` that are the paths of artifacts.
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        files: &'a [String],
        context: &'a Context<'a>,
    },
    Batch {
        id: u64,
        task: &'a str,
        /// Each is an encoded [`Item`].
        items: &'a [&'a RawValue],
    },
    /// The answer to a checkpoint with `wait`.
    Captured {
        id: u64,
    },
    Cancel {
        id: u64,
    },
    Release {
        state_id: String,
    },
    Health {
        id: u64,
    },
    Reset {
        id: u64,
    },
}

/// One attempt of a batch. Its fields are those of [`ToHandler::Run`].
#[derive(Serialize)]
pub struct Item<'a> {
    pub id: u64,
    pub input: &'a Value,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub files: &'a [String],
    pub context: &'a Context<'a>,
}

/// What a task is told about its attempt. The Python helper builds `ctx` from it.
#[derive(Serialize)]
pub struct Context<'a> {
    pub run: &'a str,
    pub step: &'a str,
    pub attempt: u32,
    pub round: u32,
    pub gpus: Vec<u32>,
    pub traceparent: Option<&'a str>,
    pub worker: &'a str,
    pub node: &'a str,
    pub workspace: &'a Path,
    pub state_id: Option<String>,
    pub replay_mode: &'a str,
    pub lost: Vec<&'a str>,
    pub checkpoint: Option<Value>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub persist_workspace: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub memoize: bool,
}

/// A message from the handler to the agent. `id` names the call that it belongs to.
#[derive(Debug, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum FromHandler {
    Ready(Ready),
    Result {
        id: u64,
        #[serde(default)]
        output: Value,
        #[serde(default)]
        has_state: bool,
        /// Whether the task has changed its run's state. If it does not say, any state counts as changed.
        state_changed: Option<bool>,
        /// The JSON pointers to the strings in `output` that are paths to store as artifacts.
        #[serde(default)]
        artifacts: Vec<String>,
        #[serde(default)]
        usage: Usage,
        /// Lines for the step's log, about values that had to be changed.
        #[serde(skip)]
        notices: Vec<String>,
    },
    Error {
        id: u64,
        message: String,
        #[serde(default)]
        fatal: bool,
        /// The delay before the next attempt, in seconds.
        retry_after: Option<f64>,
        #[serde(default)]
        out_of_memory: bool,
    },
    /// The answer to a batch.
    Results {
        id: u64,
        results: Vec<ItemResult>,
        #[serde(default)]
        usage: Usage,
    },
    Checkpoint {
        id: u64,
        value: Value,
        /// Whether the task waits for [`ToHandler::Captured`].
        #[serde(default)]
        wait: bool,
    },
    Stream {
        id: u64,
        value: Value,
    },
    Log {
        id: u64,
        line: String,
    },
    Print {
        id: u64,
        stream: Stream,
        text: String,
    },
    Loading {
        id: u64,
        key: Option<String>,
    },
    Keep {
        id: u64,
        pids: BTreeSet<i32>,
    },
    Restart {
        id: u64,
        reason: String,
    },
    Progress {
        id: u64,
        done: f64,
        total: f64,
    },
    Emit {
        id: u64,
        name: String,
        #[serde(default)]
        data: Value,
    },
    Warm {
        keys: Vec<String>,
    },
    /// A malformed line whose call id could still be read. The handler never sends this type.
    #[serde(skip)]
    Unreadable {
        id: u64,
        problem: String,
        /// Whether the line was meant to end the call.
        is_last: bool,
    },
    /// The end of an item that has no result from the handler. The handler never sends this type.
    #[serde(skip)]
    Ended(Outcome),
    #[serde(other)]
    Unknown,
}

/// The result of one item of a batch: the fields of [`FromHandler::Result`], or those of [`FromHandler::Error`].
#[derive(Debug, Default, Deserialize)]
#[serde(default, expecting = "an object with output or error")]
pub struct ItemResult {
    id: Option<u64>,
    #[serde(deserialize_with = "present")]
    output: Option<Value>,
    has_state: bool,
    pub state_changed: Option<bool>,
    pub artifacts: Vec<String>,
    pub error: Option<String>,
    fatal: bool,
    retry_after: Option<f64>,
}

impl ItemResult {
    /// Returns the message that would have ended the item, had it run by itself.
    pub fn into_message(self, id: u64, usage: Usage) -> FromHandler {
        let Self { id: named, output, has_state, state_changed, artifacts, error, fatal, retry_after } = self;
        let unreadable = |problem: &str| {
            FromHandler::Ended(Outcome::failed_permanently(format!("the handler's response cannot be read: {problem}")))
        };
        match (error, output) {
            _ if named.is_some_and(|named| named != id) => unreadable("its results are not in the order of the items"),
            (Some(message), _) => FromHandler::Error { id, message, fatal, retry_after, out_of_memory: false },
            (None, Some(output)) => {
                FromHandler::Result { id, output, has_state, state_changed, artifacts, usage, notices: Vec::new() }
            }
            (None, None) => unreadable("the item's result has neither output nor error"),
        }
    }
}

/// Reads a field that is there, so that null differs from its absence.
fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(field).map(Some)
}

impl FromHandler {
    /// Returns the id of the call that the message belongs to, if any.
    pub fn call_id(&self) -> Option<u64> {
        match self {
            Self::Result { id, .. }
            | Self::Error { id, .. }
            | Self::Results { id, .. }
            | Self::Checkpoint { id, .. }
            | Self::Stream { id, .. }
            | Self::Log { id, .. }
            | Self::Print { id, .. }
            | Self::Loading { id, .. }
            | Self::Keep { id, .. }
            | Self::Restart { id, .. }
            | Self::Progress { id, .. }
            | Self::Emit { id, .. }
            | Self::Unreadable { id, .. } => Some(*id),
            Self::Ready(_) | Self::Warm { .. } | Self::Ended(_) | Self::Unknown => None,
        }
    }
}

/// The handler's first message.
#[derive(Debug, Deserialize)]
pub struct Ready {
    pub protocol: u32,
    pub tasks: Vec<String>,
    /// The optional requests that the handler supports: `health` and `reset`.
    #[serde(default)]
    pub supports: Vec<String>,
    /// The tasks that take batches.
    #[serde(default)]
    pub batches: BTreeMap<String, BatchSettings>,
}

/// How the handler wants the steps of a task to be gathered.
#[derive(Debug, Deserialize)]
pub struct BatchSettings {
    size: u32,
    #[serde(default)]
    by: Vec<String>,
    /// In seconds.
    #[serde(default)]
    wait: f64,
}

impl BatchSettings {
    /// Fails with what is wrong.
    pub fn check(self) -> Result<Batching, String> {
        let Self { size, by, wait } = self;
        if !(1..=MAX_BATCH_SIZE).contains(&size) {
            return Err(format!("size must be from 1 to {MAX_BATCH_SIZE}, not {size}"));
        }
        if by.len() > MAX_BATCH_INPUTS || by.iter().any(|name| name.len() > MAX_KEY_BYTES) {
            return Err(format!("by may have {MAX_BATCH_INPUTS} names of up to {MAX_KEY_BYTES} bytes"));
        }
        let max_wait = MAX_BATCH_WAIT_MS as f64 / 1000.0;
        if !(0.0..=max_wait).contains(&wait) {
            return Err(format!("wait must be from 0 to {max_wait} seconds, not {wait}"));
        }
        Ok(Batching { size, by, wait_ms: (wait * 1000.0).ceil() as u64 })
    }
}

/// A malformed line that belongs to no call. The text completes "the handler …".
#[derive(Debug, thiserror::Error)]
#[error("sent a line that is not a valid protocol message: {0}")]
pub struct InvalidLine(serde_json::Error);

/// Parses a line from the handler. A malformed line that has a call id fails only that call.
pub fn parse(line: &str) -> Result<FromHandler, InvalidLine> {
    #[derive(Deserialize)]
    struct Call {
        id: u64,
        #[serde(default)]
        r#type: Value,
    }
    let error = match serde_json::from_str(line) {
        Ok(message) => return Ok(message),
        Err(error) => error,
    };
    if let Some(message) = parse_with_non_finite(line) {
        return Ok(message);
    }
    match serde_json::from_str(line) {
        Ok(Call { id, r#type }) => Ok(FromHandler::Unreadable {
            id,
            problem: describe_parse_error(&error),
            is_last: r#type == "result" || r#type == "results" || r#type == "error",
        }),
        Err(_) => Err(InvalidLine(error)),
    }
}

fn parse_with_non_finite(line: &str) -> Option<FromHandler> {
    let json = LenientJson::parse(line).ok()?;
    let mut message = FromHandler::deserialize(&json.value).ok()?;
    if let FromHandler::Result { notices, .. } = &mut message {
        *notices = json.notices("");
    }
    Some(message)
}

fn describe_parse_error(error: &serde_json::Error) -> String {
    let text = error.to_string();
    if text.starts_with("recursion limit") {
        format!("it is nested more than {MAX_JSON_DEPTH} levels deep")
    } else {
        text
    }
}
