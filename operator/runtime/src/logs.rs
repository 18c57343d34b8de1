//! The stream of step logs and streamed values, which outlive the pod that produced them.

use std::time::Duration;

use async_nats::{
    Subject,
    jetstream::stream::{self, Stream},
};
use limpet_protocol::{RunId, Telemetry, encode, subjects};
use serde::{Deserialize, Serialize};

use crate::{nats::Nats, reader::Reader};

/// A page ends with the batch that brings it to this size.
const PAGE_BYTES: usize = 2 << 20;

/// Stores and reads the telemetry of attempts: their logs and streamed values.
#[derive(Clone)]
pub struct Logs {
    nats: Nats,
    stream: Stream,
}

/// One page of a run's telemetry.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LogPage {
    pub batches: Vec<Telemetry>,
    /// The sequence of the page's last batch. Pass it as `after` to get the next page.
    pub position: u64,
}

impl Logs {
    /// Creates the stream, or brings it up to date.
    pub(crate) async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = stream::Config {
            name: subjects::TELEMETRY_STREAM.into(),
            subjects: vec![subjects::ALL_TELEMETRY.into()],
            max_age: Duration::from_secs(7 * 86_400),
            max_bytes: nats.options.log_bytes,
            // Logs are not worth the latency of a disk sync. Only an unreplicated stream can persist asynchronously.
            persist_mode: (nats.options.replicas == 1).then_some(stream::PersistenceMode::Async),
            ..Default::default()
        };
        Ok(Self { nats: nats.clone(), stream: nats.ensure_stream(config).await? })
    }

    /// Stores a batch, unless it is a duplicate, and forwards the acknowledgement to `reply`.
    pub(crate) async fn append(&self, batch: &Telemetry, reply: Option<Subject>) {
        let id = format!("{}.{}.{}", batch.token.run, batch.token.number, batch.number);
        self.nats.publish_to_stream(subjects::telemetry(&batch.token.run), id, encode(batch), reply).await;
    }

    /// Returns the run's batches after the sequence `after`. An empty page means that there are no more for now.
    pub async fn page(&self, run: &RunId, after: u64) -> anyhow::Result<LogPage> {
        let mut reader = Reader::new(&self.stream, &subjects::telemetry(run), after);
        let mut page = LogPage { batches: Vec::new(), position: after };
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(stored) = reader.next().await?
        {
            if let Ok(batch) = serde_json::from_slice(&stored.payload) {
                page.batches.push(batch);
            }
            page.position = stored.sequence;
            bytes += stored.payload.len();
        }
        Ok(page)
    }

    /// Deletes the run's telemetry.
    pub(crate) async fn delete_run(&self, run: &RunId) -> anyhow::Result<()> {
        self.stream.purge().filter(subjects::telemetry(run)).await?;
        Ok(())
    }
}
