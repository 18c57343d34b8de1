//! Webhooks: events that arrive over HTTP, signed with a Trigger's secret.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    routing::post,
};
use http::{HeaderMap, StatusCode};
use kube::Api;
use limpet_crds::{Trigger, labels::is_object_name};
use limpet_protocol::MAX_EVENT_BYTES;
use ring::hmac;
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use super::{HttpError, connected_storage, unavailable};
use crate::{
    hex,
    kubernetes::{Replica, api, webhook_key},
    lock,
    runtime::{RateLimiter, Unsent},
};

/// The headers that may carry the signature: Limpet's and GitHub's.
const SIGNATURE_HEADERS: [&str; 2] = ["x-limpet-signature", "x-hub-signature-256"];
/// The headers that may carry the delivery ID, by which events are deduplicated: Limpet's and GitHub's.
const DELIVERY_HEADERS: [&str; 2] = ["x-limpet-delivery", "x-github-delivery"];
/// How long a Trigger's key is used before it is read again.
const KEY_TTL: Duration = Duration::from_secs(5);
/// How long a cached key is still used while the API server is unavailable.
const MAX_KEY_AGE: Duration = Duration::from_mins(15);
/// How long a caller waits for the API server if the key is cached.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a caller waits for the API server if the key is not cached.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(15);
/// The rate limit on lookups of uncached webhooks. Anyone can cause one, so they must not overload the API server.
const LOOKUPS_PER_SECOND: f64 = 20.0;

/// The namespace and name of a Trigger.
type TriggerName = (String, String);

/// The cached settings of a Trigger's webhook.
#[derive(Clone)]
struct Webhook {
    /// The name of the event that a call emits.
    event: String,
    key: hmac::Key,
    /// When the key was last read successfully.
    read_at: Instant,
    /// When the API server was last asked, whether or not it answered.
    checked_at: Instant,
}

/// The state that all webhook requests share.
struct Webhooks {
    replica: Arc<Replica>,
    cache: Mutex<HashMap<TriggerName, Webhook>>,
    lookup_limiter: Mutex<RateLimiter<()>>,
}

pub(super) fn routes(replica: &Arc<Replica>) -> Router {
    let lookup_limiter = Mutex::new(RateLimiter::new(LOOKUPS_PER_SECOND, 5.0 * LOOKUPS_PER_SECOND));
    let webhooks = Webhooks { replica: Arc::clone(replica), cache: Mutex::default(), lookup_limiter };
    Router::new().route("/webhooks/{namespace}/{trigger}", post(receive)).with_state(Arc::new(webhooks))
}

/// Verifies the signature of a webhook call, and stores its body as an event.
async fn receive(
    State(webhooks): State<Arc<Webhooks>>,
    Path(trigger): Path<TriggerName>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, HttpError> {
    let body = timeout(Duration::from_secs(10), axum::body::to_bytes(body, MAX_EVENT_BYTES)).await;
    let body = body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "timed out reading the request body".into()))?;
    let body = body.map_err(|_| {
        (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over the limit of {MAX_EVENT_BYTES} bytes"))
    })?;
    let webhook = webhooks.find(&trigger).await?;
    let header = |names: [&str; 2]| names.into_iter().find_map(|name| headers.get(name)?.to_str().ok());
    let signature =
        header(SIGNATURE_HEADERS).and_then(|it| decode_hex(it.strip_prefix("sha256=")?)).unwrap_or_default();
    if hmac::verify(&webhook.key, &body, &signature).is_err() {
        return Err((
            StatusCode::UNAUTHORIZED,
            "X-Limpet-Signature must be sha256= and the body's HMAC-SHA256 in hex".into(),
        ));
    }
    let data = serde_json::from_slice(&body)
        .map_err(|error| (StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}")))?;
    let delivery = header(DELIVERY_HEADERS).map_or_else(|| uuid::Uuid::new_v4().to_string(), Into::into);
    let (namespace, name) = &trigger;
    let id = hex(&Sha256::digest(format!("{namespace}/{name}/{delivery}")));
    match connected_storage(&webhooks.replica)?.events.send(namespace, &webhook.event, &data, &id).await {
        Ok(()) => Ok(StatusCode::ACCEPTED),
        Err(error @ Unsent::Invalid(_)) => Err((StatusCode::BAD_REQUEST, error.to_string())),
        Err(error @ Unsent::TooMany) => Err((StatusCode::TOO_MANY_REQUESTS, error.to_string())),
        Err(error @ Unsent::Unavailable(_)) => Err(unavailable(error)),
    }
}

impl Webhooks {
    /// Returns the Trigger's webhook from the cache, or from the API server if the cached one is missing or stale.
    async fn find(&self, trigger: &TriggerName) -> Result<Webhook, HttpError> {
        let cached = lock(&self.cache).get(trigger).cloned().filter(|webhook| webhook.read_at.elapsed() < MAX_KEY_AGE);
        let time_limit = match &cached {
            Some(webhook) if webhook.checked_at.elapsed() < KEY_TTL => return Ok(webhook.clone()),
            // A refresh is not rate limited, so that calls to unknown webhooks cannot lock out one that is in use.
            Some(_) => REFRESH_TIMEOUT,
            None => {
                let is_within_limit = lock(&self.lookup_limiter).try_acquire(&(), 1.0);
                if !is_within_limit {
                    return Err((StatusCode::TOO_MANY_REQUESTS, "too many unknown webhooks are being called".into()));
                }
                LOOKUP_TIMEOUT
            }
        };
        let found = match timeout(time_limit, self.fetch(trigger)).await {
            Ok(Ok(fetched)) => fetched,
            // Keep using the cached key: there is no sign that it has changed, and many senders never retry.
            _ => match cached {
                Some(webhook) => Ok(Webhook { checked_at: Instant::now(), ..webhook }),
                None => Err(unavailable("the operator cannot read the Trigger")),
            },
        };
        match &found {
            Ok(webhook) => lock(&self.cache).insert(trigger.clone(), webhook.clone()),
            Err(_) => lock(&self.cache).remove(trigger),
        };
        found
    }

    /// Reads the Trigger and its Secret from the API server.
    ///
    /// The outer error means that the API server gave no answer. The inner one means that there is no usable webhook.
    async fn fetch(&self, (namespace, name): &TriggerName) -> kube::Result<Result<Webhook, HttpError>> {
        let unknown = || Ok(Err((StatusCode::NOT_FOUND, "there is no such webhook".to_string())));
        let Replica { client, options, .. } = &*self.replica;
        if !(is_object_name(namespace) && is_object_name(name) && options.scope.contains(namespace)) {
            return unknown();
        }
        let triggers = Api::<Trigger>::namespaced(client.clone(), namespace);
        let Some(trigger) = api::get(&triggers, name).await? else { return unknown() };
        let key = webhook_key(client, &trigger).await?;
        let Some((key, event)) = key.zip(trigger.spec.event) else { return unknown() };
        let Ok(key) = key else {
            return Ok(Err(unavailable("the webhook's Secret cannot be read; the Trigger's status says why")));
        };
        let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
        Ok(Ok(Webhook { event: event.name, key, read_at: Instant::now(), checked_at: Instant::now() }))
    }
}

fn decode_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}
