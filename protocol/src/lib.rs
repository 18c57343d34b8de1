//! The wire protocol between the operator and its agents.
//!
//! ```text
//! operator ── Order, on STICKY_TASKS ─────────────▶ agent
//!          ◀─ Heartbeat, Report, Checkpoint ──────  (requests, answered once history is written)
//! ```
//!
//! Any message may be lost or duplicated. Heartbeats repair losses, and tokens make duplicates harmless.

mod config;
mod ids;
mod orders;
pub mod parts;
mod reports;
pub mod subjects;
mod telemetry;

pub use config::*;
pub use ids::*;
pub use orders::*;
pub use reports::*;
pub use telemetry::*;

/// The maximum size of the output of one attempt, and of one step with all its items.
pub const MAX_OUTPUT_BYTES: usize = 16 << 20;

/// The maximum size of the input of one attempt, including its arguments and environment.
pub const MAX_TASK_BYTES: usize = 16 << 20;

/// The maximum size of a checkpoint.
pub const MAX_CHECKPOINT_BYTES: usize = 512 << 10;

/// The maximum size of an event's data, as JSON.
pub const MAX_EVENT_BYTES: usize = 64 << 10;

/// The maximum length of a sticky, limit or idempotency key.
pub const MAX_KEY_BYTES: usize = 253;

/// Encodes a message as JSON. This cannot fail for the types of this crate, because their maps have only string keys.
pub fn encode(message: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(message).unwrap_or_default()
}

/// The maximum nesting depth of an input or output. JSON parsers stop near 128 levels, and envelopes add a few.
pub const MAX_JSON_DEPTH: usize = 100;

/// Returns the nesting depth of the lists and objects in `value`.
pub fn json_depth(value: &serde_json::Value) -> usize {
    match value {
        serde_json::Value::Array(items) => 1 + items.iter().map(json_depth).max().unwrap_or(0),
        serde_json::Value::Object(fields) => 1 + fields.values().map(json_depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Checks that a step's output can be sent, stored and read back.
pub fn check_output(output: &serde_json::Value) -> Result<(), String> {
    let size = encode(output).len();
    if size > MAX_OUTPUT_BYTES {
        Err(format!("the output is {size} bytes of JSON; the limit is {MAX_OUTPUT_BYTES}"))
    } else if json_depth(output) > MAX_JSON_DEPTH {
        Err(format!("the output is nested more than {MAX_JSON_DEPTH} levels deep"))
    } else {
        Ok(())
    }
}

/// Checks that an event name is safe to use as the end of a NATS subject.
pub fn check_event_name(name: &str) -> Result<(), String> {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-".contains(&c));
    if name.len() <= 200 && name.split('.').all(is_word) {
        return Ok(());
    }
    Err(format!("{name:?} is not an event name: use up to 200 letters, digits, '_' and '-', in words joined by dots"))
}

/// Checks an event's name, and the size and nesting depth of its data.
pub fn check_event(name: &str, data: &serde_json::Value) -> Result<(), String> {
    check_event_name(name)?;
    let size = encode(data).len();
    if size > MAX_EVENT_BYTES {
        Err(format!("the event is {size} bytes of JSON; the limit is {MAX_EVENT_BYTES}"))
    } else if json_depth(data) > MAX_JSON_DEPTH {
        Err(format!("the event is nested more than {MAX_JSON_DEPTH} levels deep"))
    } else {
        Ok(())
    }
}
