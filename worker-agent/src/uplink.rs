//! Requests to the operator, sent no faster than they arrive.
//!
//! All share one connection. If more were queued than the network can soon carry, heartbeats and pings would time out
//! behind it, and the connection would be dropped with everything in it.

use std::{pin::pin, time::Duration};

use async_nats::{Client, HeaderMap, RequestError, RequestErrorKind, connection::State};
use limpet_protocol::{Receipt, WorkerId, parts, subjects::Request};
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// What the operator may need for each part of a payload, to store it and to pass it on.
const TIME_PER_PART: Duration = Duration::from_secs(1);
/// One part, and small messages beside it.
const WINDOW_BYTES: usize = 1 << 20;

pub struct Uplink {
    client: Client,
    worker: WorkerId,
    /// One permit for each byte that may be unanswered.
    window: Semaphore,
    /// Keeps the parts of two large payloads from mixing.
    large_sends: Mutex<()>,
}

impl Uplink {
    pub fn new(client: Client, worker: WorkerId) -> Self {
        Self { client, worker, window: Semaphore::new(WINDOW_BYTES), large_sends: Mutex::default() }
    }

    /// One try. Returns the answer, if one came.
    pub async fn ask(&self, request: Request, payload: &[u8]) -> Option<Vec<u8>> {
        let _turn = if payload.len() > parts::PART_BYTES { Some(self.large_sends.lock().await) } else { None };
        let mut parts: Vec<_> = parts::split(payload).collect();
        let (last_header, last_part) = parts.pop()?;
        let mut patience = REQUEST_TIMEOUT;
        for (header, part) in parts {
            let is_on_course = match self.send(request, header, part, REQUEST_TIMEOUT).await {
                Ok(answer) => serde_json::from_slice::<Receipt>(&answer).is_ok_and(|receipt| receipt.error.is_none()),
                // The operator may only be busy. If the part was lost, the next one's receipt says so.
                Err(error) => error.kind() == RequestErrorKind::TimedOut,
            };
            if !is_on_course {
                return None;
            }
            patience += TIME_PER_PART;
        }
        let answer = self.send(request, last_header, last_part, patience).await;
        answer.inspect_err(|error| tracing::debug!(%error, ?request, "no answer")).ok()
    }

    async fn send(
        &self,
        request: Request,
        part_header: Option<String>,
        payload: &[u8],
        patience: Duration,
    ) -> Result<Vec<u8>, RequestError> {
        // A heartbeat waits for no room, since a worker that is silent is taken for lost.
        let size = u32::try_from(payload.len()).unwrap_or(u32::MAX);
        let room = if request == Request::Heartbeat { None } else { self.window.acquire_many(size).await.ok() };
        // The client would queue the request, and send a burst of old ones when it is back.
        if self.client.connection_state() != State::Connected {
            return Err(RequestErrorKind::Other.into());
        }
        let mut headers = HeaderMap::new();
        if let Some(header) = part_header {
            headers.insert(parts::HEADER, header);
        }
        let message = async_nats::Request::new().headers(headers).payload(payload.to_vec().into());
        let mut answer = pin!(self.client.send_request(request.subject(&self.worker), message.timeout(Some(patience))));
        let answer = match timeout(REQUEST_TIMEOUT, &mut answer).await {
            Ok(answer) => answer,
            // By now it waits for the operator, and no longer for the network.
            Err(_) => {
                drop(room);
                answer.await
            }
        };
        Ok(answer?.payload.into())
    }
}
