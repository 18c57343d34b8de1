//! Runs the batches of each lane one after another, and gives back one that is recalled before its turn.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use limpet_protocol::{BatchId, LaneId};
use tokio::sync::OwnedMutexGuard;
use tokio_util::sync::CancellationToken;

use crate::lock;

type Lane = tokio::sync::Mutex<()>;

/// The lanes that have a batch, and the batches that have not ended.
#[derive(Default)]
pub struct Lanes {
    lanes: Mutex<HashMap<LaneId, Weak<Lane>>>,
    recalls: Mutex<HashMap<BatchId, Weak<CancellationToken>>>,
}

/// A batch's place in its lane.
pub struct Place {
    lane: Arc<Lane>,
    recall: Arc<CancellationToken>,
}

impl Lanes {
    /// Puts a batch into its lane. From now on it can be recalled.
    pub fn enter(&self, batch: BatchId, id: LaneId) -> Place {
        let mut lanes = lock(&self.lanes);
        lanes.retain(|_, lane| lane.strong_count() > 0);
        let lane = lanes.get(&id).and_then(Weak::upgrade).unwrap_or_default();
        lanes.insert(id, Arc::downgrade(&lane));

        let mut recalls = lock(&self.recalls);
        recalls.retain(|_, recall| recall.strong_count() > 0);
        let recall = Arc::default();
        recalls.insert(batch, Arc::downgrade(&recall));
        Place { lane, recall }
    }

    /// Recalls a batch. That has no effect on one that has had its turn.
    pub fn recall(&self, batch: BatchId) {
        if let Some(recall) = lock(&self.recalls).get(&batch).and_then(Weak::upgrade) {
            recall.cancel();
        }
    }
}

impl Place {
    /// Waits until the batches before this one have ended, and keeps the lane until the guard is dropped. Returns
    /// `None` if the batch is recalled first.
    pub async fn wait_for_turn(self) -> Option<OwnedMutexGuard<()>> {
        self.recall.run_until_cancelled(self.lane.lock_owned()).await
    }
}
