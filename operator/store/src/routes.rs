//! The store's HTTP API. The namespace of a request comes from its grant, and from nothing that a client writes.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use axum::{
    Json, Router,
    body::Body,
    extract::{FromRequestParts, Path, Query, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bytes::Bytes;
use futures::StreamExt;
use http::{StatusCode, request::Parts};
use limpet_protocol::{
    BlobId, CHUNK_BYTES,
    store::{GRANT_HEADER, Kept, Reservation, Usage},
};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{
    error::StoreError,
    grant::{Right, StoreKey},
    lock,
    store::Store,
};

/// The most bytes of blobs that are in memory at once, in all and for one namespace.
const BUFFER_BYTES: usize = 16 * CHUNK_BYTES as usize;
const NAMESPACE_BUFFER_BYTES: usize = 8 * CHUNK_BYTES as usize;
/// How long a client may pause in the middle of a body.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The largest request of a worker, and of the operator, that is not a blob.
const MAX_REQUEST_BYTES: u64 = 16 << 20;
const MAX_SWEEP_BYTES: u64 = 256 << 20;

struct Server {
    store: Arc<Store>,
    key: StoreKey,
    buffers: Arc<Semaphore>,
    namespace_buffers: Mutex<HashMap<String, Arc<Semaphore>>>,
}

type Shared = State<Arc<Server>>;

impl Server {
    /// Waits until there is memory for `size` bytes. One namespace's slow clients cannot take it all.
    async fn buffer(&self, namespace: &str, size: u64) -> Result<[OwnedSemaphorePermit; 2], StoreError> {
        let new_semaphore = || Arc::new(Semaphore::new(NAMESPACE_BUFFER_BYTES));
        let of_namespace =
            Arc::clone(lock(&self.namespace_buffers).entry(namespace.into()).or_insert_with(new_semaphore));
        let closed = |_| StoreError::Unavailable("it is shutting down".into());
        let first = of_namespace.acquire_many_owned(size as u32).await.map_err(closed)?;
        Ok([first, Arc::clone(&self.buffers).acquire_many_owned(size as u32).await.map_err(closed)?])
    }
}

pub fn router(store: Arc<Store>, key: StoreKey) -> Router {
    let buffers = Arc::new(Semaphore::new(BUFFER_BYTES));
    Router::new()
        .route("/v1/uploads", post(reserve))
        .route("/v1/blobs/{blob}", get(get_blob).put(put_blob))
        .route("/v1/keep", post(keep))
        .route("/v1/usage", get(usage))
        .route("/v1/sweep", post(sweep))
        .route("/healthz", get(health))
        .route("/livez", get(async || "ok"))
        .with_state(Arc::new(Server { store, key, buffers, namespace_buffers: Mutex::default() }))
}

impl FromRequestParts<Arc<Server>> for Right {
    type Rejection = StoreError;

    async fn from_request_parts(parts: &mut Parts, server: &Arc<Server>) -> Result<Self, StoreError> {
        let grant = parts.headers.get(GRANT_HEADER).and_then(|grant| grant.to_str().ok());
        grant.and_then(|grant| server.key.verify(grant, SystemTime::now())).ok_or(StoreError::NoGrant)
    }
}

impl Right {
    fn readable(self) -> Result<String, StoreError> {
        if let Self::Read(namespace) | Self::Write(namespace) = self {
            Ok(namespace)
        } else {
            Err(StoreError::Forbidden)
        }
    }

    fn writable(self) -> Result<String, StoreError> {
        if let Self::Write(namespace) = self { Ok(namespace) } else { Err(StoreError::Forbidden) }
    }

    fn require_sweep(self) -> Result<(), StoreError> {
        if self == Self::Sweep { Ok(()) } else { Err(StoreError::Forbidden) }
    }
}

async fn reserve(State(server): Shared, right: Right, body: Body) -> Result<Json<Reservation>, StoreError> {
    let namespace = right.writable()?;
    server.store.reserve(&namespace, read_json(body, 1 << 10).await?).await.map(Json)
}

async fn put_blob(State(server): Shared, right: Right, Path(blob): Path<BlobId>, body: Body) -> Result<(), StoreError> {
    let namespace = right.writable()?;
    let size = match server.store.reserved_size(&namespace, &blob).await {
        Ok(size) => size,
        Err(refusal) => {
            // A client that is still sending would see a broken connection, and not the answer.
            read_body(body, CHUNK_BYTES, drop).await?;
            return Err(refusal);
        }
    };
    let _buffer = server.buffer(&namespace, size).await?;
    let mut parts = Vec::new();
    let length = read_body(body, size, |part| parts.push(part)).await?;
    if length != size {
        return Err(StoreError::BadRequest("the body is shorter than the reservation"));
    }
    Arc::clone(&server.store).put(namespace, blob, parts.into_iter().collect()).await
}

#[derive(Deserialize)]
struct Part {
    offset: u32,
    size: u32,
    /// Whether the client can reach the bucket, if there is one.
    direct: bool,
}

async fn get_blob(
    State(server): Shared,
    right: Right,
    Path(blob): Path<BlobId>,
    Query(part): Query<Part>,
) -> Result<Response, StoreError> {
    /// Bytes that keep their share of the memory until they have been sent.
    struct Buffered(Bytes, #[expect(dead_code, reason = "it is held for its drop")] [OwnedSemaphorePermit; 2]);
    impl AsRef<[u8]> for Buffered {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    let namespace = right.readable()?;
    let range = u64::from(part.offset)..u64::from(part.offset) + u64::from(part.size);
    if range.is_empty() || range.end > CHUNK_BYTES {
        return Err(StoreError::BadRange);
    }
    let backend = &server.store.backend;
    if part.direct
        && let Some(signed) = backend.sign_get(&namespace, &blob, &range).await?
    {
        return Ok((StatusCode::SEE_OTHER, Json(signed)).into_response());
    }
    let buffer = server.buffer(&namespace, part.size.into()).await?;
    Ok(Bytes::from_owner(Buffered(backend.get(&namespace, &blob, range).await?, buffer)).into_response())
}

async fn keep(State(server): Shared, right: Right, body: Body) -> Result<Json<Kept>, StoreError> {
    let namespace = right.writable()?;
    server.store.keep(&namespace, read_json(body, MAX_REQUEST_BYTES).await?).await.map(Json)
}

/// Succeeds once the store has listed its volume or bucket. Anyone may ask, so the cause of a failure is only logged.
async fn health(State(server): Shared) -> Result<&'static str, StoreError> {
    server
        .store
        .wait_for_ledger()
        .await
        .map_err(|_| StoreError::Unavailable("it cannot list its volume or bucket yet".into()))?;
    Ok("ok")
}

async fn usage(State(server): Shared, right: Right) -> Result<Json<Usage>, StoreError> {
    right.require_sweep()?;
    server.store.usage().await.map(Json)
}

async fn sweep(State(server): Shared, right: Right, body: Body) -> Result<(), StoreError> {
    right.require_sweep()?;
    let request = read_json(body, MAX_SWEEP_BYTES).await?;
    run_to_end(async move { server.store.sweep(request).await }).await
}

/// Runs `work` to its end, even if the client goes away.
async fn run_to_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, StoreError>> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::spawn(work).await.map_err(|error| StoreError::Unavailable(error.to_string()))?
}

/// Passes each part of a body to `receive`, and returns its length.
async fn read_body(body: Body, limit: u64, mut receive: impl FnMut(Bytes)) -> Result<u64, StoreError> {
    let mut parts = body.into_data_stream();
    let mut length = 0;
    while let Some(part) =
        timeout(IDLE_TIMEOUT, parts.next()).await.map_err(|_| StoreError::BadRequest("the body has stalled"))?
    {
        let part = part.map_err(|_| StoreError::BadRequest("the body was cut off"))?;
        length += part.len() as u64;
        if length > limit {
            return Err(StoreError::BadRequest("the body is too large"));
        }
        receive(part);
    }
    Ok(length)
}

async fn read_json<T: DeserializeOwned>(body: Body, limit: u64) -> Result<T, StoreError> {
    let mut json = Vec::new();
    read_body(body, limit, |part| json.extend_from_slice(&part)).await?;
    serde_json::from_slice(&json).map_err(|_| StoreError::BadRequest("the body is not the JSON of this request"))
}
