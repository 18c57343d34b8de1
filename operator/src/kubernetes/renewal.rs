//! Renews the TLS certificates of NATS and the artifact store, and makes each NATS server load its new one.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::jiff;
use limpet_crds::Timestamp;
use limpet_runtime::{Nats, NatsOptions};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{replica::Replica, secret::ensure_credentials};

/// How soon to check again after an error or a reload. The kubelet takes up to two minutes to update a mounted Secret.
const RETRY_INTERVAL: Duration = Duration::from_secs(20);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// Whether all NATS servers had the newest certificate when they were asked.
enum Servers {
    UpToDate,
    Outdated,
}

/// Periodically renews the certificate if that is due, and reloads the servers that have an old one. Never returns.
///
/// `system` logs in to the system account of NATS.
pub async fn renew(replica: Arc<Replica>, system: NatsOptions) {
    loop {
        let check = async {
            let credentials = ensure_credentials(&replica.client, &replica.options).await?;
            if replica.options.nats_ca.is_some() {
                // The servers have a certificate of their own.
                return Ok(Servers::UpToDate);
            }
            reload_outdated(&Nats::connect(&system).await?, credentials.certificate_expiry).await
        };
        let delay = match check.await {
            Ok(Servers::UpToDate) => (replica.options.certificate_lifetime / 20).min(MAX_INTERVAL),
            Ok(Servers::Outdated) => RETRY_INTERVAL,
            Err(error) => {
                tracing::warn!("cannot check the certificate of NATS: {error:#}");
                RETRY_INTERVAL
            }
        };
        sleep(delay).await;
    }
}

/// Reloads each server whose certificate does not expire at `expiry`.
async fn reload_outdated(nats: &Nats, expiry: Timestamp) -> anyhow::Result<Servers> {
    let inbox = nats.client.new_inbox();
    let mut replies = nats.client.subscribe(inbox.clone()).await?;
    nats.client.publish_with_reply("$SYS.REQ.SERVER.PING.VARZ", inbox, Default::default()).await?;
    let mut up_to_date = 0;
    while let Ok(Some(reply)) = timeout(Duration::from_secs(2), replies.next()).await {
        let reply: Value = serde_json::from_slice(&reply.payload)?;
        let text = |pointer| reply.pointer(pointer).and_then(Value::as_str);
        let loaded_expiry = text("/data/tls_cert_not_after").and_then(|at| at.parse::<jiff::Timestamp>().ok());
        // A server that is too old to report its certificate's expiry loads the new one at its next restart.
        if loaded_expiry.is_none_or(|at| at.as_second() == expiry.as_millis() / 1000) {
            up_to_date += 1;
        } else if let Some(server) = text("/server/id") {
            tracing::info!(server = text("/server/name"), "reloading NATS to load its new certificate");
            let reply = nats.client.request(format!("$SYS.REQ.SERVER.{server}.RELOAD"), Default::default()).await?;
            let error = &serde_json::from_slice::<Value>(&reply.payload)?["error"];
            anyhow::ensure!(error.is_null(), "a server cannot reload: {error}");
        }
    }
    Ok(if up_to_date >= nats.options.replicas { Servers::UpToDate } else { Servers::Outdated })
}
