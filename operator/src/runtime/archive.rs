//! Storage work that no decision waits for. A step waits for its checkpoint, so purges have a queue of their own.

use async_nats::Subject;
use limpet_protocol::{Checkpoint, Receipt, RunId, encode};
use tokio::{sync::mpsc, time::sleep};

use super::{
    Nats, Storage,
    checkpoints::{Bucket, Checkpoints},
    nats::RETRY_DELAY,
};

pub enum Chore {
    SaveCheckpoint { key: String, checkpoint: Checkpoint, reply: Subject },
    Purge(Purge),
}

pub enum Purge {
    Checkpoints(RunId),
    /// Its history and its logs.
    Run(RunId),
    Notes(String),
}

pub struct Archive {
    storage: Storage,
    checkpoints: Bucket,
    chores: mpsc::UnboundedReceiver<Chore>,
}

impl Archive {
    pub fn new(storage: &Storage, checkpoints: &Checkpoints) -> (Self, mpsc::UnboundedSender<Chore>) {
        let (sender, chores) = mpsc::unbounded_channel();
        (Self { storage: storage.clone(), checkpoints: checkpoints.bucket.clone(), chores }, sender)
    }

    pub async fn serve(self) {
        let Self { storage, checkpoints, chores } = self;
        let (purges, queued_purges) = mpsc::unbounded_channel();
        tokio::join!(
            save_all(&storage.nats, &checkpoints, chores, purges),
            purge_all(&storage, &checkpoints, queued_purges)
        );
    }
}

/// Each purge is passed on in its turn, so that nothing is saved after it was erased.
async fn save_all(
    nats: &Nats,
    checkpoints: &Bucket,
    mut chores: mpsc::UnboundedReceiver<Chore>,
    purges: mpsc::UnboundedSender<Purge>,
) {
    while let Some(chore) = chores.recv().await {
        match chore {
            Chore::SaveCheckpoint { key, checkpoint, reply } => match checkpoints.save(&key, checkpoint).await {
                Ok(()) => nats.tell(reply, encode(&Receipt::default())).await,
                // An agent that gets no answer asks again.
                Err(error) => tracing::warn!(key, "cannot save a checkpoint: {error:#}"),
            },
            // The receiver lasts as long as this sender.
            Chore::Purge(purge) => _ = purges.send(purge),
        }
    }
}

async fn purge_all(storage: &Storage, checkpoints: &Bucket, mut purges: mpsc::UnboundedReceiver<Purge>) {
    while let Some(purge) = purges.recv().await {
        match purge {
            Purge::Checkpoints(run) => insist(|| checkpoints.erase(&run)).await,
            Purge::Run(run) => insist(|| storage.erase(&run)).await,
            Purge::Notes(subject) => insist(|| storage.history.purge_notes(&subject)).await,
        }
    }
}

async fn insist<F: Future<Output = anyhow::Result<()>>>(work: impl Fn() -> F) {
    while let Err(error) = work().await {
        tracing::debug!("cannot erase yet: {error:#}");
        sleep(RETRY_DELAY * 4).await;
    }
}
