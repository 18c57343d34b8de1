//! Storage operations that run in the background, because no decision waits for them.
//!
//! A step does wait for its checkpoint to be saved, so purges have a separate queue and cannot delay it.

use async_nats::Subject;
use backon::Retryable;
use limpet_protocol::{Checkpoint, Receipt, RunId, encode};
use tokio::sync::mpsc;

use crate::{
    checkpoints::{Bucket, Checkpoints},
    nats::Nats,
    retry::{RETRY_DELAY, every},
    storage::Storage,
};

/// An operation for the [`BackgroundWriter`].
pub enum StorageOp {
    /// Saves a checkpoint, and then sends a receipt to `reply`.
    SaveCheckpoint {
        key: String,
        checkpoint: Checkpoint,
        reply: Subject,
    },
    Purge(Purge),
}

/// Stored data to delete.
pub enum Purge {
    /// All of a run's checkpoints.
    Checkpoints(RunId),
    /// A run's history and logs.
    Run(RunId),
    /// The replaced and expired shared entries of this subject.
    SharedEntries(String),
}

/// The task that carries out [`StorageOp`]s.
pub struct BackgroundWriter {
    storage: Storage,
    checkpoints: Bucket,
    storage_ops: mpsc::UnboundedReceiver<StorageOp>,
}

impl BackgroundWriter {
    /// Returns the writer, and the sender that queues operations for it.
    pub fn new(storage: &Storage, checkpoints: &Checkpoints) -> (Self, mpsc::UnboundedSender<StorageOp>) {
        let (sender, storage_ops) = mpsc::unbounded_channel();
        (Self { storage: storage.clone(), checkpoints: checkpoints.bucket.clone(), storage_ops }, sender)
    }

    /// Processes operations until every sender has been dropped.
    pub async fn run(self) {
        let Self { storage, checkpoints, storage_ops } = self;
        let (purges, queued_purges) = mpsc::unbounded_channel();
        tokio::join!(
            process_ops(&storage.nats, &checkpoints, storage_ops, purges),
            process_purges(&storage, &checkpoints, queued_purges)
        );
    }
}

/// Saves checkpoints, and forwards purges to their own queue.
///
/// A purge is forwarded only after the saves before it, so that nothing is saved after it has been deleted.
async fn process_ops(
    nats: &Nats,
    checkpoints: &Bucket,
    mut storage_ops: mpsc::UnboundedReceiver<StorageOp>,
    purges: mpsc::UnboundedSender<Purge>,
) {
    while let Some(op) = storage_ops.recv().await {
        match op {
            StorageOp::SaveCheckpoint { key, checkpoint, reply } => match checkpoints.save(&key, checkpoint).await {
                Ok(()) => nats.publish_best_effort(reply, encode(&Receipt::default())).await,
                // An agent that gets no reply retries.
                Err(error) => tracing::warn!(key, "cannot save a checkpoint: {error:#}"),
            },
            // The receiver lasts as long as this sender.
            StorageOp::Purge(purge) => {
                let _ = purges.send(purge);
            }
        }
    }
}

async fn process_purges(storage: &Storage, checkpoints: &Bucket, mut purges: mpsc::UnboundedReceiver<Purge>) {
    while let Some(purge) = purges.recv().await {
        match purge {
            Purge::Checkpoints(run) => retry_forever(|| checkpoints.delete_run(&run)).await,
            Purge::Run(run) => retry_forever(|| storage.delete_run(&run)).await,
            Purge::SharedEntries(subject) => retry_forever(|| storage.history.purge_shared_entries(&subject)).await,
        }
    }
}

async fn retry_forever<F: Future<Output = anyhow::Result<()>>>(purge: impl Fn() -> F) {
    let log = |error: &anyhow::Error, _| tracing::debug!("cannot delete yet: {error:#}");
    // With no limit on the retries, this cannot fail.
    let _ = purge.retry(every(RETRY_DELAY * 4)).notify(log).await;
}
