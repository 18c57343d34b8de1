//! The stream of step logs and streamed values, which outlive their pod.

use std::time::Duration;

use async_nats::{
    Subject,
    jetstream::stream::{self, Stream},
};
use limpet_protocol::{RunId, Telemetry, encode, subjects};
use serde::{Deserialize, Serialize};

use super::{Nats, reader::Reader};

const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Logs {
    nats: Nats,
    stream: Stream,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LogPage {
    pub batches: Vec<Telemetry>,
    /// Ask for what comes after this position to get the next page.
    pub position: u64,
}

impl Logs {
    pub(super) async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = stream::Config {
            name: subjects::TELEMETRY_STREAM.into(),
            subjects: vec![subjects::ALL_TELEMETRY.into()],
            max_age: Duration::from_secs(7 * 86_400),
            max_bytes: nats.options.log_bytes,
            // A log line is not worth a wait for the disk. Only a single server offers the choice.
            persist_mode: (nats.options.replicas == 1).then_some(stream::PersistenceMode::Async),
            ..Default::default()
        };
        Ok(Self { nats: nats.clone(), stream: nats.ensure_stream(config).await? })
    }

    pub(super) async fn append(&self, batch: &Telemetry, reply: Option<Subject>) {
        let id = format!("{}.{}.{}", batch.token.run, batch.token.number, batch.number);
        self.nats.store(subjects::telemetry(&batch.token.run), id, encode(batch), reply).await;
    }

    /// An empty page means that there is no more for now.
    pub async fn page(&self, run: &RunId, after: u64) -> anyhow::Result<LogPage> {
        let mut reader = Reader::new(&self.stream, &subjects::telemetry(run), after);
        let (mut page, mut bytes) = (LogPage { batches: Vec::new(), position: after }, 0);
        while bytes < PAGE_BYTES
            && let Some(stored) = reader.next().await?
        {
            page.batches.extend(serde_json::from_slice(&stored.payload).ok());
            page.position = stored.sequence;
            bytes += stored.payload.len();
        }
        Ok(page)
    }

    pub(super) async fn erase(&self, run: &RunId) -> anyhow::Result<()> {
        self.stream.purge().filter(subjects::telemetry(run)).await?;
        Ok(())
    }
}
