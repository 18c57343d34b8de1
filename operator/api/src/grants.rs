//! Gives callers the right to use the artifact store, which they then reach through the API server's proxy.
//!
//! That proxy drops the caller's identity, and a client certificate cannot be passed on. So a caller proves the right
//! to upload with a *ticket*: a Workflow that it has created, and whose name is the hash of a secret that it presents.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::get,
};
use http::{HeaderMap, StatusCode};
use limpet_runtime::hex;
use limpet_store::Right;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::{backend::Backend, error::ApiError};

/// The request header that carries a run's read token, or the secret of an upload ticket.
pub const TOKEN_HEADER: &str = "limpet-read-token";
/// The most tickets that are looked up at once, since anyone can ask.
const MAX_CONCURRENT_LOOKUPS: usize = 4;

/// Where the store is, and what the caller may do there.
#[derive(Debug, Serialize, Deserialize)]
pub struct StoreGrant {
    /// The store's Service, as NAMESPACE/NAME.
    pub service: String,
    pub grant: String,
}

/// Returns the name of the ticket for a secret.
pub fn ticket_name(secret: &[u8]) -> String {
    format!("upload-{}", hex(&Sha256::digest(secret)[..24]))
}

pub fn issue(backend: &impl Backend, right: Right) -> Option<StoreGrant> {
    let store = backend.store()?;
    Some(StoreGrant { service: store.service, grant: store.link.access(right).grant })
}

pub fn routes<B: Backend>(backend: Arc<B>) -> Router {
    let lookups = Arc::new(Semaphore::new(MAX_CONCURRENT_LOOKUPS));
    Router::new().route("/v1/upload-grants/{namespace}", get(upload_grant::<B>)).with_state((backend, lookups))
}

async fn upload_grant<B: Backend>(
    State((backend, lookups)): State<(Arc<B>, Arc<Semaphore>)>,
    Path(namespace): Path<String>,
    headers: HeaderMap,
) -> Result<Json<StoreGrant>, ApiError> {
    let forbidden = || ApiError::new(StatusCode::FORBIDDEN, "the namespace has no upload ticket for this secret");
    let secret = headers.get(TOKEN_HEADER).ok_or_else(forbidden)?;
    let _turn = lookups.acquire().await;
    if !backend.has_upload_ticket(&namespace, &ticket_name(secret.as_bytes())).await? {
        return Err(forbidden());
    }
    issue(&*backend, Right::Write(namespace))
        .map(Json)
        .ok_or_else(|| ApiError::not_found("Limpet is installed without an artifact store"))
}
