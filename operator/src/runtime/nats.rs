//! The operator's connection to NATS.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use async_nats::{
    Client, ConnectOptions, Event, HeaderMap, Subject, jetstream,
    rustls::{
        ClientConfig, RootCertStore,
        pki_types::{CertificateDer, pem::PemObject},
    },
};
use limpet_protocol::parts;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

const PATIENCE: Duration = Duration::from_secs(30);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
pub const RETRY_DELAY: Duration = Duration::from_millis(250);
/// NATS' default, which the limits on inputs and outputs are made to fit.
const MIN_PAYLOAD_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct NatsOptions {
    pub servers: Vec<String>,
    pub login: Login,
    /// In PEM. With one, only TLS is spoken.
    pub ca: Option<String>,
    /// How many servers keep each new stream.
    pub replicas: usize,
    /// The room for step logs. The oldest leave first.
    pub log_bytes: i64,
}

#[derive(Clone)]
pub enum Login {
    Token(String),
    User { name: &'static str, password: String },
}

#[derive(Clone)]
pub struct Nats {
    pub client: Client,
    pub jetstream: jetstream::Context,
    /// Changes whenever the connection is made anew. The server may have lost things in between.
    pub reconnects: watch::Receiver<()>,
    pub options: Arc<NatsOptions>,
}

impl Nats {
    /// Tries for 30 s, since NATS may be starting too.
    pub async fn connect(options: &NatsOptions) -> anyhow::Result<Self> {
        let what = format!("connect to NATS at {}", options.servers.join(", "));
        patiently(&what, || Self::connect_once(options)).await
    }

    async fn connect_once(given: &NatsOptions) -> anyhow::Result<Self> {
        let (reconnected, reconnects) = watch::channel(());
        let mut options = ConnectOptions::new()
            .name("limpet-operator")
            .connection_timeout(Duration::from_secs(2))
            .request_timeout(Some(REQUEST_TIMEOUT))
            .ping_interval(Duration::from_secs(1))
            .reconnect_delay_callback(|attempts| if attempts > 1 { RETRY_DELAY } else { Duration::ZERO })
            .event_callback(move |event| {
                match event {
                    Event::Connected => reconnected.send_replace(()),
                    Event::Disconnected => tracing::warn!("lost the connection to NATS; running steps go on"),
                    other => tracing::debug!(%other, "NATS"),
                }
                std::future::ready(())
            });
        options = match given.login.clone() {
            Login::Token(token) => options.token(token),
            Login::User { name, password } => options.user_and_password(name.into(), password),
        };
        if let Some(ca) = &given.ca {
            options = options.require_tls(true).tls_client_config(trusting(ca)?);
        }
        let client = options.connect(&given.servers).await?;
        let max_payload = client.server_info().max_payload;
        ensure!(max_payload >= MIN_PAYLOAD_BYTES, "its max_payload is {max_payload}, and Limpet needs 1MB");
        ensure!(client.is_server_compatible(2, 12, 0), "Limpet needs nats-server 2.12 or later");
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REQUEST_TIMEOUT);
        Ok(Self { jetstream, client, reconnects, options: Arc::new(given.clone()) })
    }

    /// Sends a message of any size, whose loss is repaired by other means.
    pub async fn tell(&self, subject: Subject, payload: Vec<u8>) {
        // The client would hold it back until it has reconnected, and block once its buffer is full.
        if !self.is_connected() {
            return;
        }
        for (header, part) in parts::split(&payload) {
            let sent = self.client.publish_with_headers(subject.clone(), part_headers(header), part.to_vec().into());
            if let Err(error) = sent.await {
                tracing::debug!(%error, "cannot send a message");
            }
        }
    }

    /// Stores a message once for each `id`, and passes JetStream's answer on to `reply`. Nothing here waits for it.
    pub async fn store(&self, subject: String, id: String, payload: Vec<u8>, reply: Option<Subject>) {
        if !self.is_connected() {
            return;
        }
        let mut headers = HeaderMap::new();
        headers.insert(async_nats::header::NATS_MESSAGE_ID, id);
        let Some(reply) = reply else {
            let sent = self.client.publish_with_headers(subject, headers, payload.into()).await;
            return sent.unwrap_or_else(|error| tracing::debug!(%error, "cannot store a message"));
        };
        // JetStream cannot answer the sender itself: NATS refuses to pass on a reply subject from another account.
        let nats = self.clone();
        tokio::spawn(async move {
            match nats.client.request_with_headers(subject, headers, payload.into()).await {
                Ok(answer) => nats.tell(reply, answer.payload.into()).await,
                Err(error) => tracing::debug!(%error, "cannot store a message"),
            }
        });
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// Creates the stream or brings it up to date. What an administrator may have tuned is left as it is.
    pub async fn ensure_stream(&self, wanted: jetstream::stream::Config) -> anyhow::Result<jetstream::stream::Stream> {
        let wanted = jetstream::stream::Config { num_replicas: self.options.replicas, ..wanted };
        let failed = || format!("cannot create the stream {}", wanted.name);
        let stream = self.jetstream.get_or_create_stream(wanted.clone()).await.with_context(failed)?;
        let found = &stream.cached_info().config;
        let updated = jetstream::stream::Config {
            subjects: wanted.subjects.clone(),
            allow_atomic_publish: wanted.allow_atomic_publish,
            max_bytes: if wanted.max_bytes > 0 { wanted.max_bytes } else { found.max_bytes },
            ..found.clone()
        };
        ensure!(found.retention == wanted.retention, "the stream {} has another retention policy", wanted.name);
        if updated != *found {
            self.jetstream.update_stream(updated).await.with_context(failed)?;
        }
        Ok(stream)
    }
}

pub fn part_headers(part: Option<String>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    part.into_iter().for_each(|part| headers.insert(parts::HEADER, part));
    headers
}

/// A time limit on lack of progress, which outlasts an election.
pub struct Patience<'a> {
    /// Completes "cannot …".
    what: &'a str,
    deadline: Instant,
}

impl<'a> Patience<'a> {
    pub fn new(what: &'a str) -> Self {
        Self { what, deadline: Instant::now() + PATIENCE }
    }

    /// Call this when the work has got on.
    pub fn renew(&mut self) {
        self.deadline = Instant::now() + PATIENCE;
    }

    /// Returns when it is time to try again, or with the error if the limit has passed.
    pub async fn wait_after(&self, error: anyhow::Error) -> anyhow::Result<()> {
        if Instant::now() + RETRY_DELAY >= self.deadline {
            return Err(error.context(format!("cannot {} within {PATIENCE:?}", self.what)));
        }
        tracing::debug!("cannot {} yet: {error:#}", self.what);
        sleep(RETRY_DELAY).await;
        Ok(())
    }
}

/// Tries short work again and again for 30 s. `what` completes "cannot …".
pub async fn patiently<T, F>(what: &str, work: impl Fn() -> F) -> anyhow::Result<T>
where
    F: Future<Output = anyhow::Result<T>>,
{
    let patience = Patience::new(what);
    loop {
        match timeout(PATIENCE, work()).await {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(error)) => patience.wait_after(error).await?,
            Err(_) => patience.wait_after(anyhow!("the server does not answer")).await?,
        }
    }
}

fn trusting(ca: &str) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(ca.as_bytes()) {
        roots.add(certificate.context("the CA certificate of NATS is not PEM")?)?;
    }
    ensure!(!roots.is_empty(), "the CA certificate of NATS is not PEM");
    Ok(ClientConfig::builder_with_provider(crate::tls_provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
