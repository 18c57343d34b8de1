//! One HTTP request to the store or to a bucket, with no retry.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use http::{Method, StatusCode, header::CONTENT_LENGTH};
use limpet_protocol::store::{GRANT_HEADER, StoreAccess};
use rustls::crypto::CryptoProvider;
use ureq::{
    Agent, Proxy, SendBody,
    tls::{Certificate, PemItem, RootCerts, TlsConfig},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection may be silent. A node that loses its power closes none.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_IDLE_CONNECTIONS: usize = 8;

pub struct Call<'a> {
    pub method: Method,
    /// The path and the query.
    pub path: &'a str,
    /// The body, and its length.
    pub body: Option<(&'a mut dyn Read, u64)>,
}

pub struct Reply {
    pub status: StatusCode,
    pub body: Box<dyn Read>,
}

/// A way to reach the store, with the right to use it.
pub trait Connection: Send + Sync {
    fn call(&self, call: Call<'_>) -> io::Result<Reply>;

    /// Returns whether bytes may go straight to and from the store's bucket, if it has one.
    fn reaches_bucket(&self) -> bool;
}

/// A connection from within the cluster, or on one machine.
pub struct HttpConnection {
    agent: Agent,
    url: String,
    headers: BTreeMap<String, String>,
}

impl HttpConnection {
    pub fn new(access: StoreAccess) -> Self {
        // The store is never behind the proxy that a worker's environment may name for the internet.
        let agent = agent(certificates(access.ca.as_deref()), None);
        Self { agent, url: access.url, headers: [(GRANT_HEADER.into(), access.grant)].into() }
    }
}

impl Connection for HttpConnection {
    fn call(&self, call: Call<'_>) -> io::Result<Reply> {
        send(&self.agent, call.method, &format!("{}{}", self.url, call.path), &self.headers, call.body)
    }

    fn reaches_bucket(&self) -> bool {
        true
    }
}

/// Returns the cryptography for all TLS connections.
#[expect(deprecated, reason = "kube and async-nats are built with this provider, and a second would double the code")]
pub fn tls_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Returns an HTTP client for a bucket. It trusts `ca`, the system's roots and the public ones, which an image may lack.
pub(crate) fn bucket_agent(ca: Option<&str>) -> Agent {
    let mut roots = certificates(ca);
    roots.extend(webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|root| Certificate::from_der(root)));
    let of_system = rustls_native_certs::load_native_certs().certs;
    roots.extend(of_system.iter().map(|root| Certificate::from_der(root).to_owned()));
    agent(roots, Proxy::try_from_env())
}

fn certificates(pem: Option<&str>) -> Vec<Certificate<'static>> {
    let items = ureq::tls::parse_pem(pem.unwrap_or_default().as_bytes()).map_while(Result::ok);
    items
        .filter_map(|item| if let PemItem::Certificate(certificate) = item { Some(certificate) } else { None })
        .collect()
}

fn agent(roots: Vec<Certificate<'static>>, proxy: Option<Proxy>) -> Agent {
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(tls_provider())
        .root_certs(RootCerts::Specific(Arc::new(roots)));
    Agent::config_builder()
        .tls_config(tls.build())
        .proxy(proxy)
        .http_status_as_error(false)
        .max_redirects(0)
        .timeout_connect(Some(CONNECT_TIMEOUT))
        .timeout_per_read(Some(IDLE_TIMEOUT))
        .timeout_per_write(Some(IDLE_TIMEOUT))
        .max_idle_connections_per_host(MAX_IDLE_CONNECTIONS)
        .build()
        .new_agent()
}

pub(crate) fn send(
    agent: &Agent,
    method: Method,
    url: &str,
    headers: &BTreeMap<String, String>,
    body: Option<(&mut dyn Read, u64)>,
) -> io::Result<Reply> {
    let mut request = http::Request::builder().method(method).uri(url);
    for (name, value) in headers {
        request = request.header(name, value);
    }
    let response = match body {
        Some((mut reader, length)) => {
            let request = request.header(CONTENT_LENGTH, length).body(SendBody::from_reader(&mut reader));
            agent.run(request.map_err(io::Error::other)?)
        }
        None => agent.run(request.body(()).map_err(io::Error::other)?),
    };
    let response = response.map_err(ureq::Error::into_io)?;
    Ok(Reply { status: response.status(), body: Box::new(response.into_body().into_reader()) })
}
