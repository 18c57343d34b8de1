//! The artifact store: an HTTP server that keeps blobs on a volume or in a bucket.
//!
//! It has no state but the blobs, and knows nothing of runs or of Kubernetes. The operator signs a *grant* for each
//! client, and tells the store in each *sweep* what is still referred to. With a bucket, the store only signs URLs for
//! workers, and their bytes do not pass through it. [`limpet_protocol::store`] describes the requests.
//!
//! | Module | Job |
//! |---|---|
//! | `routes` | The HTTP API, and who may call what |
//! | `store` | Uploads, downloads and removal |
//! | `ledger` | What each namespace holds, its quota, and when a blob may go. It does no I/O |
//! | `backend` | The volume or the bucket |
//! | `grant` | Signs and verifies grants |
//! | `tls` | Accepts connections with a certificate that is renewed on the disk |

mod backend;
mod error;
mod grant;
mod ledger;
mod routes;
mod store;
#[cfg(test)]
mod tests;
mod tls;

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Context;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

pub use self::{
    backend::{Backend, BucketOptions},
    grant::{Right, StoreKey, StoreLink},
    ledger::Policy,
    tls::CertificateFiles,
};
use self::{store::Store, tls::TlsListener};

/// Serves the store until an error occurs. Without a certificate, it speaks plain HTTP.
pub async fn serve(
    listener: TcpListener,
    certificate: Option<CertificateFiles>,
    key: StoreKey,
    backend: Backend,
    policy: Policy,
) -> anyhow::Result<()> {
    let store = Arc::new(Store::new(backend, policy));
    let _listings = AbortOnDropHandle::new(tokio::spawn(Arc::clone(&store).list_forever()));
    let routes = routes::router(store, key);
    match certificate {
        Some(files) => axum::serve(TlsListener::new(listener, files)?, routes).await?,
        None => axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), routes).await?,
    }
    Ok(())
}

/// A store on this machine's loopback address, with no quota. Dropping this stops it.
pub struct LocalStore {
    pub link: StoreLink,
    _server: AbortOnDropHandle<anyhow::Result<()>>,
}

impl LocalStore {
    /// Starts a store that keeps its blobs in `directory`, which is not meant to outlast a crash.
    pub async fn start(directory: &Path) -> anyhow::Result<Self> {
        Self::with(Backend::volume(directory, false)?, Policy::default()).await
    }

    pub async fn with(backend: Backend, policy: Policy) -> anyhow::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot listen on the loopback address")?;
        let key = StoreKey::new(&[ledger::random_bytes()?, ledger::random_bytes()?].concat());
        let link = StoreLink { url: format!("http://{}", listener.local_addr()?), ca: None, key: key.clone() };
        let server = tokio::spawn(serve(listener, None, key, backend, policy));
        Ok(Self { link, _server: AbortOnDropHandle::new(server) })
    }
}

/// Locks a mutex, even if it is poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
