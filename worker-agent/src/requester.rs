//! Sends requests to the operator with flow control, so that they are queued no faster than the network delivers them.
//!
//! All requests share one connection. If more were queued than the network can soon carry, heartbeats and pings would
//! time out behind them, and the connection would be dropped with everything in it.

use std::{pin::pin, time::Duration};

use async_nats::{Client, HeaderMap, RequestError, RequestErrorKind, connection::State};
use limpet_protocol::{Receipt, WorkerId, parts, subjects::Request};
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// The extra time that the operator gets for each part of a large payload, to store it and to pass it on.
const TIMEOUT_PER_PART: Duration = Duration::from_secs(1);
/// How many bytes may be awaiting a response: enough for one part, and for small messages beside it.
const WINDOW_BYTES: usize = 1 << 20;

/// Sends single requests to the operator. It splits large payloads into parts, and does not retry.
pub struct Requester {
    client: Client,
    worker: WorkerId,
    /// One permit for each byte that may be awaiting a response.
    window: Semaphore,
    /// Keeps the parts of two large payloads from interleaving.
    multipart_lock: Mutex<()>,
}

impl Requester {
    pub fn new(client: Client, worker: WorkerId) -> Self {
        Self { client, worker, window: Semaphore::new(WINDOW_BYTES), multipart_lock: Mutex::default() }
    }

    /// Sends a request once. Returns the response, if one came.
    pub async fn request_once(&self, request: Request, payload: &[u8]) -> Option<Vec<u8>> {
        let _guard = if payload.len() > parts::PART_BYTES { Some(self.multipart_lock.lock().await) } else { None };
        let mut parts: Vec<_> = parts::split(payload).collect();
        let (last_header, last_part) = parts.pop()?;
        let mut last_part_timeout = REQUEST_TIMEOUT;
        for (header, part) in parts {
            let can_continue = match self.send_part(request, header, part, REQUEST_TIMEOUT).await {
                Ok(response) => {
                    serde_json::from_slice::<Receipt>(&response).is_ok_and(|receipt| receipt.error.is_none())
                }
                // The operator may only be busy. If the part was lost, the next part's receipt says so.
                Err(error) => error.kind() == RequestErrorKind::TimedOut,
            };
            if !can_continue {
                return None;
            }
            last_part_timeout += TIMEOUT_PER_PART;
        }
        match self.send_part(request, last_header, last_part, last_part_timeout).await {
            Ok(response) => Some(response),
            Err(error) => {
                tracing::debug!(%error, ?request, "no response from the operator");
                None
            }
        }
    }

    /// Sends one NATS message once the window has room for it, and returns the response.
    async fn send_part(
        &self,
        request: Request,
        part_header: Option<String>,
        payload: &[u8],
        response_timeout: Duration,
    ) -> Result<Vec<u8>, RequestError> {
        // A heartbeat bypasses the window, because a worker whose heartbeats stop is considered lost.
        let size = u32::try_from(payload.len()).unwrap_or(u32::MAX);
        let permit = if request == Request::Heartbeat { None } else { self.window.acquire_many(size).await.ok() };
        // A disconnected client would queue the request, and send a burst of stale ones when it reconnects.
        if self.client.connection_state() != State::Connected {
            return Err(RequestErrorKind::Other.into());
        }
        let mut headers = HeaderMap::new();
        if let Some(header) = part_header {
            headers.insert(parts::HEADER, header);
        }
        let message = async_nats::Request::new()
            .headers(headers)
            .payload(payload.to_vec().into())
            .timeout(Some(response_timeout));
        let mut pending = pin!(self.client.send_request(request.subject(&self.worker), message));
        let response = match timeout(REQUEST_TIMEOUT, &mut pending).await {
            Ok(response) => response,
            // By now the request is waiting for the operator and not for the network, so it leaves the window.
            Err(_) => {
                drop(permit);
                pending.await
            }
        };
        Ok(response?.payload.into())
    }
}
