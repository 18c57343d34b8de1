//! A minimal client for a connection that the caller has opened, such as the local mode's Unix socket.

use axum::body::Bytes;
use http::{Request, header};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::error::ApiError;

/// Why a request did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The server replied with an error.
    #[error(transparent)]
    Rejected(ApiError),
    #[error(transparent)]
    Request(#[from] http::Error),
    #[error(transparent)]
    Connection(#[from] hyper::Error),
}

/// Posts a JSON body.
pub async fn post<S>(connection: S, path: &str, body: &impl Serialize) -> Result<(), ClientError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let request =
        Request::post(path).header(header::HOST, "localhost").header(header::CONTENT_TYPE, "application/json");
    send(connection, request.body(limpet_protocol::encode(body))?).await?;
    Ok(())
}

/// Sends one request, and returns the body of a successful response.
pub async fn send<S>(connection: S, request: Request<Vec<u8>>) -> Result<Bytes, ClientError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(connection)).await?;
    // The task ends when the sender is dropped.
    tokio::spawn(driver);
    let response = sender.send_request(request.map(Full::<Bytes>::from)).await?;
    let status = response.status();
    let body = response.into_body().collect().await?.to_bytes();
    if status.is_success() {
        Ok(body)
    } else {
        Err(ClientError::Rejected(ApiError::new(status, String::from_utf8_lossy(&body))))
    }
}
