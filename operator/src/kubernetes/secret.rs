//! The Secret that holds an installation's keys and passwords.
//!
//! The operator creates the Secret, so no run of Helm can change it.

use anyhow::Context;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, Client, api::PostParams};

use super::{
    api::{self, with_timeout},
    options::Options,
};
use crate::security::{Credentials, SecretData, desired_data};

/// Reads the Secret, after generating whatever it lacks and renewing the certificate if that is due.
pub async fn ensure_credentials(client: &Client, options: &Options) -> anyhow::Result<Credentials> {
    let secrets = Api::<Secret>::namespaced(client.clone(), &options.namespace);
    let name = &options.name;
    let describe_failure = || format!("cannot set up the Secret {}/{name}", options.namespace);
    let mut conflicts = 0;
    loop {
        let mut secret = with_timeout(secrets.get_opt(name)).await.with_context(describe_failure)?.unwrap_or_default();
        let text = |(key, value): (String, ByteString)| (key, String::from_utf8_lossy(&value.0).into_owned());
        let current: SecretData = secret.data.take().into_iter().flatten().map(text).collect();
        let desired =
            desired_data(current.clone(), &options.nats_urls, options.store_host(), options.certificate_lifetime)
                .with_context(describe_failure)?;
        if desired == current {
            return Credentials::parse(&current).with_context(describe_failure);
        }
        secret.metadata.name = Some(name.clone());
        secret.string_data = Some(desired);
        let written = match secret.metadata.resource_version {
            Some(_) => with_timeout(secrets.replace(name, &PostParams::default(), &secret)).await,
            None => with_timeout(secrets.create(&PostParams::default(), &secret)).await,
        };
        match written {
            Ok(_) => {}
            // Another replica wrote first. The retries are limited, since an admission webhook may always reply so.
            Err(error) if api::status_code(&error) == Some(409) && conflicts < api::MAX_CONFLICTS => conflicts += 1,
            Err(error) => return Err(error).with_context(describe_failure),
        }
    }
}
