//! The routes that read a run: its logs, outputs, files and details, and why it is waiting.
//!
//! The API server's proxy drops the caller's identity, so each request must present the run's read token.

use std::{collections::BTreeMap, fmt::Display, sync::Arc};

use axum::{
    Json, Router,
    extract::{FromRequestParts, Path, Query, State},
    routing::get,
};
use http::{StatusCode, request::Parts};
use limpet_engine::{
    Candidate, Entry,
    details::{self, RunDetails, StepResults},
};
use limpet_protocol::{RunId, encode, subjects};
use limpet_runtime::{LogPage, ReadError};
use limpet_store::Right;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    backend::{Backend, connected_storage},
    error::ApiError,
    grants::{self, StoreGrant, TOKEN_HEADER},
};

/// The most requests that are served at once, since each may hold a whole history in memory.
const MAX_CONCURRENT_READS: usize = 4;

struct Reads<B> {
    backend: Arc<B>,
    permits: Arc<Semaphore>,
}

/// An extractor that verifies the read token of the run in the path, and then waits for a permit to read.
struct AuthorizedRun {
    run: RunId,
    _permit: OwnedSemaphorePermit,
}

impl<B: Backend> FromRequestParts<Arc<Reads<B>>> for AuthorizedRun {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, reads: &Arc<Reads<B>>) -> Result<Self, ApiError> {
        let run = Path::<RunId>::from_request_parts(parts, reads).await.ok().map(|path| path.0);
        let token = parts.headers.get(TOKEN_HEADER).map_or(&[][..], |token| token.as_bytes());
        let Some(run) = run.filter(|run| reads.backend.may_read(run, token)) else {
            return Err(ApiError::new(StatusCode::FORBIDDEN, "the token does not match the run's status.readToken"));
        };
        let permit = Arc::clone(&reads.permits).acquire_owned().await.map_err(ApiError::unavailable)?;
        Ok(Self { run, _permit: permit })
    }
}

#[derive(Deserialize)]
struct QueryParams {
    /// The step whose output or files to return.
    step: Option<String>,
    /// The position after which a page of logs starts.
    #[serde(default)]
    after: u64,
}

pub fn routes<B: Backend>(backend: Arc<B>) -> Router {
    Router::new()
        .route("/v1/runs/{run}/logs", get(logs::<B>))
        .route("/v1/runs/{run}/output", get(output::<B>))
        .route("/v1/runs/{run}/files", get(files::<B>))
        .route("/v1/runs/{run}/story", get(run_details::<B>))
        .route("/v1/runs/{run}/why", get(why::<B>))
        .with_state(Arc::new(Reads { backend, permits: Arc::new(Semaphore::new(MAX_CONCURRENT_READS)) }))
}

async fn logs<B: Backend>(
    State(reads): State<Arc<Reads<B>>>,
    authorized: AuthorizedRun,
    Query(params): Query<QueryParams>,
) -> Result<Json<LogPage>, ApiError> {
    let page = connected_storage(&*reads.backend)?.logs.page(&authorized.run, params.after).await;
    page.map(Json).map_err(ApiError::unavailable)
}

async fn output<B: Backend>(
    State(reads): State<Arc<Reads<B>>>,
    authorized: AuthorizedRun,
    Query(params): Query<QueryParams>,
) -> Result<Json<Value>, ApiError> {
    from_history(&*reads.backend, &authorized.run, move |history| details::output(history, params.step.as_deref()))
        .await
}

/// The response of `/v1/runs/{run}/files`.
#[derive(Debug, Serialize, Deserialize)]
pub struct RunFiles {
    pub steps: BTreeMap<String, StepResults>,
    /// The right to read them, if there is a store.
    pub store: Option<StoreGrant>,
}

async fn files<B: Backend>(
    State(reads): State<Arc<Reads<B>>>,
    authorized: AuthorizedRun,
    Query(params): Query<QueryParams>,
) -> Result<Json<RunFiles>, ApiError> {
    let results = move |history: &[Entry]| details::results(history, params.step.as_deref());
    let Json((namespace, steps)) = from_history(&*reads.backend, &authorized.run, results).await?;
    Ok(Json(RunFiles { steps, store: grants::issue(&*reads.backend, Right::Read(namespace)) }))
}

async fn run_details<B: Backend>(
    State(reads): State<Arc<Reads<B>>>,
    authorized: AuthorizedRun,
) -> Result<Json<RunDetails>, ApiError> {
    from_history(&*reads.backend, &authorized.run, details::of_run).await
}

async fn why<B: Backend>(
    State(reads): State<Arc<Reads<B>>>,
    authorized: AuthorizedRun,
) -> Result<Json<Vec<Candidate>>, ApiError> {
    query_leader(&*reads.backend, Some(&authorized.run)).await.map(Json)
}

/// Reads the run's history, and builds the response from it with `render` on a blocking thread.
async fn from_history<T: Send + 'static, E: Display + Send + 'static>(
    backend: &impl Backend,
    run: &RunId,
    render: impl FnOnce(&[Entry]) -> Result<T, E> + Send + 'static,
) -> Result<Json<T>, ApiError> {
    let history = match connected_storage(backend)?.history.read_run(run).await {
        Ok(history) => history,
        Err(ReadError::Unavailable(error)) => return Err(ApiError::unavailable(error)),
        Err(error @ (ReadError::Missing | ReadError::Damaged(_))) => return Err(ApiError::not_found(error)),
    };
    let rendered = tokio::task::spawn_blocking(move || render(&history)).await.map_err(ApiError::unavailable)?;
    rendered.map(Json).map_err(ApiError::not_found)
}

/// Asks the leader which workers could take the run's waiting steps. Without a run, this is a health check.
///
/// The leader replies after its next commit, so any reply shows that runs can start.
pub async fn query_leader(backend: &impl Backend, run: Option<&RunId>) -> Result<Vec<Candidate>, ApiError> {
    if let Some(cause) = backend.loop_health().write_error() {
        return Err(ApiError::unavailable(format!("the history cannot be written, so no step starts: {cause}")));
    }
    let reply = connected_storage(backend)?.nats.client.request(subjects::WHY, encode(&run).into()).await;
    let reply =
        reply.map_err(|_| ApiError::unavailable("no leader is responding; see the operator's log for the cause"))?;
    serde_json::from_slice(&reply.payload).map_err(ApiError::unavailable)
}
