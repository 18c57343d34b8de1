//! Limpet's HTTP API: one [`router`] over a [`Backend`].
//!
//! The operator serves it on its API ports, and the local mode on a private Unix socket.
//!
//! | Route | Module | Who may call it |
//! |---|---|---|
//! | `GET /v1/runs/{uid}/logs`, `output`, `files`, `story`, `why` | `reads` | a caller with the run's read token |
//! | `GET /v1/upload-grants/{namespace}` | `grants` | a caller who has created an upload ticket there |
//! | `GET /v1/health` | `health` | anyone |
//! | `POST /webhooks/{namespace}/{trigger}` | `webhooks` | a caller who signs with the Trigger's secret |
//! | `POST /v1/controls`, `/v1/events` | `writes` | the user of the local mode; nobody on a cluster |

mod backend;
pub mod client;
mod error;
mod grants;
mod health;
mod reads;
#[cfg(test)]
mod tests;
mod webhooks;
mod writes;

use std::sync::Arc;

use axum::Router;

pub use self::{
    backend::{Backend, StoreService, Webhook, WebhookError, connected_storage},
    error::ApiError,
    grants::{StoreGrant, TOKEN_HEADER, ticket_name},
    health::Health,
    reads::RunFiles,
    writes::{CONTROLS_PATH, ControlRequest, EVENTS_PATH, EventRequest},
};

/// Returns all routes of the API.
pub fn router<B: Backend>(backend: Arc<B>) -> Router {
    Router::new()
        .merge(reads::routes(Arc::clone(&backend)))
        .merge(grants::routes(Arc::clone(&backend)))
        .merge(health::routes(Arc::clone(&backend)))
        .merge(webhooks::routes(Arc::clone(&backend)))
        .merge(writes::routes(backend))
}
