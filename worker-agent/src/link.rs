//! The agent's connection to NATS. Nothing here gives up: an outage only delays.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::Context;
use async_nats::{
    Auth, AuthError, ConnectOptions, Event, Message,
    jetstream::{self, consumer::PullConsumer},
};
use futures::StreamExt;
use limpet_protocol::{
    AgentConfig, Emit, HeartbeatReply, Order, Receipt, Report, SaveCheckpoint, Telemetry, WorkerId, encode,
    parts::{self, Assembly},
    subjects::{self, Request, TASK_STREAM},
};
use tokio::{
    sync::watch,
    time::{error::Elapsed, sleep, timeout},
};

use crate::{
    agent::Agent,
    uplink::{REQUEST_TIMEOUT, Uplink},
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// Short, because a pull that is lost with its connection delays orders for this long.
const PULL_EXPIRY: Duration = Duration::from_secs(2);
const PULL_SIZE: usize = 256;
/// Just above the largest message. Answers to heartbeats wait behind a pull, and NATS drops a client that has 64 MiB
/// waiting for it.
const PULL_BYTES: usize = 1 << 20;
/// Far more than the answers that arrive during one pull.
const MIN_PROGRESS_BYTES: u64 = 64 << 10;
/// Well inside the time after which the engine gives a silent worker's steps to another.
const LEASE: Duration = Duration::from_secs(5);

pub struct Link {
    client: async_nats::Client,
    worker: WorkerId,
    api_prefix: String,
    uplink: Uplink,
    /// When the latest heartbeat that the engine accepted was sent.
    accepted_at: watch::Sender<Option<Instant>>,
}

impl Link {
    pub async fn connect(config: &AgentConfig) -> anyhow::Result<Self> {
        let token_file = config.nats.token_file.clone();
        let read_token = move |_| {
            let auth = std::fs::read_to_string(&token_file).map(|token| {
                let mut auth = Auth::new();
                auth.token = Some(token.trim().into());
                auth
            });
            std::future::ready(auth.map_err(AuthError::new))
        };
        let mut options = ConnectOptions::with_auth_callback(read_token)
            .custom_inbox_prefix(subjects::inbox(&config.worker_id))
            .event_callback(async |event| {
                if matches!(event, Event::ServerError(_) | Event::ClientError(_)) {
                    tracing::warn!("NATS: {event}");
                }
            })
            .name(&config.worker_name)
            .retry_on_initial_connect()
            .reconnect_delay_callback(|attempts| if attempts > 1 { RETRY_DELAY * 2 } else { Duration::ZERO })
            .connection_timeout(REQUEST_TIMEOUT)
            .ping_interval(Duration::from_secs(1))
            .request_timeout(Some(REQUEST_TIMEOUT));
        if let Some(ca) = &config.nats.ca {
            let path = config.scratch.join("ca.crt");
            std::fs::write(&path, ca)?;
            options = options.require_tls(true).add_root_certificates(path);
        }
        let client = options.connect(&config.nats.servers).await.context("the NATS address is not valid")?;
        Ok(Self {
            uplink: Uplink::new(client.clone(), config.worker_id.clone()),
            client,
            worker: config.worker_id.clone(),
            api_prefix: config.nats.api_prefix.clone(),
            accepted_at: watch::Sender::new(None),
        })
    }

    pub async fn take_orders(&self, obey: impl Fn(Order)) {
        let jetstream = jetstream::with_prefix(self.client.clone(), &self.api_prefix);
        let mut assembly = Assembly::default();
        loop {
            let consumer =
                timeout(REQUEST_TIMEOUT, jetstream.get_consumer_from_stream(self.worker.to_string(), TASK_STREAM));
            if let Ok(Ok(consumer)) = consumer.await {
                while self.pull(&consumer, &mut assembly, &obey).await.is_ok() {}
            }
            sleep(RETRY_DELAY).await;
        }
    }

    async fn pull(
        &self,
        consumer: &PullConsumer,
        assembly: &mut Assembly,
        obey: &impl Fn(Order),
    ) -> Result<(), async_nats::Error> {
        self.wait_for_lease().await;
        let pull = consumer.batch().max_messages(PULL_SIZE).max_bytes(PULL_BYTES).expires(PULL_EXPIRY);
        let mut arrivals = pull.messages().await?.ready_chunks(PULL_SIZE);
        let mut has_delivered = false;
        while let Some(arrived) = self.while_receiving(arrivals.next()).await? {
            for message in arrived.iter().flatten() {
                // A redelivery may come too late to be known for a repeat. If it was none, a heartbeat repairs it.
                if message.info()?.delivered == 1 {
                    self.wait_for_lease().await;
                    read_order(message, assembly).into_iter().for_each(obey);
                }
            }
            // The steps reach their handler first, and NATS works on the acknowledgements meanwhile.
            tokio::task::yield_now().await;
            for message in arrived {
                match message {
                    Ok(message) => message.ack().await?,
                    // The client takes the end of a pull that has reached its bytes for an error.
                    Err(_) if has_delivered => return Ok(()),
                    Err(error) => return Err(error),
                }
                has_delivered = true;
            }
        }
        Ok(())
    }

    /// Waits for a pull's next message, beyond the pull's expiry as long as a large one is coming in.
    async fn while_receiving<T>(&self, arrival: impl Future<Output = T>) -> Result<T, Elapsed> {
        let received = || self.client.statistics().in_bytes.load(Ordering::Relaxed);
        let mut arrival = pin!(arrival);
        loop {
            let before = received();
            match timeout(PULL_EXPIRY + RETRY_DELAY, &mut arrival).await {
                Err(_) if received() > before + MIN_PROGRESS_BYTES => {}
                result => return result,
            }
        }
    }

    /// An agent that has been cut off must first hear which of the tasks in its queue have gone elsewhere.
    async fn wait_for_lease(&self) {
        let mut accepted_at = self.accepted_at.subscribe();
        // The sender lives in `self`, so the wait cannot fail.
        let _ = accepted_at.wait_for(|at| at.is_some_and(|at| at.elapsed() < LEASE)).await;
    }

    pub async fn send_heartbeats(agent: Arc<Agent>) {
        let link = &agent.link;
        let mut handler = agent.handler.subscribe();
        for beat in 0.. {
            let sent_at = Instant::now();
            handler.mark_unchanged();
            let heartbeat = agent.heartbeat(beat);
            let answer = link.uplink.ask(Request::Heartbeat, &encode(&heartbeat)).await;
            let reply: HeartbeatReply =
                answer.and_then(|answer| serde_json::from_slice(&answer).ok()).unwrap_or_default();
            let orders = reply.stop.into_iter().map(Order::Stop).chain(reply.release.into_iter().map(Order::Release));
            orders.for_each(|order| agent.obey(order));
            if reply.restart_handler {
                agent.restart_handler(heartbeat.incarnation);
            }
            if reply.accepted {
                link.accepted_at.send_replace(Some(sent_at));
            }
            let pause = if reply.accepted { HEARTBEAT_INTERVAL } else { RETRY_DELAY };
            let _ = timeout(pause, handler.changed()).await;
        }
    }

    /// Returns once the engine has recorded it.
    pub async fn report(&self, report: &Report) {
        self.insist(Request::Report, &encode(report)).await;
    }

    pub async fn save(&self, checkpoint: &SaveCheckpoint) {
        self.insist(Request::Checkpoint, &encode(checkpoint)).await;
    }

    /// Lines that NATS has no room for are dropped: they must not hold up the step.
    pub async fn keep(&self, telemetry: &Telemetry) {
        self.insist(Request::Telemetry, &encode(telemetry)).await;
    }

    /// Returns once the event is stored, or with the reason why it never will be.
    pub async fn emit(&self, event: &Emit) -> Result<(), String> {
        loop {
            match self.insist(Request::Emit, &encode(event)).await {
                Receipt { refused: Some(cause), .. } => return Err(cause),
                Receipt { error: Some(_), .. } => sleep(RETRY_DELAY).await,
                _ => return Ok(()),
            }
        }
    }

    async fn insist(&self, request: Request, payload: &[u8]) -> Receipt {
        loop {
            if let Some(receipt) =
                self.uplink.ask(request, payload).await.and_then(|answer| serde_json::from_slice(&answer).ok())
            {
                return receipt;
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

/// Absent until the last part of a large one is here.
fn read_order(message: &Message, assembly: &mut Assembly) -> Option<Order> {
    let order = match message.headers.as_ref().and_then(|headers| headers.get(parts::HEADER)) {
        Some(header) => serde_json::from_slice(&assembly.add(header.as_str(), &message.payload)?),
        None => serde_json::from_slice(&message.payload),
    };
    order.inspect_err(|error| tracing::error!(%error, "cannot read an order")).ok()
}
