//! Checkpoints: the progress that steps save, which is kept in a key-value bucket until their run ends.

use std::collections::HashSet;

use anyhow::Context;
use async_nats::jetstream::{kv, stream::LastRawMessageErrorKind};
use limpet_protocol::{Checkpoint, RunId, subjects::CHECKPOINT_BUCKET};

use crate::nats::Nats;

/// The checkpoint bucket, and an index of the runs that may have something in it.
pub struct Checkpoints {
    pub bucket: Bucket,
    /// The runs that may have checkpoints. Most runs save none, and so cost no read and no purge.
    tracked_runs: HashSet<RunId>,
}

/// A handle to the bucket, through which the background writer saves and deletes checkpoints.
#[derive(Clone)]
pub struct Bucket(kv::Store);

impl Checkpoints {
    /// Opens the bucket, and creates it if it does not exist.
    pub async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = kv::Config {
            bucket: CHECKPOINT_BUCKET.into(),
            history: 1,
            num_replicas: nats.options.replicas,
            ..Default::default()
        };
        let store = match nats.jetstream.get_key_value(CHECKPOINT_BUCKET).await {
            Ok(store) => store,
            Err(_) => nats.jetstream.create_key_value(config).await.context("cannot create the checkpoints bucket")?,
        };
        Ok(Self { bucket: Bucket(store), tracked_runs: HashSet::new() })
    }

    /// Records that the run may have checkpoints.
    pub fn track(&mut self, run: &RunId) {
        self.tracked_runs.insert(run.clone());
    }

    /// Stops tracking the run, and returns whether it may have checkpoints to delete.
    pub fn untrack(&mut self, run: &RunId) -> bool {
        self.tracked_runs.remove(run)
    }

    /// Returns the run's checkpoint under `key`, if there is one.
    pub async fn load(&self, run: &RunId, key: &str) -> anyhow::Result<Option<Checkpoint>> {
        if !self.tracked_runs.contains(run) {
            return Ok(None);
        }
        // This asks the stream's leader, since a plain get may be answered by a lagging replica.
        let store = &self.bucket.0;
        match store.stream.get_last_raw_message_by_subject(&format!("{}{key}", store.prefix)).await {
            Ok(message) => Ok(Some(Checkpoint(message.payload.into()))),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Bucket {
    pub async fn save(&self, key: &str, checkpoint: Checkpoint) -> anyhow::Result<()> {
        self.0.put(key, checkpoint.0.into()).await?;
        Ok(())
    }

    /// Deletes all of the run's checkpoints.
    pub async fn delete_run(&self, run: &RunId) -> anyhow::Result<()> {
        self.0.stream.purge().filter(format!("{}{run}.>", self.0.prefix)).await?;
        Ok(())
    }
}
