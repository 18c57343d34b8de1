//! Events over HTTP, signed with a Trigger's secret.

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

use super::{Refusal, storage, unavailable};
use crate::{
    hex,
    kubernetes::{Replica, api, webhook_key},
    lock,
    runtime::{Budget, Unsent},
};

/// The second of each pair is GitHub's.
const SIGNATURE_HEADERS: [&str; 2] = ["x-limpet-signature", "x-hub-signature-256"];
const DELIVERY_HEADERS: [&str; 2] = ["x-limpet-delivery", "x-github-delivery"];
/// How long a Trigger's key is used before it is read again.
const KEY_TTL: Duration = Duration::from_secs(5);
/// How long it is still used while the API server is away.
const MAX_KEY_AGE: Duration = Duration::from_mins(15);
/// How long a caller waits for the API server, with a key at hand and without.
const RECHECK_LIMIT: Duration = Duration::from_secs(2);
const LOOKUP_LIMIT: Duration = Duration::from_secs(15);
/// Anyone can cause one of these, so they must not become a load on the API server.
const LOOKUPS_PER_SECOND: f64 = 20.0;

/// A namespace, and the name of a Trigger.
type Address = (String, String);

#[derive(Clone)]
struct Hook {
    event: String,
    key: hmac::Key,
    read_at: Instant,
    /// When the API server was last asked, whether or not it answered.
    checked_at: Instant,
}

struct Webhooks {
    replica: Arc<Replica>,
    known: Mutex<HashMap<Address, Hook>>,
    lookups: Mutex<Budget<()>>,
}

pub(super) fn routes(replica: &Arc<Replica>) -> Router {
    let lookups = Mutex::new(Budget::new(LOOKUPS_PER_SECOND, 5.0 * LOOKUPS_PER_SECOND));
    let webhooks = Webhooks { replica: Arc::clone(replica), known: Mutex::default(), lookups };
    Router::new().route("/webhooks/{namespace}/{trigger}", post(receive)).with_state(Arc::new(webhooks))
}

async fn receive(
    State(webhooks): State<Arc<Webhooks>>,
    Path(address): Path<Address>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let body = timeout(Duration::from_secs(10), axum::body::to_bytes(body, MAX_EVENT_BYTES)).await;
    let body = body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body took too long".into()))?;
    let body = body.map_err(|_| {
        (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over the limit of {MAX_EVENT_BYTES} bytes"))
    })?;
    let hook = webhooks.find(&address).await?;
    let header = |names: [&str; 2]| names.into_iter().find_map(|name| headers.get(name)?.to_str().ok());
    let signature = header(SIGNATURE_HEADERS).and_then(|it| unhex(it.strip_prefix("sha256=")?)).unwrap_or_default();
    if hmac::verify(&hook.key, &body, &signature).is_err() {
        return Err((
            StatusCode::UNAUTHORIZED,
            "X-Limpet-Signature must be sha256= and the body's HMAC-SHA256 in hex".into(),
        ));
    }
    let data = serde_json::from_slice(&body)
        .map_err(|error| (StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}")))?;
    let delivery = header(DELIVERY_HEADERS).map_or_else(|| uuid::Uuid::new_v4().to_string(), Into::into);
    let id = hex(&Sha256::digest(format!("{}/{}/{delivery}", address.0, address.1)));
    match storage(&webhooks.replica)?.events.send(&address.0, &hook.event, &data, &id).await {
        Ok(()) => Ok(StatusCode::ACCEPTED),
        Err(unsent @ Unsent::Invalid(_)) => Err((StatusCode::BAD_REQUEST, unsent.to_string())),
        Err(unsent @ Unsent::TooMany) => Err((StatusCode::TOO_MANY_REQUESTS, unsent.to_string())),
        Err(unsent @ Unsent::Unavailable(_)) => Err(unavailable(unsent)),
    }
}

impl Webhooks {
    async fn find(&self, address: &Address) -> Result<Hook, Refusal> {
        let known = lock(&self.known).get(address).cloned().filter(|hook| hook.read_at.elapsed() < MAX_KEY_AGE);
        let limit = match &known {
            Some(hook) if hook.checked_at.elapsed() < KEY_TTL => return Ok(hook.clone()),
            // Strangers who use up the lookups do not shut out a webhook that is in use.
            Some(_) => RECHECK_LIMIT,
            None if lock(&self.lookups).spend(&(), 1.0) => LOOKUP_LIMIT,
            None => return Err((StatusCode::TOO_MANY_REQUESTS, "too many unknown webhooks are being called".into())),
        };
        let found = match timeout(limit, self.look_up(address)).await {
            Ok(Ok(answer)) => answer,
            // Nothing says that the key has changed, and many senders never try again.
            _ => known
                .map(|hook| Hook { checked_at: Instant::now(), ..hook })
                .ok_or_else(|| unavailable("the operator cannot read the Trigger")),
        };
        match &found {
            Ok(hook) => lock(&self.known).insert(address.clone(), hook.clone()),
            Err(_) => lock(&self.known).remove(address),
        };
        found
    }

    /// The outer error means that the API server has not told.
    async fn look_up(&self, (namespace, name): &Address) -> kube::Result<Result<Hook, Refusal>> {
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
        Ok(Ok(Hook { event: event.name, key, read_at: Instant::now(), checked_at: Instant::now() }))
    }
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}
