//! Accepts TLS connections, with a certificate that the kubelet replaces on the disk when it is renewed.

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
    server::TlsStream,
};

const RELOAD_INTERVAL: Duration = Duration::from_secs(10);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client may take no data. A node that loses its power would otherwise keep its namespace's buffers for a
/// quarter of an hour.
#[cfg(target_os = "linux")]
const SEND_TIMEOUT_MS: u32 = 30_000;

/// The PEM files of a server's certificate and of its key.
pub struct CertificateFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl CertificateFiles {
    fn load(&self) -> anyhow::Result<TlsAcceptor> {
        let chain = CertificateDer::pem_file_iter(&self.certificate)?.collect::<Result<_, _>>()?;
        let config = ServerConfig::builder_with_provider(limpet_artifacts::tls_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(&self.key)?)?;
        Ok(Arc::new(config).into())
    }
}

pub struct TlsListener {
    listener: TcpListener,
    files: CertificateFiles,
    acceptor: TlsAcceptor,
    loaded_at: Instant,
    /// Handshakes run side by side, so that a silent client delays no other.
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl TlsListener {
    pub fn new(listener: TcpListener, files: CertificateFiles) -> anyhow::Result<Self> {
        let acceptor = files.load().with_context(|| format!("cannot load {}", files.certificate.display()))?;
        Ok(Self { listener, files, acceptor, loaded_at: Instant::now(), handshakes: JoinSet::new() })
    }

    fn begin_handshake(&mut self, stream: TcpStream, peer: SocketAddr) {
        if self.loaded_at.elapsed() > RELOAD_INTERVAL {
            self.loaded_at = Instant::now();
            match self.files.load() {
                Ok(acceptor) => self.acceptor = acceptor,
                Err(error) => tracing::warn!("cannot load the certificate again: {error:#}"),
            }
        }
        let acceptor = self.acceptor.clone();
        self.handshakes.spawn(async move {
            stream.set_nodelay(true).ok()?;
            #[cfg(target_os = "linux")]
            rustix::net::sockopt::set_tcp_user_timeout(&stream, SEND_TIMEOUT_MS).ok()?;
            Some((timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await.ok()?.ok()?, peer))
        });
    }
}

impl axum::serve::Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.listener) => self.begin_handshake(stream, peer),
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = finished {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
