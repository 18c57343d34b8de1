//! Batches: attempts of one task that a handler runs in one call.

use serde::{Deserialize, Serialize};

/// The most items in one batch.
pub const MAX_BATCH_SIZE: u32 = 2048;
/// The most items that one worker holds in all its batches. Every heartbeat lists them.
pub const MAX_BATCHED_ITEMS: u32 = 2 * MAX_BATCH_SIZE;
/// The most inputs that a batch can be formed by.
pub const MAX_BATCH_INPUTS: usize = 16;
/// The longest that a batch can wait for more items.
pub const MAX_BATCH_WAIT_MS: u64 = 3_600_000;

/// How a handler wants the steps of one task to be gathered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batching {
    /// The most items in one call.
    pub size: u32,
    /// The inputs that are equal within a batch.
    pub by: Vec<String>,
    /// How long a batch that is not full waits for more items.
    pub wait_ms: u64,
}

/// Identifies a batch. Of two batches on a worker, the later one compares greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchId(pub u64);

/// Identifies a lane: a series of batches that hand one slot, with its devices, from each to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LaneId(pub u64);
