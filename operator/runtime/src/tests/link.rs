//! A TCP proxy on loopback that simulates a slow or unreliable network.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

/// The faults that a [`Link`] injects.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The bandwidth limit for each direction of each connection.
    pub bytes_per_second: Option<u32>,
    /// A connection breaks once it has transferred this many bytes in one direction.
    pub breaks_after: Option<usize>,
    /// The server's messages that contain this text are dropped. A change applies only to new connections.
    pub drops_messages_with: Option<&'static str>,
}

/// A proxy that listens on `port`, and stops when it is dropped.
pub struct Link {
    pub port: u16,
    faults: Arc<Mutex<Faults>>,
    _relay: AbortOnDropHandle<()>,
}

impl Link {
    /// Starts a proxy to the server on `server_port`.
    pub async fn to(server_port: u16, faults: Faults) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let faults = Arc::new(Mutex::new(faults));
        let relay = tokio::spawn(accept(listener, server_port, Arc::clone(&faults)));
        Self { port, faults, _relay: AbortOnDropHandle::new(relay) }
    }

    pub fn set(&self, faults: Faults) {
        *self.faults.lock().unwrap() = faults;
    }
}

async fn accept(listener: TcpListener, server_port: u16, faults: Arc<Mutex<Faults>>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        connections.spawn(relay(client, server_port, Arc::clone(&faults)));
    }
}

async fn relay(mut client: TcpStream, server_port: u16, faults: Arc<Mutex<Faults>>) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let drops_messages_with = faults.lock().unwrap().drops_messages_with;
    let downstream = async {
        match drops_messages_with {
            Some(text) => copy_messages_without(text, from_server, to_client).await,
            None => copy(from_server, to_client, &faults).await,
        }
    };
    tokio::select! {
        ended = copy(from_client, to_server, &faults) => ended,
        ended = downstream => ended,
    }
}

/// Copies one direction of a connection, within the limits on bandwidth and size.
async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    faults: &Mutex<Faults>,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    let mut transferred = 0;
    let mut free_at = Instant::now();
    loop {
        let length = from.read(&mut buffer).await?;
        let Faults { bytes_per_second, breaks_after, .. } = *faults.lock().unwrap();
        transferred += length;
        if length == 0 || breaks_after.is_some_and(|limit| transferred > limit) {
            return Ok(());
        }
        if let Some(rate) = bytes_per_second {
            // Up to 50 ms of unused time carries over. That makes up for a late timer, and an idle link saves no more.
            free_at = free_at.max(Instant::now() - Duration::from_millis(50));
            free_at += Duration::from_secs_f64(length as f64 / f64::from(rate));
            sleep_until(free_at).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}

/// Copies the NATS protocol, and drops each message whose body contains `text`.
async fn copy_messages_without(
    text: &str,
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut from = BufReader::new(from);
    loop {
        let mut line = String::new();
        if from.read_line(&mut line).await? == 0 {
            return Ok(());
        }
        let mut body = Vec::new();
        if line.starts_with("MSG ") || line.starts_with("HMSG ") {
            let length: usize = line.split_whitespace().last().unwrap().parse().unwrap();
            body.resize(length + "\r\n".len(), 0);
            from.read_exact(&mut body).await?;
        }
        if !String::from_utf8_lossy(&body).contains(text) {
            to.write_all(&[line.as_bytes(), &body].concat()).await?;
        }
    }
}
