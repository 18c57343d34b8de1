//! Writes the history.
//!
//! A new leader first publishes an epoch record. Every write is fenced: NATS accepts it only while the writer's epoch
//! record is the newest. A write that fails stores at most a prefix of its records, so the history never has a gap.
//!
//! A batch of records is written in one of two ways. A small one on an unreplicated stream is a *chain* of messages
//! that each name the sequence of their predecessor. Any other is a JetStream *atomic batch*.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use async_nats::{
    HeaderMap, header,
    jetstream::{ErrorCode, publish::PublishAck, response::Response, stream::LastRawMessageErrorKind},
};
use futures::future::try_join_all;
use limpet_engine::{Entry, SharedEntry};
use limpet_protocol::{RunId, encode, parts, subjects};
use tokio::time::{sleep, timeout};

use crate::{
    history::History,
    loop_health::LoopHealth,
    nats::{Nats, part_headers},
    reader::last_message,
    records::{Record, batch_length, pack},
    retry::RETRY_DELAY,
    storage::Storage,
};

const FENCE_SUBJECT_HEADER: &str = "Nats-Expected-Last-Subject-Sequence-Subject";
const EPOCH_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// How long a confirmation of the epoch is trusted. This is well below the lease duration, so a leader that was paused
/// for longer than its lease checks its epoch before it replies to any agent.
const EPOCH_CONFIRMATION_TTL: Duration = Duration::from_secs(5);
/// The most records that are written as a chain. A single server creates a temporary store for each atomic batch,
/// which costs about as much as this many synced writes.
const MAX_CHAIN_RECORDS: usize = 12;
/// The most bytes that are sent before waiting for a reply. One request timeout therefore has to cover only this much,
/// and pings queue behind no more.
const MAX_UNCONFIRMED_BYTES: usize = parts::PART_BYTES;
/// Set on the last message of an atomic write, so that the write can be found if its acknowledgement is lost.
const WRITE_ID_HEADER: &str = "Limpet-Write";

/// A NATS message: its subject, headers and payload.
type Message = (String, HeaderMap, Vec<u8>);

/// The error after which this operator must never write again.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("another operator has taken over, or NATS has lost the history")]
pub struct EpochLost;

/// What NATS says of an epoch that is not known to be over.
#[derive(PartialEq, Eq)]
enum Epoch {
    Confirmed,
    /// NATS did not respond.
    Unknown,
}

/// The leader's fenced writer of the history stream.
#[derive(Clone)]
pub struct Journal {
    nats: Nats,
    history: History,
    loop_health: Arc<LoopHealth>,
    /// The stream sequence of this operator's epoch record.
    epoch: u64,
    /// When that epoch record was last known to be the newest.
    confirmed_at: Arc<Mutex<Instant>>,
    /// The stream's last sequence. It is unknown after a failed write.
    last_sequence: Option<u64>,
    /// The number of batches that this journal has started to write.
    batch_count: u64,
}

impl Journal {
    /// Starts a new epoch. From then on, no earlier leader can write.
    pub async fn open(storage: &Storage, loop_health: Arc<LoopHealth>) -> anyhow::Result<Self> {
        let Storage { nats, history, .. } = storage.clone();
        let confirmed_at = Arc::new(Mutex::new(Instant::now()));
        let ack = nats.jetstream.publish(subjects::EPOCH, encode(&crate::now()).into()).await?;
        let epoch = ack.await?.sequence;
        history.0.purge().filter(subjects::EPOCH).sequence(epoch).await?;
        Ok(Self { nats, history, loop_health, epoch, confirmed_at, last_sequence: Some(epoch), batch_count: 0 })
    }

    /// Writes the entries, and retries for as long as NATS is unavailable. Fails only if this operator's epoch is over.
    ///
    /// A repeated write is harmless, since each entry carries its index.
    pub async fn commit(
        &mut self,
        shared_entries: &[SharedEntry],
        entries: &[(RunId, Entry)],
    ) -> Result<(), EpochLost> {
        let records = pack(shared_entries, entries);
        let mut rest = records.as_slice();
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(batch_length(rest));
            self.commit_batch(batch).await?;
        }
        while self.is_confirmation_stale() {
            let epoch = self.confirm_epoch().await?;
            if epoch == Epoch::Confirmed {
                break;
            }
            self.loop_health.record_progress(Some("NATS is not responding".into()));
            sleep(RETRY_DELAY).await;
        }
        self.loop_health.record_progress(None);
        Ok(())
    }

    /// Writes one batch, and retries until it is stored or this operator's epoch is over.
    async fn commit_batch(&mut self, batch: &[Record]) -> Result<(), EpochLost> {
        self.batch_count += 1;
        let Err(mut last_error) = self.write(batch).await else { return Ok(()) };
        let mut failures = 0_u32;
        loop {
            // A slow server may have stored the batch despite the error, and each retry would slow it further.
            // So the batch is written again only when it is known to be missing.
            let is_stored = match self.confirm_epoch().await? {
                Epoch::Confirmed => self.is_stored(batch).await.ok(),
                Epoch::Unknown => None,
            };
            if is_stored == Some(true) {
                return Ok(());
            }
            if failures.is_multiple_of(40) {
                tracing::warn!("cannot write the history, so no new step starts: {last_error:#}");
            }
            failures += 1;
            self.loop_health.record_progress(Some(format!("{last_error:#}")));
            sleep(RETRY_DELAY).await;
            if is_stored == Some(false) {
                match self.write(batch).await {
                    Ok(()) => return Ok(()),
                    Err(error) => last_error = error,
                }
            }
        }
    }

    /// Returns whether an atomic write of the current batch has been stored.
    async fn is_stored(&self, batch: &[Record]) -> anyhow::Result<bool> {
        let subject = &batch.last().context("there is nothing to write")?.subject;
        let Some(last) = last_message(&self.history.0, subject).await? else { return Ok(false) };
        Ok(last.headers.get(WRITE_ID_HEADER).is_some_and(|id| id.as_str() == self.write_id()))
    }

    /// Returns the ID of the current batch, which is the same in every try to write it.
    fn write_id(&self) -> String {
        format!("{}.{}", self.epoch, self.batch_count)
    }

    /// Makes one try to write a batch: as a chain if possible, and otherwise atomically.
    async fn write(&mut self, batch: &[Record]) -> anyhow::Result<()> {
        anyhow::ensure!(self.nats.is_connected(), "NATS is not connected");
        let mut messages: Vec<Message> = Vec::with_capacity(batch.len());
        for record in batch {
            for (part, bytes) in parts::split(&record.payload) {
                messages.push((record.subject.clone(), part_headers(part), bytes.into()));
            }
        }
        // A replicated stream takes only one fenced message at a time.
        let is_unreplicated = self.history.0.cached_info().config.num_replicas == 1;
        let bytes: usize = batch.iter().map(|record| record.payload.len()).sum();
        let can_chain = is_unreplicated && batch.len() <= MAX_CHAIN_RECORDS && bytes <= MAX_UNCONFIRMED_BYTES;
        let sent_at = Instant::now();
        // If this write fails, the last sequence stays unknown.
        let previous_sequence = self.last_sequence.take();
        let last_sequence = match previous_sequence {
            Some(sequence) if can_chain => self.write_chain(sequence, messages).await?,
            _ => self.write_atomically(messages).await?,
        };
        self.last_sequence = Some(last_sequence);
        *self.confirmed_at() = sent_at;
        Ok(())
    }

    /// Sends all the messages at once, and returns the sequence of the last.
    ///
    /// Each message names the sequence before it, so none is stored after one that was rejected.
    async fn write_chain(&self, last_sequence: u64, messages: Vec<Message>) -> anyhow::Result<u64> {
        let mut writes = Vec::with_capacity(messages.len());
        for (previous_sequence, (subject, mut headers, payload)) in (last_sequence..).zip(messages) {
            self.add_fence(&mut headers);
            headers.insert(header::NATS_EXPECTED_LAST_SEQUENCE, previous_sequence.to_string());
            writes.push(self.store((subject, headers, payload)));
        }
        let sequences = try_join_all(writes).await?;
        Ok(sequences.last().copied().unwrap_or(last_sequence))
    }

    /// Stores all of the messages or none, and returns the sequence of the last.
    async fn write_atomically(&self, mut messages: Vec<Message>) -> anyhow::Result<u64> {
        if let Some((_, headers, _)) = messages.first_mut() {
            self.add_fence(headers);
        }
        let count = messages.len();
        if count > 1 {
            let id = uuid::Uuid::new_v4().to_string();
            for (number, (_, headers, _)) in (1..).zip(&mut messages) {
                headers.insert(header::NATS_BATCH_ID, id.as_str());
                headers.insert(header::NATS_BATCH_SEQUENCE, number.to_string());
                if number == count {
                    headers.insert(header::NATS_BATCH_COMMIT, header::NATS_BATCH_COMMIT_FINAL);
                }
            }
        }
        let (subject, mut headers, payload) = messages.pop().context("there is nothing to write")?;
        headers.insert(WRITE_ID_HEADER, self.write_id());
        self.stage(messages).await?;
        self.store((subject, headers, payload)).await
    }

    /// Sends all but the last message of an atomic batch, no faster than the server takes them.
    async fn stage(&self, messages: Vec<Message>) -> anyhow::Result<()> {
        let client = &self.nats.client;
        let mut unconfirmed_bytes = 0;
        for (subject, headers, payload) in messages {
            unconfirmed_bytes += payload.len();
            if unconfirmed_bytes < MAX_UNCONFIRMED_BYTES {
                client.publish_with_headers(subject, headers, payload.into()).await?;
                continue;
            }
            let reply = client.request_with_headers(subject, headers, payload.into()).await?;
            // The reply is empty, unless the batch is rejected.
            if let Ok(Response::<PublishAck>::Err { error }) = serde_json::from_slice(&reply.payload) {
                bail!(error);
            }
            unconfirmed_bytes = 0;
        }
        Ok(())
    }

    /// Adds the headers that make NATS reject the message unless this operator's epoch record is the newest.
    fn add_fence(&self, headers: &mut HeaderMap) {
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, self.epoch.to_string());
        headers.insert(FENCE_SUBJECT_HEADER, subjects::EPOCH);
    }

    /// Publishes one message, waits for its acknowledgement, and returns its sequence.
    async fn store(&self, (subject, headers, payload): Message) -> anyhow::Result<u64> {
        let reply = self.nats.client.request_with_headers(subject, headers, payload.into()).await?;
        match serde_json::from_slice::<Response<PublishAck>>(&reply.payload)? {
            Response::Ok(ack) => Ok(ack.sequence),
            Response::Err { error } => bail!(error),
        }
    }

    /// Asks NATS whether this operator's epoch is still the newest, and records the time if it is.
    async fn confirm_epoch(&self) -> Result<Epoch, EpochLost> {
        if !self.nats.is_connected() {
            return Ok(Epoch::Unknown);
        }
        let asked_at = Instant::now();
        match self.history.0.get_last_raw_message_by_subject(subjects::EPOCH).await {
            Ok(record) if record.sequence == self.epoch => {
                *self.confirmed_at() = asked_at;
                Ok(Epoch::Confirmed)
            }
            Ok(_) => Err(EpochLost),
            Err(error) => match error.kind() {
                LastRawMessageErrorKind::NoMessageFound => Err(EpochLost),
                LastRawMessageErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                    Err(EpochLost)
                }
                _ => Ok(Epoch::Unknown),
            },
        }
    }

    /// Checks the epoch periodically and after each reconnect, and returns an error once it is over.
    ///
    /// A leader with nothing to write must notice a failover too, or it would keep replying to agents.
    pub async fn watch_epoch(&self) -> EpochLost {
        let mut reconnects = self.nats.reconnects.clone();
        loop {
            let _ = timeout(EPOCH_CHECK_INTERVAL, reconnects.changed()).await;
            if let Err(error) = self.confirm_epoch().await {
                return error;
            }
        }
    }

    fn is_confirmation_stale(&self) -> bool {
        self.confirmed_at().elapsed() > EPOCH_CONFIRMATION_TTL
    }

    fn confirmed_at(&self) -> MutexGuard<'_, Instant> {
        crate::lock(&self.confirmed_at)
    }
}
