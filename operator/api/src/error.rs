//! The errors of the API.

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use limpet_runtime::SendEventError;

/// A response that is not a success. Its body is the message, as plain text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub status: StatusCode,
    pub message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: format!("{message:#}") }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    /// Returns the error for a failure that may pass, so that the caller should retry.
    pub fn unavailable(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(crate) fn read_only() -> Self {
        Self::new(StatusCode::FORBIDDEN, "on a cluster, edit the Workflow or create an Emission instead")
    }
}

impl From<SendEventError> for ApiError {
    fn from(error: SendEventError) -> Self {
        match error {
            SendEventError::Invalid(_) => Self::bad_request(error),
            SendEventError::RateLimited => Self::new(StatusCode::TOO_MANY_REQUESTS, error),
            SendEventError::Unavailable(_) => Self::unavailable(error),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, self.message).into_response()
    }
}
