//! The limits on what is sent, and the checks of values against them.

use serde_json::Value;

use crate::encode;

/// The size up to which the output of one attempt, or of one step with all its items, is kept in the history.
pub const MAX_OUTPUT_BYTES: usize = 16 << 20;

/// The maximum size of an output that is kept in the artifact store. The agent holds it in memory.
pub const MAX_STORED_OUTPUT_BYTES: usize = 256 << 20;

/// A value up to this size always stays in the history, since its reference would be little smaller.
pub const MAX_UNSTORED_BYTES: usize = 512;

/// The maximum size of the stored values in one attempt's input.
pub const MAX_STORED_INPUT_BYTES: u64 = 1 << 30;

/// The maximum size of the input of one attempt, including its arguments and environment. A stored value counts as
/// its reference.
pub const MAX_TASK_BYTES: usize = 48 << 20;

/// The maximum size of a checkpoint.
pub const MAX_CHECKPOINT_BYTES: usize = 512 << 10;

/// The maximum size of an event's data, as JSON.
pub const MAX_EVENT_BYTES: usize = 64 << 10;

/// The maximum length of a sticky, limit or idempotency key.
pub const MAX_KEY_BYTES: usize = 253;

/// The maximum nesting depth of an input or output. JSON parsers stop near 128 levels, and envelopes add a few.
pub const MAX_JSON_DEPTH: usize = 100;

/// Returns the nesting depth of the lists and objects in `value`.
pub fn json_depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(json_depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(json_depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// A JSON value that is over a limit. `subject` names the value, as in "the output".
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonLimitError {
    #[error("{subject} is {size} bytes of JSON; the limit is {limit}")]
    TooLarge { subject: &'static str, size: usize, limit: usize },
    #[error("{subject} is nested more than {MAX_JSON_DEPTH} levels deep")]
    TooDeep { subject: &'static str },
}

/// Why an event cannot be sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidEvent {
    #[error("{0:?} is not an event name: use up to 200 letters, digits, '_' and '-', in words joined by dots")]
    Name(String),
    #[error(transparent)]
    Data(#[from] JsonLimitError),
}

/// Checks that a value is at most `limit` bytes of JSON, and within [`MAX_JSON_DEPTH`].
pub fn check_json(subject: &'static str, value: &Value, limit: usize) -> Result<(), JsonLimitError> {
    checked_size(subject, value, limit).map(drop)
}

/// Returns the size of a value's JSON, if it passes [`check_json`].
pub fn checked_size(subject: &'static str, value: &Value, limit: usize) -> Result<usize, JsonLimitError> {
    let size = encode(value).len();
    if size > limit {
        Err(JsonLimitError::TooLarge { subject, size, limit })
    } else if json_depth(value) > MAX_JSON_DEPTH {
        Err(JsonLimitError::TooDeep { subject })
    } else {
        Ok(size)
    }
}

/// Checks that a step's output can be sent, stored and read back.
pub fn check_output(output: &Value) -> Result<(), JsonLimitError> {
    check_json("the output", output, MAX_OUTPUT_BYTES)
}

/// Checks that an event name is safe to use as the end of a NATS subject.
pub fn check_event_name(name: &str) -> Result<(), InvalidEvent> {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-".contains(&c));
    if name.len() <= 200 && name.split('.').all(is_word) { Ok(()) } else { Err(InvalidEvent::Name(name.into())) }
}

/// Checks an event's name, and the size and nesting depth of its data.
pub fn check_event(name: &str, data: &Value) -> Result<(), InvalidEvent> {
    check_event_name(name)?;
    Ok(check_json("the event", data, MAX_EVENT_BYTES)?)
}
