//! Grants: statements of what a client may do, which the operator signs and the store verifies.

use std::time::{Duration, SystemTime};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use limpet_protocol::{encode, store::StoreAccess};
use ring::hmac;
use serde::{Deserialize, Serialize};

/// How long a grant lasts. It covers a long upload, and a long outage of the operator.
const LIFETIME: Duration = Duration::from_hours(24);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    /// To read those blobs of a namespace whose ids the client knows.
    Read(String),
    /// To do that, and to add blobs to the namespace.
    Write(String),
    /// To see the usage of all namespaces, and to sweep them.
    Sweep,
}

#[derive(Serialize, Deserialize)]
struct Grant {
    right: Right,
    /// In seconds since the Unix epoch.
    expires: u64,
}

/// The key that the operator and the store share.
#[derive(Clone)]
pub struct StoreKey(hmac::Key);

impl StoreKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub(crate) fn sign(&self, right: Right, now: SystemTime) -> String {
        let grant = encode(&Grant { right, expires: unix_seconds(now + LIFETIME) });
        format!("{}.{}", URL_SAFE_NO_PAD.encode(&grant), URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, &grant)))
    }

    /// Returns the right that a grant gives, if this key signed it and it has not expired.
    pub(crate) fn verify(&self, grant: &str, now: SystemTime) -> Option<Right> {
        let (grant, signature) = grant.split_once('.')?;
        let grant = URL_SAFE_NO_PAD.decode(grant).ok()?;
        hmac::verify(&self.0, &grant, &URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        let Grant { right, expires } = serde_json::from_slice(&grant).ok()?;
        (unix_seconds(now) < expires).then_some(right)
    }
}

fn unix_seconds(at: SystemTime) -> u64 {
    at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// Where a store is, and the key with which to let others use it.
#[derive(Clone)]
pub struct StoreLink {
    pub url: String,
    /// The CA certificate in PEM, if the URL is `https`.
    pub ca: Option<String>,
    pub key: StoreKey,
}

impl StoreLink {
    pub fn access(&self, right: Right) -> StoreAccess {
        StoreAccess { url: self.url.clone(), ca: self.ca.clone(), grant: self.key.sign(right, SystemTime::now()) }
    }
}
