//! The stream of external events, which wait steps and Triggers consume.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_nats::jetstream::{
    message::{PublishMessage, StreamMessage},
    stream::{self, Stream},
};
use limpet_crds::Timestamp;
use limpet_engine::ExternalEvent;
use limpet_protocol::{InvalidEvent, check_event, encode, subjects};
use serde_json::Value;
use tokio::{sync::watch, time::sleep};

use crate::{
    nats::Nats,
    rate_limiter::RateLimiter,
    reader::{Consumer, Reader},
    retry::{RETRY_DELAY, RetryDeadline},
};

/// The rate limit on events, for each namespace.
const EVENTS_PER_SECOND: f64 = 500.0;
const EVENT_BURST: f64 = 2000.0;

/// Stores external events in JetStream, and delivers them to the runtime in order.
#[derive(Clone)]
pub struct EventLog {
    nats: Nats,
    pub(crate) stream: Stream,
    rate_limiter: Arc<Mutex<RateLimiter<String>>>,
    /// The sequence of the last event that was delivered to the runtime.
    delivered: watch::Sender<u64>,
}

/// Why an event was not stored.
#[derive(Debug, thiserror::Error)]
pub enum SendEventError {
    #[error(transparent)]
    Invalid(#[from] InvalidEvent),
    #[error("the namespace is over the limit of {EVENTS_PER_SECOND} events per second")]
    RateLimited,
    #[error("NATS cannot store the event: {0}")]
    Unavailable(String),
}

impl EventLog {
    /// Creates the stream, or brings it up to date.
    pub(crate) async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = stream::Config {
            name: subjects::EVENT_STREAM.into(),
            subjects: vec![subjects::ALL_EVENTS.into()],
            max_age: Duration::from_secs(7 * 86_400),
            max_bytes: 256 << 20,
            // A server may accept messages that are larger than a reader's pull, which would block that reader.
            max_message_size: 1 << 20,
            duplicate_window: Duration::from_secs(600),
            // The history refers to sequences in this stream, so a recreated stream must not reuse them.
            first_sequence: u64::try_from(crate::now().as_millis()).ok().map(|millis| millis * 1000),
            ..Default::default()
        };
        let rate_limiter = Arc::new(Mutex::new(RateLimiter::new(EVENTS_PER_SECOND, EVENT_BURST)));
        Ok(Self {
            nats: nats.clone(),
            stream: nats.ensure_stream(config).await?,
            rate_limiter,
            delivered: watch::Sender::new(0),
        })
    }

    /// Validates an event and counts it against its namespace's rate limit. Returns the subject to store it under.
    pub(crate) fn admit(&self, namespace: &str, name: &str, data: &Value) -> Result<String, SendEventError> {
        check_event(name, data)?;
        let is_within_limit = crate::lock(&self.rate_limiter).try_acquire(namespace, 1.0);
        if !is_within_limit {
            return Err(SendEventError::RateLimited);
        }
        Ok(subjects::event(namespace, name))
    }

    /// Stores an event. One whose `id` was used in the last ten minutes is a duplicate, and is dropped.
    pub async fn send(&self, namespace: &str, name: &str, data: &Value, id: &str) -> Result<(), SendEventError> {
        let subject = self.admit(namespace, name, data)?;
        if !self.nats.is_connected() {
            return Err(SendEventError::Unavailable("it is not connected".into()));
        }
        let message = PublishMessage::build().payload(encode(data).into()).message_id(id);
        let stored = async { self.nats.jetstream.send_publish(subject, message).await?.await };
        stored.await.map(drop).map_err(|error| SendEventError::Unavailable(error.to_string()))
    }

    /// Delivers the stored events after the sequence `after` to `sink`, and returns the task that delivers new ones.
    pub(crate) async fn follow<S: Fn(ExternalEvent)>(
        &self,
        after: u64,
        sink: S,
    ) -> anyhow::Result<impl Future<Output = ()> + use<S>> {
        self.delivered.send_replace(after);
        self.deliver_stored(after, &sink).await?;
        let log = self.clone();
        let mut reconnects = self.nats.reconnects.clone();
        Ok(async move {
            loop {
                reconnects.mark_unchanged();
                tokio::select! {
                    Err(error) = log.deliver_new(&sink) => tracing::debug!("cannot read the events: {error:#}"),
                    _ = reconnects.changed() => {}
                }
                sleep(RETRY_DELAY).await;
            }
        })
    }

    /// Delivers the events that are already stored, with retries.
    async fn deliver_stored(&self, after: u64, sink: &impl Fn(ExternalEvent)) -> anyhow::Result<()> {
        let mut reader = Reader::new(&self.stream, subjects::ALL_EVENTS, after);
        let mut deadline = RetryDeadline::new("read the events");
        loop {
            match reader.next().await {
                Ok(Some(event)) => {
                    self.deliver(&event, sink);
                    deadline.reset();
                }
                Ok(None) => return Ok(()),
                Err(error) => deadline.wait_to_retry(error).await?,
            }
        }
    }

    /// Delivers events as they arrive, until an error occurs.
    async fn deliver_new(&self, sink: &impl Fn(ExternalEvent)) -> anyhow::Result<std::convert::Infallible> {
        anyhow::ensure!(self.nats.is_connected(), "NATS is not connected");
        let position = *self.delivered.borrow();
        let mut consumer = Consumer::open(&self.stream, subjects::ALL_EVENTS, position).await?;
        loop {
            self.deliver(&consumer.next().await?, sink);
        }
    }

    /// Delivers one event, unless it is malformed, and advances the position either way.
    fn deliver(&self, event: &StreamMessage, sink: &impl Fn(ExternalEvent)) {
        if let Some((namespace, name)) = subjects::parse_event(&event.subject)
            && let Ok(data) = serde_json::from_slice(&event.payload)
        {
            let millis = (event.time.unix_timestamp_nanos() / 1_000_000).try_into().unwrap_or(0);
            sink(ExternalEvent {
                sequence: event.sequence,
                at: Timestamp::from_millis(millis),
                namespace: namespace.into(),
                name: name.into(),
                data,
            });
        }
        self.delivered.send_replace(event.sequence);
    }

    /// Waits until every event that is stored now has been delivered to the runtime.
    pub async fn wait_until_delivered(&self) -> anyhow::Result<()> {
        let state = self.stream.get_info().await?.state;
        self.delivered.subscribe().wait_for(|position| state.messages == 0 || *position >= state.last_sequence).await?;
        Ok(())
    }
}
