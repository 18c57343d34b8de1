//! Reads the messages of a subject in order, up to the last one that the stream's leader has.
//!
//! Only that leader knows where a subject ends: a consumer may be placed on a server that is still catching up.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use async_nats::jetstream::{
    consumer::{AckPolicy, DeliverPolicy, pull},
    message::StreamMessage,
    stream::{LastRawMessageErrorKind, Stream},
};
use futures::StreamExt;
use tokio::time::timeout;

/// How many messages are fetched one by one before a consumer is created. Most subjects have few messages, and a
/// lookup is far cheaper than a consumer.
const MAX_LOOKUPS: usize = 16;
/// The size of one pull. It is just above the largest message, since NATS disconnects a client with 64 MiB pending.
const PULL_BYTES: usize = 1280 << 10;
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(5);

/// A cursor over the stored messages that match a subject filter.
///
/// After an error or a cancelled call, it resumes after the last message that it returned.
pub struct Reader {
    stream: Stream,
    filter: String,
    /// The sequence of the last message that was returned.
    position: u64,
    /// The sequence of the last message to read, once the stream's leader has reported it.
    end: Option<u64>,
    lookups_left: usize,
    consumer: Option<Consumer>,
}

impl Reader {
    /// Creates a reader that starts after the sequence `after`.
    pub fn new(stream: &Stream, filter: &str, after: u64) -> Self {
        Self {
            stream: stream.clone(),
            filter: filter.into(),
            position: after,
            end: None,
            lookups_left: MAX_LOOKUPS,
            consumer: None,
        }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    fn is_at_end(&self) -> bool {
        self.end.is_some_and(|end| self.position >= end)
    }

    /// Returns the next message, or `None` at the end.
    pub async fn next(&mut self) -> anyhow::Result<Option<StreamMessage>> {
        let result = self.try_next().await;
        if result.is_err() {
            // Lookups go to the leader, so they make progress even if every consumer is placed on a lagging server.
            self.consumer = None;
            self.lookups_left = MAX_LOOKUPS;
            // The last message may have been purged.
            self.end = None;
        }
        result
    }

    async fn try_next(&mut self) -> anyhow::Result<Option<StreamMessage>> {
        if self.end.is_none() {
            let last = last_message(&self.stream, &self.filter).await?;
            self.end = Some(last.map_or(0, |message| message.sequence));
        }
        if self.is_at_end() {
            return Ok(None);
        }
        let message =
            if self.lookups_left > 0 { self.next_by_lookup().await? } else { self.next_by_consumer().await? };
        self.position = message.sequence;
        Ok(Some(message))
    }

    async fn next_by_lookup(&mut self) -> anyhow::Result<StreamMessage> {
        let message = self.stream.get_first_raw_message_by_subject(&self.filter, self.position + 1).await?;
        self.lookups_left -= 1;
        Ok(message)
    }

    async fn next_by_consumer(&mut self) -> anyhow::Result<StreamMessage> {
        let consumer = match &mut self.consumer {
            Some(consumer) => consumer,
            none => none.insert(Consumer::open(&self.stream, &self.filter, self.position).await?),
        };
        timeout(MESSAGE_TIMEOUT, consumer.next()).await.context("NATS is not responding")?
    }
}

/// Returns the last message that matches `filter`, according to the stream's leader.
pub async fn last_message(stream: &Stream, filter: &str) -> anyhow::Result<Option<StreamMessage>> {
    match stream.get_last_raw_message_by_subject(filter).await {
        Ok(message) => Ok(Some(message)),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
            // A server that is shutting down also reports that there is no message, but then fails this request.
            stream.get_info().await?;
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

/// An ephemeral consumer that follows a subject indefinitely. A message lost in transit is an error, never a gap.
pub struct Consumer {
    stream: Stream,
    name: String,
    messages: pull::Stream,
    /// Messages up to this stream sequence are skipped.
    after: u64,
    /// The number of deliveries so far, which must equal the consumer sequence of the latest.
    received: u64,
}

impl Consumer {
    /// Creates a consumer that starts after the sequence `after`.
    pub async fn open(stream: &Stream, filter: &str, after: u64) -> anyhow::Result<Self> {
        let config = pull::Config {
            filter_subject: filter.into(),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after.saturating_add(1) },
            ack_policy: AckPolicy::None,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: Duration::from_secs(30),
            ..Default::default()
        };
        let consumer = stream.create_consumer(config).await?;
        let name = consumer.cached_info().name.clone();
        let pulls = consumer.stream().max_messages_per_batch(4096).max_bytes_per_batch(PULL_BYTES);
        let messages = pulls.expires(MESSAGE_TIMEOUT * 2).heartbeat(Duration::from_secs(2)).messages().await?;
        Ok(Self { stream: stream.clone(), name, messages, after, received: 0 })
    }

    pub async fn next(&mut self) -> anyhow::Result<StreamMessage> {
        loop {
            let delivery = self.messages.next().await.context("the stream ended")??;
            let info = delivery.info().map_err(|error| anyhow!(error))?;
            self.received += 1;
            ensure!(info.consumer_sequence == self.received, "a message was lost in transit");
            // A server that had not yet reached the start sequence may have started the consumer earlier.
            if info.stream_sequence <= self.after {
                continue;
            }
            return Ok(StreamMessage {
                sequence: info.stream_sequence,
                time: info.published,
                subject: delivery.message.subject,
                headers: delivery.message.headers.unwrap_or_default(),
                payload: delivery.message.payload,
            });
        }
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        let stream = self.stream.clone();
        let name = std::mem::take(&mut self.name);
        // If this fails, the server removes the inactive consumer after 30 s.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { stream.delete_consumer(&name).await });
        }
    }
}
