//! Runs the artifact store as the Helm chart configures it. It does not call the Kubernetes API.

use std::{collections::BTreeMap, fs, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Context;
use clap::Args;
use limpet_crds::Quantity;
use limpet_store::{Backend, BucketOptions, CertificateFiles, Policy, StoreKey};
use tokio::signal::unix::{SignalKind, signal};

use super::{options::parse_duration, server::listen};

/// The flags and environment variables of `limpet-operator store`.
#[derive(Args)]
pub struct StoreOptions {
    /// The address to listen on
    #[arg(long, default_value = "[::]:9443")]
    address: SocketAddr,
    /// The directory that has store-key, store.crt and store.key from the operator's Secret
    #[arg(long, default_value = "/etc/limpet")]
    credentials: PathBuf,
    /// The directory that holds the content, unless there is a bucket
    #[arg(long, default_value = "/data")]
    directory: PathBuf,
    /// The most that the directory may hold
    #[arg(long, env = "LIMPET_STORE_CAPACITY", value_parser = parse_bytes)]
    capacity: Option<u64>,

    /// The bucket that holds the content: s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX
    #[arg(long, env = "LIMPET_BUCKET_URL")]
    bucket_url: Option<String>,
    /// Settings of the bucket, such as its endpoint and region, as a JSON object of strings
    #[arg(long, env = "LIMPET_BUCKET_OPTIONS", default_value = "{}", value_parser = parse_strings)]
    bucket_options: BTreeMap<String, String>,
    /// The CA certificate in PEM, for a bucket that has no public certificate
    #[arg(long, env = "LIMPET_BUCKET_CA")]
    bucket_ca: Option<String>,

    /// The most that each namespace may hold
    #[arg(long, env = "LIMPET_STORE_QUOTA", value_parser = parse_bytes)]
    quota: Option<u64>,
    /// The quotas of particular namespaces, as a JSON object of strings
    #[arg(long, env = "LIMPET_STORE_QUOTAS", default_value = "{}", value_parser = parse_strings)]
    quotas: BTreeMap<String, String>,
    /// How long content stays after its upload, even if nothing refers to it
    #[arg(long, env = "LIMPET_KEEP_UNREFERENCED", default_value = "1h", value_parser = parse_duration)]
    keep_unreferenced: Duration,
}

/// Serves the store until SIGTERM arrives. An upload that is cut off leaves nothing, and its client repeats it.
pub async fn run_store(options: StoreOptions) -> anyhow::Result<()> {
    let mut terminated = signal(SignalKind::terminate())?;
    let key_file = options.credentials.join("store-key");
    let key = fs::read(&key_file).with_context(|| format!("cannot read {}", key_file.display()))?;
    let certificate = CertificateFiles {
        certificate: options.credentials.join("store.crt"),
        key: options.credentials.join("store.key"),
    };
    let backend = match options.bucket_url {
        Some(url) => {
            let bucket = BucketOptions { url, options: options.bucket_options, ca: options.bucket_ca };
            Backend::bucket(bucket).context("cannot use the bucket")?
        }
        None => Backend::volume(&options.directory, true)?,
    };
    let quotas = options.quotas.into_iter().map(|(namespace, size)| Ok((namespace, parse_bytes(&size)?)));
    let policy = Policy {
        keep_unreferenced: options.keep_unreferenced,
        capacity: options.capacity,
        quota: options.quota,
        quotas: quotas.collect::<anyhow::Result<_>>().context("a quota is not valid")?,
    };
    let listener = listen(options.address).await?;
    tokio::select! {
        result = limpet_store::serve(listener, Some(certificate), StoreKey::new(&key), backend, policy) => result,
        _ = terminated.recv() => Ok(()),
    }
}

fn parse_bytes(text: &str) -> anyhow::Result<u64> {
    Ok(Quantity::new(text).units()?)
}

fn parse_strings(json: &str) -> serde_json::Result<BTreeMap<String, String>> {
    serde_json::from_str(json)
}
