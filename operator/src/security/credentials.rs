//! The Secret that holds an install's keys. The operator makes it, so no run of Helm can change it.

use std::collections::BTreeMap;

use anyhow::Context;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use k8s_openapi::{ByteString, api::core::v1::Secret, jiff};
use kube::{Api, Client, api::PostParams};
use limpet_crds::Timestamp;
use limpet_protocol::RunId;
use ring::hmac;

use super::certificates;
use crate::{
    kubernetes::{
        Options,
        api::{self, in_time},
    },
    now,
    projection::digest,
    runtime::Login,
};

const ACCOUNTS: &str = include_str!("accounts.conf");
const PASSWORDS: [&str; 3] = ["operator-password", "callout-password", "system-password"];

type Values = BTreeMap<String, String>;

pub struct Credentials {
    /// In PEM.
    pub ca: String,
    /// Stays the same when the CA's certificate is renewed.
    pub ca_digest: String,
    pub certificate_expiry: Timestamp,
    pub issuer: nkeys::KeyPair,
    pub read_key: ReadKey,
    passwords: [String; 3],
}

#[derive(Clone, Copy)]
pub enum User {
    Operator,
    Callout,
    System,
}

/// Makes and checks the tokens that open one run's logs and outputs.
pub struct ReadKey(hmac::Key);

impl ReadKey {
    pub fn token(&self, run: &RunId) -> String {
        URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, run.to_string().as_bytes()))
    }

    pub fn opens(&self, run: &RunId, token: &[u8]) -> bool {
        URL_SAFE_NO_PAD.decode(token).is_ok_and(|tag| hmac::verify(&self.0, run.to_string().as_bytes(), &tag).is_ok())
    }
}

impl Credentials {
    /// Reads the Secret, after making whatever it lacks and renewing what is due.
    pub async fn ensure(client: &Client, options: &Options) -> anyhow::Result<Self> {
        let (secrets, name) = (Api::<Secret>::namespaced(client.clone(), &options.namespace), &options.name);
        let failed = || format!("cannot set up the Secret {}/{name}", options.namespace);
        let mut conflicts = 0;
        loop {
            let mut secret = in_time(secrets.get_opt(name)).await.with_context(failed)?.unwrap_or_default();
            let text = |(key, value): (String, ByteString)| (key, String::from_utf8_lossy(&value.0).into_owned());
            let found: Values = secret.data.take().into_iter().flatten().map(text).collect();
            let wanted = complete(found.clone(), options).with_context(failed)?;
            if wanted == found {
                return Self::read(&found).with_context(failed);
            }
            (secret.metadata.name, secret.string_data) = (Some(name.clone()), Some(wanted));
            let written = match secret.metadata.resource_version {
                Some(_) => in_time(secrets.replace(name, &PostParams::default(), &secret)).await,
                None => in_time(secrets.create(&PostParams::default(), &secret)).await,
            };
            match written {
                // Another replica was first, unless admission keeps answering so.
                Err(error) if api::code(&error) == Some(409) && conflicts < api::MAX_CONFLICTS => conflicts += 1,
                written => drop(written.with_context(failed)?),
            }
        }
    }

    fn read(values: &Values) -> anyhow::Result<Self> {
        let value = |key: &str| values.get(key).cloned().unwrap_or_default();
        Ok(Self {
            ca: value("ca.crt"),
            ca_digest: digest(value("ca.key").as_bytes()),
            certificate_expiry: expiry(values).context("it has no expiry")?,
            issuer: nkeys::KeyPair::from_seed(&value("issuer-seed"))?,
            read_key: ReadKey(hmac::Key::new(hmac::HMAC_SHA256, value("read-key").as_bytes())),
            passwords: PASSWORDS.map(value),
        })
    }

    pub fn login(&self, user: User) -> Login {
        let [operator, callout, system] = self.passwords.clone();
        match user {
            User::Operator => Login::User { name: "operator", password: operator },
            User::Callout => Login::User { name: "callout", password: callout },
            User::System => Login::User { name: "system", password: system },
        }
    }
}

fn expiry(values: &Values) -> Option<Timestamp> {
    values.get("expires")?.parse::<jiff::Timestamp>().ok().map(Into::into)
}

fn complete(mut values: Values, options: &Options) -> anyhow::Result<Values> {
    let random = || [uuid::Uuid::new_v4(), uuid::Uuid::new_v4()].map(|half| half.simple().to_string()).concat();
    for key in PASSWORDS.into_iter().chain(["read-key"]) {
        values.entry(key.into()).or_insert_with(random);
    }
    let seed = values.entry("issuer-seed".into()).or_insert(nkeys::KeyPair::new_account().seed()?);
    let mut accounts = ACCOUNTS.replace("{issuer}", &nkeys::KeyPair::from_seed(seed)?.public_key());
    for (key, password) in values.iter().filter(|(key, _)| PASSWORDS.contains(&key.as_str())) {
        accounts = accounts.replace(&format!("{{{key}}}"), password);
    }

    let servers = options.nats_urls.iter().map(|url| Ok(url.parse::<async_nats::ServerAddr>()?.host().to_string()));
    let hosts: Vec<String> = servers.collect::<anyhow::Result<_>>().context("a NATS URL is not valid")?;
    let lifetime = options.certificate_lifetime;
    let is_due = expiry(&values).is_none_or(|at| !(lifetime / 3..=lifetime + lifetime / 3).contains(&at.since(now())));
    // A new certificate is what makes the servers reload, so new accounts bring one too.
    let settings = [("hosts", hosts.join(",")), ("accounts.conf", accounts)];
    if is_due || !values.contains_key("ca.key") || settings.iter().any(|(key, value)| values.get(*key) != Some(value)) {
        let until = now() + lifetime;
        let authority = values.entry("ca.key".into()).or_insert(certificates::new_authority_key()?);
        let issued = certificates::issue(authority, hosts, until)?;
        let new = [
            ("ca.crt", issued.ca),
            ("tls.crt", issued.certificate),
            ("tls.key", issued.key),
            ("expires", until.to_string()),
        ];
        values.extend(new.into_iter().chain(settings).map(|(key, value)| (key.into(), value)));
    }
    Ok(values)
}
