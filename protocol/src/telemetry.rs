//! What an attempt prints and streams.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Token;

/// How much of one attempt's log is kept, and as much again of its streamed values. The pod's own log has the rest.
pub const MAX_TELEMETRY_BYTES: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Telemetry {
    pub token: Token,
    /// Counts the attempt's batches, so that a repeat can be dropped.
    pub number: u32,
    /// As in the task.
    pub path: String,
    pub attempt: u32,
    pub lines: Vec<Line>,
    /// The new state of the line that is still being written, such as a progress bar. Empty once there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unfinished: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line {
    Log(String),
    /// A value given to `ctx.stream`.
    Stream(Value),
}
