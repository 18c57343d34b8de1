//! The liveness and readiness probes, the metrics endpoint, and the health that `kubectl limpet doctor` reads.

use std::{sync::Arc, time::Duration};

use axum::{Json, Router, extract::State, routing::get};
use http::{StatusCode, Uri, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Empty};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{HttpError, connected_storage, reads, unavailable};
use crate::{kubernetes::Replica, now};

/// The response of `/v1/health`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Health {
    pub version: String,
    /// Why runs cannot start, if they cannot.
    pub problem: Option<String>,
}

/// Returns the health route of the API ports.
pub(super) fn api_routes(replica: &Arc<Replica>) -> Router {
    Router::new().route("/v1/health", get(health)).with_state(Arc::clone(replica))
}

/// Returns the routes for the kubelet's probes and for Prometheus.
pub(super) fn monitoring_routes(replica: &Arc<Replica>) -> Router {
    let routes = Router::new().route("/livez", get(live)).route("/readyz", get(ready)).route("/metrics", get(metrics));
    routes.with_state(Arc::clone(replica))
}

/// Fails if the event loop is stuck.
async fn live(State(replica): State<Arc<Replica>>) -> StatusCode {
    if replica.vitals.is_stuck() { StatusCode::INTERNAL_SERVER_ERROR } else { StatusCode::OK }
}

/// Succeeds if NATS is connected and, on the leader, the runs have been recovered.
async fn ready(State(replica): State<Arc<Replica>>) -> Result<(), HttpError> {
    let is_recovering = replica.is_leading.get().is_some() && replica.runtime.get().is_none();
    if is_recovering {
        return Err(unavailable("the operator is recovering its runs"));
    }
    connected_storage(&replica)?;
    Ok(())
}

async fn metrics(State(replica): State<Arc<Replica>>) -> impl axum::response::IntoResponse {
    let take_census = async { replica.runtime.get()?.ask(|engine| engine.census(now())).await };
    let census = timeout(Duration::from_secs(3), take_census).await.ok().flatten();
    let is_leader = replica.is_leading.get().is_some();
    let is_blocked = replica.vitals.blockage().is_some();
    let page = replica.metrics.render(is_leader, is_blocked, census.as_ref());
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], page)
}

async fn health(State(replica): State<Arc<Replica>>) -> Json<Health> {
    let problem = reads::query_leader(&replica, None).await.err().map(|(_, problem)| problem);
    Json(Health { version: env!("CARGO_PKG_VERSION").into(), problem })
}

/// Polls the health endpoint at `url` until it reports no problem, for up to 30 s. `helm test` runs this.
pub async fn check(url: Uri) -> anyhow::Result<()> {
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<axum::body::Bytes>>();
    let request_health = || async {
        let body = client.get(url.clone()).await?.into_body().collect().await?.to_bytes();
        let health: Health = serde_json::from_slice(&body)?;
        match health.problem {
            Some(problem) => Err(anyhow::anyhow!(problem)),
            None => Ok(()),
        }
    };
    crate::runtime::patiently("find the operator healthy", request_health).await?;
    tracing::info!("the operator has a leader, and can write its history to NATS");
    Ok(())
}
