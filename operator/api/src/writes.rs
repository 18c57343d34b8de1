//! The routes that control a run and send an event, which `kubectl limpet … --local` calls.
//!
//! On a cluster these are writes to custom resources instead, so that RBAC applies to them.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{FromRequestParts, State},
    routing::post,
};
use http::{StatusCode, request::Parts};
use limpet_crds::WorkflowSpec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    backend::{Backend, connected_storage},
    error::ApiError,
};

pub const CONTROLS_PATH: &str = "/v1/controls";
pub const EVENTS_PATH: &str = "/v1/events";

/// The body of a request to [`CONTROLS_PATH`].
#[derive(Serialize, Deserialize)]
pub struct ControlRequest {
    /// The name of the Workflow.
    pub run: String,
    /// Only the fields that change.
    pub spec: WorkflowSpec,
}

/// The body of a request to [`EVENTS_PATH`].
#[derive(Serialize, Deserialize)]
pub struct EventRequest {
    pub name: String,
    pub data: Value,
}

/// An extractor that rejects a request, before its body is read, unless the backend allows writes.
struct Writable {
    namespace: String,
}

impl<B: Backend> FromRequestParts<Arc<B>> for Writable {
    type Rejection = ApiError;

    async fn from_request_parts(_: &mut Parts, backend: &Arc<B>) -> Result<Self, ApiError> {
        let namespace = backend.writable_namespace().ok_or_else(ApiError::read_only)?;
        Ok(Self { namespace: namespace.into() })
    }
}

pub fn routes<B: Backend>(backend: Arc<B>) -> Router {
    Router::new().route(CONTROLS_PATH, post(control::<B>)).route(EVENTS_PATH, post(send_event::<B>)).with_state(backend)
}

async fn control<B: Backend>(
    State(backend): State<Arc<B>>,
    _: Writable,
    Json(request): Json<ControlRequest>,
) -> Result<StatusCode, ApiError> {
    backend.control(request.run, request.spec).await?;
    Ok(StatusCode::ACCEPTED)
}

async fn send_event<B: Backend>(
    State(backend): State<Arc<B>>,
    Writable { namespace }: Writable,
    Json(request): Json<EventRequest>,
) -> Result<StatusCode, ApiError> {
    let id = uuid::Uuid::new_v4().to_string();
    connected_storage(&*backend)?.events.send(&namespace, &request.name, &request.data, &id).await?;
    Ok(StatusCode::ACCEPTED)
}
