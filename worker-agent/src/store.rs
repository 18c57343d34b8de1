//! The agent's access to the artifact store.

use std::{
    io,
    path::PathBuf,
    sync::{Arc, Mutex, Weak},
    thread,
    time::{Duration, Instant},
};

use http::StatusCode;
use limpet_artifacts::{Cache, Call, Client, Connection, Error, HttpConnection, Monitor, Reply, Result, Transfer};
use limpet_protocol::{Token, TransferredBytes};
use tokio::{runtime::Handle, sync::oneshot};

use crate::{lock, operator_client::OperatorClient};

/// How long a grant is used before a new one is asked for. It is valid for much longer, to outlast an outage of the
/// operator.
const GRANT_REFRESH_INTERVAL: Duration = Duration::from_secs(3600);

/// The artifact store, and this worker's cache of it.
pub struct Store {
    client: Arc<Client>,
    cache: Arc<Cache>,
    /// The transfers that are under way, each with its attempt.
    monitors: Mutex<Vec<(Token, Weak<Monitor>)>>,
}

impl Store {
    /// Returns the store. Nothing is asked of it, or written to `cache_directory`, before the first transfer.
    pub fn new(operator: Arc<OperatorClient>, cache_directory: PathBuf, max_cache_bytes: Option<u64>) -> Self {
        let connection = GrantedConnection { operator, runtime: Handle::current(), granted: Mutex::default() };
        Self {
            client: Arc::new(Client::new(connection)),
            cache: Arc::new(Cache::new(cache_directory, max_cache_bytes)),
            monitors: Mutex::default(),
        }
    }

    /// Runs a transfer of an attempt. It waits for the store without limit, and is stopped if the future is dropped.
    ///
    /// It has its own thread, since an outage of the store must not use up Tokio's pool of blocking threads.
    pub async fn run<T: Send + 'static>(
        &self,
        token: &Token,
        work: impl FnOnce(Transfer<'_>, &Arc<Cache>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let running = StopOnDrop(Arc::default());
        lock(&self.monitors).push((token.clone(), Arc::downgrade(&running.0)));
        let client = Arc::clone(&self.client);
        let cache = Arc::clone(&self.cache);
        let monitor = Arc::clone(&running.0);
        let runtime = Handle::current();
        let (sender, result) = oneshot::channel();
        let started = thread::Builder::new().name("transfer".into()).spawn(move || {
            // What the work drops may delete its directory in the background.
            let _context = runtime.enter();
            // The result is not wanted if the transfer has been stopped.
            let _ = sender.send(work(client.transfer(&monitor), &cache));
        });
        started.map_err(|cause| Error::Disk { path: "a new thread".into(), cause })?;
        result.await.unwrap_or(Err(Error::Stopped))
    }

    /// Brings the cache back within its limits, in the background. Call it when an attempt is done with its files.
    pub fn trim_cache(&self) {
        let cache = Arc::clone(&self.cache);
        tokio::task::spawn_blocking(move || cache.trim(0));
    }

    /// Returns the attempts that the store holds back, each with the cause.
    pub fn held(&self) -> Vec<(Token, String)> {
        let mut monitors = lock(&self.monitors);
        monitors.retain(|(_, monitor)| monitor.strong_count() > 0);
        monitors.iter().filter_map(|(token, monitor)| Some((token.clone(), monitor.upgrade()?.hold()?))).collect()
    }

    pub fn totals(&self) -> TransferredBytes {
        self.client.totals()
    }
}

struct StopOnDrop(Arc<Monitor>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// A connection that asks the operator where the store is, and for the right to use it.
struct GrantedConnection {
    operator: Arc<OperatorClient>,
    runtime: Handle,
    /// The connection with the latest grant, and when to replace it.
    granted: Mutex<Option<(Arc<HttpConnection>, Instant)>>,
}

impl GrantedConnection {
    fn current(&self) -> io::Result<Arc<HttpConnection>> {
        let mut granted = lock(&self.granted);
        if granted.as_ref().is_none_or(|(_, refresh_at)| *refresh_at <= Instant::now()) {
            let refresh_at = Instant::now() + GRANT_REFRESH_INTERVAL;
            match self.runtime.block_on(self.operator.request_store_access()) {
                Ok(access) => *granted = Some((Arc::new(HttpConnection::new(access)), refresh_at)),
                Err(error) => {
                    let (_, next_refresh) = granted.as_mut().ok_or_else(|| io::Error::other(error))?;
                    *next_refresh = refresh_at;
                }
            }
        }
        granted.as_ref().map(|(connection, _)| Arc::clone(connection)).ok_or(io::ErrorKind::NotConnected.into())
    }
}

impl Connection for GrantedConnection {
    fn call(&self, call: Call<'_>) -> io::Result<Reply> {
        let reply = self.current()?.call(call);
        // The grant may have expired, or the store may have a new address, key or certificate.
        if !reply.as_ref().is_ok_and(|reply| reply.status != StatusCode::UNAUTHORIZED)
            && let Some((_, refresh_at)) = &mut *lock(&self.granted)
        {
            *refresh_at = Instant::now();
        }
        reply
    }

    fn reaches_bucket(&self) -> bool {
        true
    }
}
