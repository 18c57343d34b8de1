//! Generates and parses an installation's keys and passwords, which are stored in a Secret.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use k8s_openapi::jiff;
use limpet_crds::Timestamp;
use limpet_protocol::RunId;
use limpet_runtime::Login;
use limpet_store::StoreKey;
use ring::hmac;

use super::certificates::{self, Server};
use crate::{now, projection::digest};

const ACCOUNTS_TEMPLATE: &str = include_str!("accounts.conf");
const PASSWORD_KEYS: [&str; 3] = ["operator-password", "callout-password", "system-password"];

/// The contents of the Secret, by key.
pub type SecretData = BTreeMap<String, String>;

/// The parsed contents of the Secret.
pub struct Credentials {
    /// The CA certificate in PEM.
    pub ca: String,
    /// A hash of the CA's key, which stays the same when the CA's certificate is renewed.
    pub ca_digest: String,
    pub certificate_expiry: Timestamp,
    /// The key that signs responses to the auth callout.
    pub issuer: nkeys::KeyPair,
    pub read_key: ReadKey,
    /// The key that signs grants for the artifact store.
    pub store_key: StoreKey,
    passwords: [String; 3],
}

/// The NATS users that the operator logs in as.
#[derive(Clone, Copy)]
pub enum User {
    Operator,
    Callout,
    System,
}

/// The key that signs and verifies read tokens. Each token gives access to one run's logs and outputs.
pub struct ReadKey(hmac::Key);

impl ReadKey {
    /// Returns the run's read token.
    pub fn token(&self, run: &RunId) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, run.to_string().as_bytes()))
    }

    /// Returns whether `token` is the run's read token.
    pub fn verify(&self, run: &RunId, token: &[u8]) -> bool {
        URL_SAFE_NO_PAD.decode(token).is_ok_and(|tag| hmac::verify(&self.0, run.to_string().as_bytes(), &tag).is_ok())
    }
}

impl Credentials {
    pub fn parse(data: &SecretData) -> anyhow::Result<Self> {
        let value = |key: &str| data.get(key).cloned().unwrap_or_default();
        Ok(Self {
            ca: value("ca.crt"),
            ca_digest: digest(value("ca.key").as_bytes()),
            certificate_expiry: expiry(data).context("it has no expiry")?,
            issuer: nkeys::KeyPair::from_seed(&value("issuer-seed"))?,
            read_key: ReadKey(hmac::Key::new(hmac::HMAC_SHA256, value("read-key").as_bytes())),
            store_key: StoreKey::new(value("store-key").as_bytes()),
            passwords: PASSWORD_KEYS.map(value),
        })
    }

    /// Returns the name and password of a NATS user.
    pub fn login(&self, user: User) -> Login {
        let [operator, callout, system] = self.passwords.clone();
        match user {
            User::Operator => Login::User { name: "operator", password: operator },
            User::Callout => Login::User { name: "callout", password: callout },
            User::System => Login::User { name: "system", password: system },
        }
    }
}

/// Returns when the stored certificate expires.
fn expiry(data: &SecretData) -> Option<Timestamp> {
    data.get("expires")?.parse::<jiff::Timestamp>().ok().map(Into::into)
}

/// Returns what the Secret should hold: `data`, with missing keys generated and the certificates reissued if necessary.
pub fn desired_data(
    mut data: SecretData,
    nats_urls: &[String],
    store_host: Option<String>,
    lifetime: Duration,
) -> anyhow::Result<SecretData> {
    let random = || [uuid::Uuid::new_v4(), uuid::Uuid::new_v4()].map(|half| half.simple().to_string()).concat();
    for key in PASSWORD_KEYS.into_iter().chain(["read-key", "store-key"]) {
        data.entry(key.into()).or_insert_with(random);
    }
    let seed = data.entry("issuer-seed".into()).or_insert(nkeys::KeyPair::new_account().seed()?);
    let mut accounts = ACCOUNTS_TEMPLATE.replace("{issuer}", &nkeys::KeyPair::from_seed(seed)?.public_key());
    for (key, password) in data.iter().filter(|(key, _)| PASSWORD_KEYS.contains(&key.as_str())) {
        accounts = accounts.replace(&format!("{{{key}}}"), password);
    }

    let servers = nats_urls.iter().map(|url| Ok(url.parse::<async_nats::ServerAddr>()?.host().to_string()));
    let hosts: Vec<String> = servers.collect::<anyhow::Result<_>>().context("a NATS URL is not valid")?;
    // Renew after two thirds of the lifetime, or if the configured lifetime has become much shorter.
    let acceptable_remainder = lifetime / 3..=lifetime + lifetime / 3;
    let is_due = expiry(&data).is_none_or(|at| !acceptable_remainder.contains(&at.since(now())));
    // Only a new certificate makes the servers reload, so a change to the accounts issues one too.
    let settings = [
        ("hosts", hosts.join(",")),
        ("store-host", store_host.clone().unwrap_or_default()),
        ("accounts.conf", accounts),
    ];
    let have_settings_changed = settings.iter().any(|(key, value)| data.get(*key) != Some(value));
    if is_due || !data.contains_key("ca.key") || have_settings_changed {
        let until = now() + lifetime;
        let ca_key = data.entry("ca.key".into()).or_insert(certificates::generate_ca_key()?);
        let issued = certificates::issue(ca_key, Server::Nats, hosts, until)?;
        let of_store = certificates::issue(ca_key, Server::Store, Vec::from_iter(store_host), until)?;
        let new = [
            ("ca.crt", issued.ca),
            ("tls.crt", issued.certificate),
            ("tls.key", issued.key),
            ("store.crt", of_store.certificate),
            ("store.key", of_store.key),
            ("expires", until.to_string()),
        ];
        data.extend(new.into_iter().chain(settings).map(|(key, value)| (key.into(), value)));
    }
    Ok(data)
}
