//! The agent's client for the operator, over NATS.
//!
//! Every operation is retried without limit, so an outage of NATS or of the operator only causes a delay.

use std::{
    mem::take,
    pin::pin,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use anyhow::Context;
use async_nats::{
    Auth, AuthError, ConnectOptions, Event, Message,
    jetstream::{self, consumer::PullConsumer},
};
use futures::StreamExt;
use limpet_protocol::{
    AgentConfig, Emit, Heartbeat, HeartbeatReply, Order, Receipt, Report, SaveCheckpoint, Telemetry, Token,
    TransferStage, TransferUpdate, WorkerId, encode,
    parts::{self, Assembly},
    store::StoreAccess,
    subjects::{self, Request, TASK_STREAM},
};
use tokio::{
    sync::{Mutex, mpsc, watch},
    time::{error::Elapsed, sleep, timeout},
};

use crate::requester::{REQUEST_TIMEOUT, Requester};

pub const RETRY_DELAY: Duration = Duration::from_millis(250);
/// How long a pull waits for orders. It is short, because a pull that is lost with its connection delays orders for
/// this long.
const PULL_EXPIRY: Duration = Duration::from_secs(2);
const MAX_PULL_MESSAGES: usize = 256;
/// The size limit of a pull, just above the largest message. It is low because replies to heartbeats wait behind a
/// pull, and NATS drops a client that has 64 MiB waiting for it.
const MAX_PULL_BYTES: usize = 1 << 20;
/// How many received bytes show that a large order is arriving. The replies that arrive during one pull are far fewer.
const MIN_PROGRESS_BYTES: u64 = 64 << 10;
/// How long after an accepted heartbeat the agent may take orders. It is well below the heartbeat timeout, after which
/// the engine gives an unresponsive worker's steps to another worker.
const LEASE: Duration = Duration::from_secs(5);

/// The operator's reason for rejecting an event permanently.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct EventRejected(String);

/// Why the agent does not know how to reach the artifact store.
#[derive(Debug, thiserror::Error)]
pub enum NoStoreAccess {
    #[error("the operator has not said where it is")]
    NoAnswer,
    #[error("the operator was started without one")]
    NoStore,
}

/// Receives orders from the operator, and sends it heartbeats, reports, checkpoints, logs and events.
pub struct OperatorClient {
    client: async_nats::Client,
    worker: WorkerId,
    api_prefix: String,
    requester: Requester,
    /// When the latest heartbeat that the engine accepted was sent.
    accepted_at: watch::Sender<Option<Instant>>,
    /// The orders that have come with receipts.
    replied_orders: (mpsc::UnboundedSender<Order>, Mutex<mpsc::UnboundedReceiver<Order>>),
}

impl OperatorClient {
    /// Creates the client. It connects in the background, and reads the token file again for each connection.
    pub async fn connect(config: &AgentConfig) -> anyhow::Result<Self> {
        let token_file = config.nats.token_file.clone();
        let read_token = move |_| {
            let auth = match std::fs::read_to_string(&token_file) {
                Ok(token) => {
                    let mut auth = Auth::new();
                    auth.token = Some(token.trim().into());
                    Ok(auth)
                }
                Err(error) => Err(AuthError::new(error)),
            };
            std::future::ready(auth)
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
        let (sender, receiver) = mpsc::unbounded_channel();
        Ok(Self {
            requester: Requester::new(client.clone(), config.worker_id.clone()),
            client,
            worker: config.worker_id.clone(),
            api_prefix: config.nats.api_prefix.clone(),
            accepted_at: watch::Sender::new(None),
            replied_orders: (sender, Mutex::new(receiver)),
        })
    }

    /// Passes each order to `on_order`, whether it comes through the worker's queue or with a receipt. It never returns.
    pub async fn receive_orders(&self, on_order: impl Fn(Order)) {
        let from_receipts = async {
            let mut orders = self.replied_orders.1.lock().await;
            while let Some(order) = orders.recv().await {
                on_order(order);
            }
        };
        tokio::join!(from_receipts, self.pull_orders(&on_order));
    }

    /// Pulls orders from the worker's JetStream consumer. It never returns.
    async fn pull_orders(&self, on_order: impl Fn(Order)) {
        let jetstream = jetstream::with_prefix(self.client.clone(), &self.api_prefix);
        let mut assembly = Assembly::default();
        loop {
            let consumer =
                timeout(REQUEST_TIMEOUT, jetstream.get_consumer_from_stream(self.worker.to_string(), TASK_STREAM));
            if let Ok(Ok(consumer)) = consumer.await {
                loop {
                    let pulled = self.pull_batch(&consumer, &mut assembly, &on_order).await;
                    if pulled.is_err() {
                        break;
                    }
                }
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Makes one pull request, and handles and acknowledges the orders that it delivers.
    async fn pull_batch(
        &self,
        consumer: &PullConsumer,
        assembly: &mut Assembly,
        on_order: &impl Fn(Order),
    ) -> Result<(), async_nats::Error> {
        self.wait_for_lease().await;
        let pull = consumer.batch().max_messages(MAX_PULL_MESSAGES).max_bytes(MAX_PULL_BYTES).expires(PULL_EXPIRY);
        let mut arrivals = pull.messages().await?.ready_chunks(MAX_PULL_MESSAGES);
        let mut has_delivered = false;
        while let Some(arrived) = self.wait_for_delivery(arrivals.next()).await? {
            for message in arrived.iter().flatten() {
                // Redeliveries are skipped, because one may come too late to be recognized as a duplicate. If the
                // first delivery was lost, the next heartbeat lets the operator repair that.
                if message.info()?.delivered == 1 {
                    self.wait_for_lease().await;
                    if let Some(order) = parse_order(message, assembly) {
                        on_order(order);
                    }
                }
            }
            // Yielding lets the steps reach their handler first. NATS processes the acknowledgements while they run.
            tokio::task::yield_now().await;
            for message in arrived {
                match message {
                    Ok(message) => message.ack().await?,
                    // The NATS client reports an error when a pull ends because it has reached its size limit.
                    Err(_) if has_delivered => return Ok(()),
                    Err(error) => return Err(error),
                }
                has_delivered = true;
            }
        }
        Ok(())
    }

    /// Waits for a pull's next message. The wait goes on past the pull's expiry while a large message is arriving.
    async fn wait_for_delivery<T>(&self, arrival: impl Future<Output = T>) -> Result<T, Elapsed> {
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

    /// Waits until the engine has accepted a heartbeat within the last [`LEASE`].
    ///
    /// An agent that has been disconnected must first learn which attempts in its queue have moved to other workers.
    async fn wait_for_lease(&self) {
        let mut accepted_at = self.accepted_at.subscribe();
        // The sender lives in `self`, so the wait cannot fail.
        let _ = accepted_at.wait_for(has_lease).await;
    }

    /// Lets the agent take orders again, because the engine has accepted the heartbeat that was sent at `sent_at`.
    pub fn renew_lease(&self, sent_at: Instant) {
        self.accepted_at.send_replace(Some(sent_at));
    }

    /// Sends one heartbeat. If no reply comes, it counts as not accepted.
    pub async fn send_heartbeat(&self, heartbeat: &Heartbeat) -> HeartbeatReply {
        let response = self.requester.request_once(Request::Heartbeat, &encode(heartbeat)).await;
        response.and_then(|response| serde_json::from_slice(&response).ok()).unwrap_or_default()
    }

    /// Sends a report, and waits until the engine has recorded it or asks for its values to be stored.
    pub async fn send_report(&self, report: &Report) -> Receipt {
        self.take_orders(self.request_with_retry(Request::Report, &encode(report)).await)
    }

    /// The same for an encoded list of reports.
    pub async fn send_reports(&self, reports: &[u8]) -> Receipt {
        self.take_orders(self.request_with_retry(Request::Reports, reports).await)
    }

    /// Passes on the orders that came with a receipt. Without a lease they are dropped, and the engine sends them again.
    fn take_orders(&self, mut receipt: Receipt) -> Receipt {
        if has_lease(&self.accepted_at.borrow()) {
            for order in take(&mut receipt.orders) {
                // The receiver lives in `self`.
                let _ = self.replied_orders.0.send(order);
            }
        }
        receipt
    }

    /// Says how far an attempt's transfers have come, and waits until the engine has recorded that.
    pub async fn send_transfer(&self, token: &Token, stage: TransferStage) {
        self.request_with_retry(Request::Transfer, &encode(&TransferUpdate { token: token.clone(), stage })).await;
    }

    /// Asks once where the artifact store is, and for the right to use it.
    pub async fn request_store_access(&self) -> Result<StoreAccess, NoStoreAccess> {
        let response = self.requester.request_once(Request::Store, &[]).await;
        let access = response.and_then(|response| serde_json::from_slice::<Option<StoreAccess>>(&response).ok());
        access.ok_or(NoStoreAccess::NoAnswer)?.ok_or(NoStoreAccess::NoStore)
    }

    /// Sends a checkpoint, and waits for the operator's receipt.
    pub async fn save_checkpoint(&self, checkpoint: &SaveCheckpoint) {
        self.request_with_retry(Request::Checkpoint, &encode(checkpoint)).await;
    }

    /// Sends a batch of log lines. If NATS has no room for them they are dropped, because they must not block the step.
    pub async fn send_telemetry(&self, telemetry: &Telemetry) {
        self.request_with_retry(Request::Telemetry, &encode(telemetry)).await;
    }

    /// Sends an event, and waits until it is stored. Fails if the operator rejects it permanently.
    pub async fn emit_event(&self, event: &Emit) -> Result<(), EventRejected> {
        loop {
            match self.request_with_retry(Request::Emit, &encode(event)).await {
                Receipt { refused: Some(cause), .. } => return Err(EventRejected(cause)),
                Receipt { error: Some(_), .. } => sleep(RETRY_DELAY).await,
                _ => return Ok(()),
            }
        }
    }

    /// Repeats a request until the operator replies with a receipt.
    async fn request_with_retry(&self, request: Request, payload: &[u8]) -> Receipt {
        loop {
            let response = self.requester.request_once(request, payload).await;
            if let Some(response) = response
                && let Ok(receipt) = serde_json::from_slice(&response)
            {
                return receipt;
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

fn has_lease(accepted_at: &Option<Instant>) -> bool {
    accepted_at.is_some_and(|at| at.elapsed() < LEASE)
}

/// Parses the order in a message. Returns `None` if it is malformed, or if more parts of a large order are to come.
fn parse_order(message: &Message, assembly: &mut Assembly) -> Option<Order> {
    let order = match message.headers.as_ref().and_then(|headers| headers.get(parts::HEADER)) {
        Some(header) => serde_json::from_slice(&assembly.add(header.as_str(), &message.payload)?),
        None => serde_json::from_slice(&message.payload),
    };
    match order {
        Ok(order) => Some(order),
        Err(error) => {
            tracing::error!(%error, "cannot parse an order from the operator");
            None
        }
    }
}
