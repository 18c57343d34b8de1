//! The messages that carry an attempt's log lines and streamed values.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Token;

/// The maximum size of the log that is kept for one attempt. The same limit applies separately to its streamed values.
/// The pod's own log has the rest.
pub const MAX_TELEMETRY_BYTES: usize = 4 << 20;

/// A batch of log lines and streamed values from one attempt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Telemetry {
    pub token: Token,
    /// The sequence number of this batch in the attempt, so that a duplicate can be dropped.
    pub number: u32,
    /// The step's path, as in [`crate::Task::path`].
    pub path: String,
    pub attempt: u32,
    pub lines: Vec<Line>,
    /// The new content of the line that is still being written, such as a progress bar. Empty once there is no such
    /// line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unfinished: Option<String>,
}

/// A log line or a streamed value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    Log(String),
    /// A value passed to `ctx.stream`.
    Stream(Value),
}
