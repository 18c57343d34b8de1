//! Webhooks: events that arrive over HTTP, signed with a Trigger's secret.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, State},
    routing::post,
};
use http::{HeaderMap, StatusCode};
use limpet_protocol::MAX_EVENT_BYTES;
use limpet_runtime::{RateLimiter, hex, lock};
use ring::hmac;
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use crate::{
    backend::{Backend, Webhook, WebhookError, connected_storage},
    error::ApiError,
};

/// The headers that may carry the signature: Limpet's and GitHub's.
const SIGNATURE_HEADERS: [&str; 2] = ["x-limpet-signature", "x-hub-signature-256"];
/// The headers that may carry the delivery ID, by which events are deduplicated: Limpet's and GitHub's.
const DELIVERY_HEADERS: [&str; 2] = ["x-limpet-delivery", "x-github-delivery"];
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a Trigger's key is used before it is read again.
const KEY_TTL: Duration = Duration::from_secs(5);
/// How long a cached key is still used while lookups get no answer.
const MAX_KEY_AGE: Duration = Duration::from_mins(15);
/// How long a caller waits for a lookup if the key is cached.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a caller waits for a lookup if the key is not cached.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(15);
/// The rate limit on lookups of uncached webhooks. Anyone can cause one, so they must not overload the API server.
const LOOKUPS_PER_SECOND: f64 = 20.0;

/// The namespace and name of a Trigger.
type TriggerName = (String, String);

#[derive(Clone)]
struct CachedWebhook {
    event: String,
    key: hmac::Key,
    /// When the key was last read successfully.
    read_at: Instant,
    /// When it was last looked up, whether or not that got an answer.
    checked_at: Instant,
}

/// The state that all webhook requests share.
struct Webhooks<B> {
    backend: Arc<B>,
    cache: Mutex<HashMap<TriggerName, CachedWebhook>>,
    lookup_limiter: Mutex<RateLimiter<()>>,
}

pub fn routes<B: Backend>(backend: Arc<B>) -> Router {
    let lookup_limiter = Mutex::new(RateLimiter::new(LOOKUPS_PER_SECOND, 5.0 * LOOKUPS_PER_SECOND));
    let webhooks = Webhooks { backend, cache: Mutex::default(), lookup_limiter };
    Router::new().route("/webhooks/{namespace}/{trigger}", post(receive::<B>)).with_state(Arc::new(webhooks))
}

/// Verifies the signature of a webhook call, and stores its body as an event.
async fn receive<B: Backend>(
    State(webhooks): State<Arc<Webhooks<B>>>,
    Path(trigger): Path<TriggerName>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let body = read_body(body).await?;
    let webhook = webhooks.find(&trigger).await?;
    let header = |names: [&str; 2]| names.into_iter().find_map(|name| headers.get(name)?.to_str().ok());
    let signature = header(SIGNATURE_HEADERS).and_then(|value| decode_hex(value.strip_prefix("sha256=")?));
    if hmac::verify(&webhook.key, &body, &signature.unwrap_or_default()).is_err() {
        let message = "X-Limpet-Signature must be sha256= and the body's HMAC-SHA256 in hex";
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, message));
    }
    let data = serde_json::from_slice(&body)
        .map_err(|error| ApiError::bad_request(format!("the body is not JSON: {error}")))?;
    let delivery = header(DELIVERY_HEADERS).map_or_else(|| uuid::Uuid::new_v4().to_string(), Into::into);
    let (namespace, name) = &trigger;
    let id = hex(&Sha256::digest(format!("{namespace}/{name}/{delivery}")));
    connected_storage(&*webhooks.backend)?.events.send(namespace, &webhook.event, &data, &id).await?;
    Ok(StatusCode::ACCEPTED)
}

async fn read_body(body: Body) -> Result<Bytes, ApiError> {
    let Ok(read) = timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_EVENT_BYTES)).await else {
        return Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "timed out reading the request body"));
    };
    let too_large = format!("the body is over the limit of {MAX_EVENT_BYTES} bytes");
    read.map_err(|_| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, too_large))
}

impl<B: Backend> Webhooks<B> {
    /// Returns the Trigger's webhook from the cache, or from the backend if the cached one is missing or stale.
    async fn find(&self, trigger: &TriggerName) -> Result<CachedWebhook, ApiError> {
        let cached = lock(&self.cache).get(trigger).cloned().filter(|webhook| webhook.read_at.elapsed() < MAX_KEY_AGE);
        let time_limit = match &cached {
            Some(webhook) if webhook.checked_at.elapsed() < KEY_TTL => return Ok(webhook.clone()),
            // A refresh is not rate limited, so that calls to unknown webhooks cannot lock out one that is in use.
            Some(_) => REFRESH_TIMEOUT,
            None => {
                let is_within_limit = lock(&self.lookup_limiter).try_acquire(&(), 1.0);
                if !is_within_limit {
                    return Err(ApiError::new(
                        StatusCode::TOO_MANY_REQUESTS,
                        "too many unknown webhooks are being called",
                    ));
                }
                LOOKUP_TIMEOUT
            }
        };
        let (namespace, name) = trigger;
        let lookup = timeout(time_limit, self.backend.webhook(namespace, name)).await;
        let checked_at = Instant::now();
        let found = match lookup.unwrap_or(Err(WebhookError::Unavailable)) {
            Ok(Webhook { event, key }) => Ok(CachedWebhook {
                event,
                key: hmac::Key::new(hmac::HMAC_SHA256, &key),
                read_at: checked_at,
                checked_at,
            }),
            Err(WebhookError::NotFound) => Err(ApiError::not_found("there is no such webhook")),
            Err(WebhookError::SecretUnreadable) => {
                Err(ApiError::unavailable("the webhook's Secret cannot be read; the Trigger's status says why"))
            }
            // Keep using the cached key: there is no sign that it has changed, and many senders never retry.
            Err(WebhookError::Unavailable) => match cached {
                Some(webhook) => Ok(CachedWebhook { checked_at, ..webhook }),
                None => Err(ApiError::unavailable("the operator cannot read the Trigger")),
            },
        };
        match &found {
            Ok(webhook) => lock(&self.cache).insert(trigger.clone(), webhook.clone()),
            Err(_) => lock(&self.cache).remove(trigger),
        };
        found
    }
}

fn decode_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}
