//! The stream of outside events, which waits and Triggers read.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_nats::jetstream::{
    message::{PublishMessage, StreamMessage},
    stream::{self, Stream},
};
use limpet_crds::Timestamp;
use limpet_engine::{Delivery, Input};
use limpet_protocol::{check_event, encode, subjects};
use serde_json::Value;
use tokio::{sync::watch, time::sleep};

use super::{
    Budget, Handle, Nats,
    nats::{Patience, RETRY_DELAY},
    reader::{Consumer, Reader},
};

/// For each namespace.
const EVENTS_PER_SECOND: f64 = 500.0;
const EVENT_BURST: f64 = 2000.0;

#[derive(Clone)]
pub struct EventLog {
    nats: Nats,
    stream: Stream,
    budget: Arc<Mutex<Budget<String>>>,
    /// The position of the last event that the runtime was given.
    delivered: watch::Sender<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum Unsent {
    #[error("{0}")]
    Invalid(String),
    #[error("the namespace is over the limit of {EVENTS_PER_SECOND} events a second")]
    TooMany,
    #[error("NATS cannot store the event: {0}")]
    Unavailable(String),
}

impl EventLog {
    pub(super) async fn open(nats: &Nats) -> anyhow::Result<Self> {
        let config = stream::Config {
            name: subjects::EVENT_STREAM.into(),
            subjects: vec![subjects::ALL_EVENTS.into()],
            max_age: Duration::from_secs(7 * 86_400),
            max_bytes: 256 << 20,
            // A server may let publishers send more than a reader asks for at once, which would stop that reader.
            max_message_size: 1 << 20,
            duplicate_window: Duration::from_secs(600),
            // History remembers positions here, so a stream that is made anew must not start over.
            first_sequence: u64::try_from(crate::now().as_millis()).ok().map(|millis| millis * 1000),
            ..Default::default()
        };
        let budget = Arc::new(Mutex::new(Budget::new(EVENTS_PER_SECOND, EVENT_BURST)));
        Ok(Self {
            nats: nats.clone(),
            stream: nats.ensure_stream(config).await?,
            budget,
            delivered: watch::Sender::new(0),
        })
    }

    /// The subject to store the event under, if it is within the limits.
    pub(super) fn admit(&self, namespace: &str, name: &str, data: &Value) -> Result<String, Unsent> {
        check_event(name, data).map_err(Unsent::Invalid)?;
        let is_affordable = crate::lock(&self.budget).spend(namespace, 1.0);
        is_affordable.then(|| subjects::event(namespace, name)).ok_or(Unsent::TooMany)
    }

    /// An event with an `id` that was used in the last ten minutes is a repeat, and is dropped.
    pub async fn send(&self, namespace: &str, name: &str, data: &Value, id: &str) -> Result<(), Unsent> {
        let subject = self.admit(namespace, name, data)?;
        if !self.nats.is_connected() {
            return Err(Unsent::Unavailable("it is not connected".into()));
        }
        let message = PublishMessage::build().payload(encode(data).into()).message_id(id);
        let stored = async { self.nats.jetstream.send_publish(subject, message).await?.await };
        stored.await.map(drop).map_err(|error| Unsent::Unavailable(error.to_string()))
    }

    /// Gives the runtime the stored events, and returns the task that goes on with new ones.
    pub(super) async fn follow(&self, after: u64, runtime: Handle) -> anyhow::Result<impl Future<Output = ()> + use<>> {
        self.delivered.send_replace(after);
        self.pass_on_stored(after, &runtime).await?;
        let (log, mut reconnects) = (self.clone(), self.nats.reconnects.clone());
        Ok(async move {
            loop {
                reconnects.mark_unchanged();
                tokio::select! {
                    Err(error) = log.pass_on_new(&runtime) => tracing::debug!("cannot read the events: {error:#}"),
                    _ = reconnects.changed() => {}
                }
                sleep(RETRY_DELAY).await;
            }
        })
    }

    async fn pass_on_stored(&self, after: u64, runtime: &Handle) -> anyhow::Result<()> {
        let mut reader = Reader::new(&self.stream, subjects::ALL_EVENTS, after);
        let mut patience = Patience::new("read the events");
        loop {
            match reader.next().await {
                Ok(Some(event)) => {
                    self.deliver(&event, runtime);
                    patience.renew();
                }
                Ok(None) => return Ok(()),
                Err(error) => patience.wait_after(error).await?,
            }
        }
    }

    async fn pass_on_new(&self, runtime: &Handle) -> anyhow::Result<std::convert::Infallible> {
        anyhow::ensure!(self.nats.is_connected(), "NATS is not connected");
        let position = *self.delivered.borrow();
        let mut consumer = Consumer::open(&self.stream, subjects::ALL_EVENTS, position).await?;
        loop {
            self.deliver(&consumer.next().await?, runtime);
        }
    }

    fn deliver(&self, event: &StreamMessage, runtime: &Handle) {
        if let Some((namespace, name)) = subjects::parse_event(&event.subject)
            && let Ok(data) = serde_json::from_slice(&event.payload)
        {
            let millis = (event.time.unix_timestamp_nanos() / 1_000_000).try_into().unwrap_or(0);
            runtime.send(Input::Event(Delivery {
                sequence: event.sequence,
                at: Timestamp::from_millis(millis),
                namespace: namespace.into(),
                name: name.into(),
                data,
            }));
        }
        self.delivered.send_replace(event.sequence);
    }

    /// Returns once the runtime has been given every event that is stored now.
    pub async fn wait_until_delivered(&self) -> anyhow::Result<()> {
        let state = self.stream.get_info().await?.state;
        self.delivered.subscribe().wait_for(|position| state.messages == 0 || *position >= state.last_sequence).await?;
        Ok(())
    }
}
