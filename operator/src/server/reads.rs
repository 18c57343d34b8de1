//! The read-only API of a run: its logs, outputs and history, and why it is waiting.
//!
//! The API server's proxy drops the caller's identity, so each request must present the run's read token.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{FromRequestParts, Path, Query, State},
    routing::get,
};
use http::{StatusCode, request::Parts};
use limpet_engine::{
    Candidate, Entry,
    story::{self, Story},
};
use limpet_protocol::{RunId, encode, subjects};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{HttpError, connected_storage, unavailable};
use crate::{kubernetes::Replica, runtime::LogPage};

/// The request header that carries the run's read token.
pub const TOKEN_HEADER: &str = "limpet-read-token";
/// The most requests that are served at once, since each may hold a whole history in memory.
const MAX_CONCURRENT_READS: usize = 4;

#[derive(Clone)]
struct ReadState {
    replica: Arc<Replica>,
    permits: Arc<Semaphore>,
}

/// An extractor that verifies the read token of the run in the path, and then waits for a permit to read.
struct AuthorizedRun {
    run: RunId,
    _permit: OwnedSemaphorePermit,
}

impl FromRequestParts<ReadState> for AuthorizedRun {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, state: &ReadState) -> Result<Self, HttpError> {
        let run = Path::<RunId>::from_request_parts(parts, state).await.ok().map(|path| path.0);
        let token = parts.headers.get(TOKEN_HEADER).map_or(&[][..], |token| token.as_bytes());
        let Some(run) = run.filter(|run| state.replica.credentials.read_key.verify(run, token)) else {
            return Err((StatusCode::FORBIDDEN, "the token does not match the run's status.readToken".into()));
        };
        let permit = Arc::clone(&state.permits).acquire_owned().await.map_err(unavailable)?;
        Ok(Self { run, _permit: permit })
    }
}

#[derive(Deserialize)]
struct QueryParams {
    /// The step whose output to return.
    step: Option<String>,
    /// The position after which a page of logs starts.
    #[serde(default)]
    after: u64,
}

pub(super) fn routes(replica: &Arc<Replica>) -> Router {
    Router::new()
        .route("/v1/runs/{run}/logs", get(logs))
        .route("/v1/runs/{run}/output", get(output))
        .route("/v1/runs/{run}/story", get(story))
        .route("/v1/runs/{run}/why", get(why))
        .with_state(ReadState { replica: Arc::clone(replica), permits: Arc::new(Semaphore::new(MAX_CONCURRENT_READS)) })
}

async fn logs(
    State(state): State<ReadState>,
    authorized: AuthorizedRun,
    Query(params): Query<QueryParams>,
) -> Result<Json<LogPage>, HttpError> {
    connected_storage(&state.replica)?.logs.page(&authorized.run, params.after).await.map(Json).map_err(unavailable)
}

async fn output(
    State(state): State<ReadState>,
    authorized: AuthorizedRun,
    Query(params): Query<QueryParams>,
) -> Result<Json<Value>, HttpError> {
    from_history(&state, &authorized.run, move |history| story::output(history, params.step.as_deref())).await
}

async fn story(State(state): State<ReadState>, authorized: AuthorizedRun) -> Result<Json<Story>, HttpError> {
    from_history(&state, &authorized.run, story::tell).await
}

async fn why(State(state): State<ReadState>, authorized: AuthorizedRun) -> Result<Json<Vec<Candidate>>, HttpError> {
    query_leader(&state.replica, Some(&authorized.run)).await.map(Json)
}

/// Reads the run's history, and builds the response from it with `render` on a blocking thread.
async fn from_history<T: Send + 'static>(
    state: &ReadState,
    run: &RunId,
    render: impl FnOnce(&[Entry]) -> Result<T, String> + Send + 'static,
) -> Result<Json<T>, HttpError> {
    let history = connected_storage(&state.replica)?.history.of(run).await.map_err(unavailable)?;
    let rendered = tokio::task::spawn_blocking(move || render(&history?)).await.map_err(unavailable)?;
    rendered.map(Json).map_err(|problem| (StatusCode::NOT_FOUND, problem))
}

/// Asks the leader which workers could take the run's waiting steps. Without a run, this is a health check.
///
/// The leader replies after its next commit, so any reply shows that runs can start.
pub(super) async fn query_leader(replica: &Replica, run: Option<&RunId>) -> Result<Vec<Candidate>, HttpError> {
    if let Some(cause) = replica.vitals.blockage() {
        return Err(unavailable(format!("the history cannot be written, so no step starts: {cause}")));
    }
    let reply = connected_storage(replica)?.nats.client.request(subjects::WHY, encode(&run).into()).await;
    let reply = reply.map_err(|_| unavailable("no leader is responding; see the operator's log for the cause"))?;
    serde_json::from_slice(&reply.payload).map_err(unavailable)
}
