//! Why the store refuses a request. Clients act on the status, and show the text to users.

use axum::response::{IntoResponse, Response};
use http::StatusCode;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the grant is missing or not valid, or has expired")]
    NoGrant,
    #[error("the grant does not allow this")]
    Forbidden,
    #[error("{0}")]
    BadRequest(&'static str),
    #[error("there is no such blob")]
    Gone,
    #[error("the range is beyond the end of the blob")]
    BadRange,
    #[error("there is no such reservation")]
    NotReserved,
    #[error("the blob is already stored")]
    AlreadyStored,
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    Unavailable(String),
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let is_out_of_space = |error: &std::io::Error| {
            matches!(error.kind(), std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded)
        };
        match &error {
            object_store::Error::NotFound { .. } => Self::Gone,
            _ if causes.any(|cause| cause.downcast_ref().is_some_and(is_out_of_space)) => {
                Self::Full("its volume has no space left".into())
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl IntoResponse for StoreError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::NoGrant => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::Gone => StatusCode::GONE,
            Self::BadRange => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::NotReserved => StatusCode::CONFLICT,
            Self::AlreadyStored => StatusCode::PRECONDITION_FAILED,
            Self::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, self.to_string()).into_response()
    }
}
