//! Writes history. Every write is fenced, and stores all of its records or only the first few.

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
use limpet_engine::{Entry, Note};
use limpet_protocol::{RunId, encode, parts, subjects};
use tokio::time::{sleep, timeout};

use super::{
    History, Nats, Storage, Vitals,
    nats::{RETRY_DELAY, part_headers},
    reader::last_message,
    records::{Record, batch_length, pack},
};

const FENCE_SUBJECT_HEADER: &str = "Nats-Expected-Last-Subject-Sequence-Subject";
const DEPOSED: &str = "another operator has taken over, or NATS has lost the history";
const EPOCH_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// Well inside the lease, so that a leader which was paused past it answers no agent before it has looked.
const EPOCH_TRUST: Duration = Duration::from_secs(5);
/// A lone server makes a temporary store for each atomic batch, which costs as much as about this many synced writes.
const MAX_CHAIN: usize = 12;
/// Sent before waiting for an answer. So a time limit covers this much, and pings wait behind no more.
const MAX_UNCONFIRMED_BYTES: usize = parts::PART_BYTES;
/// On the last message of an atomic write, so that one whose answer is lost can be found.
const MARK_HEADER: &str = "Limpet-Write";

type Message = (String, HeaderMap, Vec<u8>);

#[derive(Clone)]
pub struct Journal {
    nats: Nats,
    history: History,
    vitals: Arc<Vitals>,
    /// The position of this operator's epoch record.
    epoch: u64,
    /// When that was last known to be the newest.
    confirmed_at: Arc<Mutex<Instant>>,
    /// The stream's last position, unless a write has failed since.
    end: Option<u64>,
    /// How many batches it has begun.
    batches: u64,
}

impl Journal {
    /// From here on, no earlier operator can write.
    pub async fn open(storage: &Storage, vitals: Arc<Vitals>) -> anyhow::Result<Self> {
        let Storage { nats, history, .. } = storage.clone();
        let confirmed_at = Arc::new(Mutex::new(Instant::now()));
        let epoch = nats.jetstream.publish(subjects::EPOCH, encode(&crate::now()).into()).await?.await?.sequence;
        history.0.purge().filter(subjects::EPOCH).sequence(epoch).await?;
        Ok(Self { nats, history, vitals, epoch, confirmed_at, end: Some(epoch), batches: 0 })
    }

    /// Waits out any outage. A write that is repeated does no harm, since each entry carries its index.
    pub async fn commit(&mut self, notes: &[Note], entries: &[(RunId, Entry)]) -> anyhow::Result<()> {
        let records = pack(notes, entries);
        let mut rest = records.as_slice();
        while !rest.is_empty() {
            let batch;
            (batch, rest) = rest.split_at(batch_length(rest));
            self.commit_batch(batch).await?;
        }
        while self.confirmed_at().elapsed() > EPOCH_TRUST && !self.check_epoch().await? {
            self.vitals.turn(Some("NATS does not answer".into()));
            sleep(RETRY_DELAY).await;
        }
        self.vitals.turn(None);
        Ok(())
    }

    async fn commit_batch(&mut self, batch: &[Record]) -> anyhow::Result<()> {
        self.batches += 1;
        let Err(mut cause) = self.write(batch).await else { return Ok(()) };
        let mut failures = 0_u32;
        loop {
            // A slow server may have stored it all the same, and would only fall further behind with each repeat.
            let is_stored = if self.check_epoch().await? { self.is_stored(batch).await.ok() } else { None };
            if is_stored == Some(true) {
                return Ok(());
            }
            if failures.is_multiple_of(40) {
                tracing::warn!("cannot write the history, so no new step starts: {cause:#}");
            }
            failures += 1;
            self.vitals.turn(Some(format!("{cause:#}")));
            sleep(RETRY_DELAY).await;
            if is_stored == Some(false) {
                match self.write(batch).await {
                    Ok(()) => return Ok(()),
                    Err(error) => cause = error,
                }
            }
        }
    }

    /// Whether an atomic write of the present batch has been stored.
    async fn is_stored(&self, batch: &[Record]) -> anyhow::Result<bool> {
        let subject = &batch.last().context("there is nothing to write")?.subject;
        let last = last_message(&self.history.0, subject).await?;
        Ok(last.is_some_and(|message| message.headers.get(MARK_HEADER).is_some_and(|it| it.as_str() == self.mark())))
    }

    /// Names the present batch, in every try to write it.
    fn mark(&self) -> String {
        format!("{}.{}", self.epoch, self.batches)
    }

    async fn write(&mut self, batch: &[Record]) -> anyhow::Result<()> {
        anyhow::ensure!(self.nats.is_connected(), "NATS is not connected");
        let messages: Vec<Message> = (batch.iter())
            .flat_map(|it| {
                parts::split(&it.payload).map(|(part, bytes)| (it.subject.clone(), part_headers(part), bytes.into()))
            })
            .collect();
        // A replicated stream takes only one fenced message at a time.
        let is_alone = self.history.0.cached_info().config.num_replicas == 1;
        let bytes: usize = batch.iter().map(|record| record.payload.len()).sum();
        let can_chain = is_alone && batch.len() <= MAX_CHAIN && bytes <= MAX_UNCONFIRMED_BYTES;
        let sent_at = Instant::now();
        self.end = Some(match self.end.take().filter(|_| can_chain) {
            Some(end) => self.write_chain(end, messages).await?,
            None => self.write_atomically(messages).await?,
        });
        *self.confirmed_at() = sent_at;
        Ok(())
    }

    /// Each message names the position before it, so none is stored after one that was refused.
    async fn write_chain(&self, end: u64, messages: Vec<Message>) -> anyhow::Result<u64> {
        let writes = (end..).zip(messages).map(|(before, (subject, mut headers, payload))| {
            self.fence(&mut headers);
            headers.insert(header::NATS_EXPECTED_LAST_SEQUENCE, before.to_string());
            self.store((subject, headers, payload))
        });
        Ok(try_join_all(writes).await?.pop().unwrap_or(end))
    }

    async fn write_atomically(&self, mut messages: Vec<Message>) -> anyhow::Result<u64> {
        messages.first_mut().into_iter().for_each(|(_, headers, _)| self.fence(headers));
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
        headers.insert(MARK_HEADER, self.mark());
        self.stage(messages).await?;
        self.store((subject, headers, payload)).await
    }

    /// Sends all but the last message of an atomic batch, no faster than the server takes them.
    async fn stage(&self, messages: Vec<Message>) -> anyhow::Result<()> {
        let client = &self.nats.client;
        let mut unconfirmed = 0;
        for (subject, headers, payload) in messages {
            unconfirmed += payload.len();
            if unconfirmed < MAX_UNCONFIRMED_BYTES {
                client.publish_with_headers(subject, headers, payload.into()).await?;
                continue;
            }
            let answer = client.request_with_headers(subject, headers, payload.into()).await?;
            // The answer is empty, unless the batch is refused.
            if let Ok(Response::<PublishAck>::Err { error }) = serde_json::from_slice(&answer.payload) {
                bail!(error);
            }
            unconfirmed = 0;
        }
        Ok(())
    }

    fn fence(&self, headers: &mut HeaderMap) {
        headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, self.epoch.to_string());
        headers.insert(FENCE_SUBJECT_HEADER, subjects::EPOCH);
    }

    /// Returns the message's position.
    async fn store(&self, (subject, headers, payload): Message) -> anyhow::Result<u64> {
        let answer = self.nats.client.request_with_headers(subject, headers, payload.into()).await?;
        match serde_json::from_slice::<Response<PublishAck>>(&answer.payload)? {
            Response::Ok(ack) => Ok(ack.sequence),
            Response::Err { error } => bail!(error),
        }
    }

    /// Fails if this operator's epoch is over, and returns false if NATS does not say.
    async fn check_epoch(&self) -> anyhow::Result<bool> {
        if !self.nats.is_connected() {
            return Ok(false);
        }
        let asked_at = Instant::now();
        match self.history.0.get_last_raw_message_by_subject(subjects::EPOCH).await {
            Ok(record) if record.sequence == self.epoch => *self.confirmed_at() = asked_at,
            Ok(_) => bail!(DEPOSED),
            Err(error) => match error.kind() {
                LastRawMessageErrorKind::NoMessageFound => bail!(DEPOSED),
                LastRawMessageErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                    bail!(DEPOSED)
                }
                _ => return Ok(false),
            },
        }
        Ok(true)
    }

    /// An operator with nothing to write must notice too, or it would go on answering agents.
    pub async fn watch_epoch(&self) -> anyhow::Error {
        let mut reconnects = self.nats.reconnects.clone();
        loop {
            let _ = timeout(EPOCH_CHECK_INTERVAL, reconnects.changed()).await;
            if let Err(error) = self.check_epoch().await {
                return error;
            }
        }
    }

    fn confirmed_at(&self) -> MutexGuard<'_, Instant> {
        crate::lock(&self.confirmed_at)
    }
}
