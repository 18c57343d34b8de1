//! The operator's connection to NATS.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use async_nats::{
    Client, ConnectOptions, Event, HeaderMap, Subject, jetstream,
    rustls::{
        ClientConfig, RootCertStore,
        pki_types::{CertificateDer, pem::PemObject},
    },
};
use limpet_protocol::parts;
use tokio::sync::watch;

use crate::retry::{RETRY_DELAY, retry_with_deadline};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// The smallest `max_payload` that a server may have. It is NATS' default, which the limits on inputs and outputs fit.
const MIN_PAYLOAD_BYTES: usize = 1 << 20;

/// How to connect to NATS, and how to size its streams.
#[derive(Clone)]
pub struct NatsOptions {
    pub servers: Vec<String>,
    pub login: Login,
    /// The CA certificate in PEM. If it is set, TLS is required.
    pub ca: Option<String>,
    /// The number of servers that store each new stream.
    pub replicas: usize,
    /// The size limit for step logs. The oldest are discarded first.
    pub log_bytes: i64,
}

impl NatsOptions {
    /// Returns the options for one server on this machine, which takes a token and has no TLS.
    pub fn single_server(url: String, token: String, log_bytes: i64) -> Self {
        Self { servers: vec![url], login: Login::Token(token), ca: None, replicas: 1, log_bytes }
    }
}

/// The credentials with which the operator authenticates to NATS.
#[derive(Clone)]
pub enum Login {
    Token(String),
    User { name: &'static str, password: String },
}

/// A connection to NATS, which reconnects by itself.
#[derive(Clone)]
pub struct Nats {
    pub client: Client,
    pub jetstream: jetstream::Context,
    /// Changes whenever the connection is established again. The server may have lost state in between.
    pub reconnects: watch::Receiver<()>,
    pub options: Arc<NatsOptions>,
}

impl Nats {
    /// Connects to NATS. Retries for 30 s, since NATS may be starting too.
    pub async fn connect(options: &NatsOptions) -> anyhow::Result<Self> {
        let what = format!("connect to NATS at {}", options.servers.join(", "));
        retry_with_deadline(&what, || Self::connect_once(options)).await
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
                    Event::Disconnected => tracing::warn!("lost the connection to NATS; running steps continue"),
                    other => tracing::debug!(%other, "NATS"),
                }
                std::future::ready(())
            });
        options = match given.login.clone() {
            Login::Token(token) => options.token(token),
            Login::User { name, password } => options.user_and_password(name.into(), password),
        };
        if let Some(ca) = &given.ca {
            options = options.require_tls(true).tls_client_config(tls_config_for_ca(ca)?);
        }
        let client = options.connect(&given.servers).await?;
        let max_payload = client.server_info().max_payload;
        ensure!(max_payload >= MIN_PAYLOAD_BYTES, "its max_payload is {max_payload}, and Limpet needs 1MB");
        ensure!(client.is_server_compatible(2, 12, 0), "Limpet needs nats-server 2.12 or later");
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REQUEST_TIMEOUT);
        Ok(Self { jetstream, client, reconnects, options: Arc::new(given.clone()) })
    }

    /// Publishes a message of any size, with no guarantee of delivery. Its loss must be repaired by other means.
    pub async fn publish_best_effort(&self, subject: Subject, payload: Vec<u8>) {
        // The client would buffer the message until it has reconnected, and block once its buffer is full.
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

    /// Publishes a message to JetStream, which deduplicates it by `id`, and forwards the acknowledgement to `reply`.
    ///
    /// This does not wait for the acknowledgement.
    pub async fn publish_to_stream(&self, subject: String, id: String, payload: Vec<u8>, reply: Option<Subject>) {
        if !self.is_connected() {
            return;
        }
        let mut headers = HeaderMap::new();
        headers.insert(async_nats::header::NATS_MESSAGE_ID, id);
        let Some(reply) = reply else {
            if let Err(error) = self.client.publish_with_headers(subject, headers, payload.into()).await {
                tracing::debug!(%error, "cannot store a message");
            }
            return;
        };
        // JetStream cannot reply to the sender directly: NATS does not forward a reply subject from another account.
        let nats = self.clone();
        tokio::spawn(async move {
            match nats.client.request_with_headers(subject, headers, payload.into()).await {
                Ok(ack) => nats.publish_best_effort(reply, ack.payload.into()).await,
                Err(error) => tracing::debug!(%error, "cannot store a message"),
            }
        });
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// Creates the stream or brings it up to date. What an administrator may have tuned is left as it is.
    pub async fn ensure_stream(&self, desired: jetstream::stream::Config) -> anyhow::Result<jetstream::stream::Stream> {
        let desired = jetstream::stream::Config { num_replicas: self.options.replicas, ..desired };
        let describe_failure = || format!("cannot create the stream {}", desired.name);
        let stream = self.jetstream.get_or_create_stream(desired.clone()).await.with_context(describe_failure)?;
        let current = &stream.cached_info().config;
        let updated = jetstream::stream::Config {
            subjects: desired.subjects.clone(),
            allow_atomic_publish: desired.allow_atomic_publish,
            max_bytes: if desired.max_bytes > 0 { desired.max_bytes } else { current.max_bytes },
            ..current.clone()
        };
        ensure!(current.retention == desired.retention, "the stream {} has a different retention policy", desired.name);
        if updated != *current {
            self.jetstream.update_stream(updated).await.with_context(describe_failure)?;
        }
        Ok(stream)
    }
}

/// Returns the headers for one part of a split payload. They are empty for a payload that was not split.
pub fn part_headers(part: Option<String>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Some(part) = part {
        headers.insert(parts::HEADER, part);
    }
    headers
}

/// Returns a TLS configuration that trusts only the certificates in `ca`.
fn tls_config_for_ca(ca: &str) -> anyhow::Result<ClientConfig> {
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
