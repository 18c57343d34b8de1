//! What the engine remembers of one worker's batches. It is only advice, so a new leader starts without it.

use std::{collections::BTreeMap, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::BatchId;

use super::facts::WorkerKey;

/// How long batches stay smaller after one has run out of memory.
const SIZE_LIMIT_PERIOD: Duration = Duration::from_mins(5);

#[derive(Debug, Default)]
pub struct BatchMemory {
    /// By task, the most items that a batch may have, and until when.
    size_limits: BTreeMap<String, (u32, Timestamp)>,
    /// By task, what kept its latest batch from being full, in words that follow the worker's name.
    pub shortfalls: BTreeMap<String, String>,
    /// By running batch, the recall of the batch behind it. No other is sent ahead in its place.
    pub recalls: BTreeMap<BatchId, Recall>,
}

/// A request to give back a batch that was sent ahead.
#[derive(Debug)]
pub struct Recall {
    pub batch: BatchId,
    /// The idle worker that is to take the items, if that is the reason.
    pub for_worker: Option<WorkerKey>,
}

impl BatchMemory {
    /// Keeps a task's batches below a size that has run out of memory, or has killed the handler.
    pub fn shrink(&mut self, task: &str, failed_size: u32, now: Timestamp) {
        if failed_size > 1 {
            let limit = self.size_limit(task, now).unwrap_or(u32::MAX).min(failed_size / 2);
            self.size_limits.insert(task.into(), (limit, now + SIZE_LIMIT_PERIOD));
        }
    }

    pub fn size_limit(&self, task: &str, now: Timestamp) -> Option<u32> {
        self.size_limits.get(task).filter(|(_, until)| now < *until).map(|(limit, _)| *limit)
    }
}
