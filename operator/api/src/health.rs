//! The health that `kubectl limpet doctor` and `helm test` read.

use std::sync::Arc;

use axum::{Json, Router, extract::State, routing::get};
use serde::{Deserialize, Serialize};

use crate::{backend::Backend, reads::query_leader};

/// The response of `/v1/health`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Health {
    pub version: String,
    /// Why runs cannot start, if they cannot.
    pub problem: Option<String>,
    /// The Service of the artifact store, as NAMESPACE/NAME.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<String>,
}

pub fn routes<B: Backend>(backend: Arc<B>) -> Router {
    Router::new().route("/v1/health", get(health::<B>)).with_state(backend)
}

async fn health<B: Backend>(State(backend): State<Arc<B>>) -> Json<Health> {
    let problem = query_leader(&*backend, None).await.err().map(|error| error.message);
    Json(Health {
        version: env!("CARGO_PKG_VERSION").into(),
        problem,
        store: backend.store().map(|store| store.service),
    })
}
