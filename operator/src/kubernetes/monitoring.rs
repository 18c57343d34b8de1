//! The kubelet's liveness and readiness probes, and the metrics endpoint for Prometheus.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::State, response::IntoResponse, routing::get};
use http::{StatusCode, header::CONTENT_TYPE};
use limpet_api::{ApiError, connected_storage};
use tokio::time::timeout;

use super::replica::Replica;
use crate::now;

/// How long a scrape waits for the engine's statistics before it goes without them.
const STATS_TIMEOUT: Duration = Duration::from_secs(3);

pub fn routes(replica: Arc<Replica>) -> Router {
    let routes = Router::new().route("/livez", get(live)).route("/readyz", get(ready)).route("/metrics", get(metrics));
    routes.with_state(replica)
}

/// Fails if the event loop is stuck.
async fn live(State(replica): State<Arc<Replica>>) -> StatusCode {
    if replica.loop_health.is_stuck() { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::OK }
}

/// Succeeds if NATS is connected and, on the leader, the runs have been recovered.
async fn ready(State(replica): State<Arc<Replica>>) -> Result<(), ApiError> {
    let is_recovering = replica.is_leading.get().is_some() && replica.runtime.get().is_none();
    if is_recovering {
        return Err(ApiError::unavailable("the operator is recovering its runs"));
    }
    connected_storage(&*replica)?;
    Ok(())
}

async fn metrics(State(replica): State<Arc<Replica>>) -> impl IntoResponse {
    let query = async { replica.runtime.get()?.query(|engine| engine.stats(now())).await };
    let stats = timeout(STATS_TIMEOUT, query).await.ok().flatten();
    let is_leader = replica.is_leading.get().is_some();
    let is_blocked = replica.loop_health.write_error().is_some();
    let page = replica.metrics.render(is_leader, is_blocked, stats.as_ref());
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], page)
}
