//! Leader election with a Kubernetes Lease. The rules are in `election`.
//!
//! The lease only keeps two replicas from competing for leadership: what fences a former leader is the epoch in the
//! history. So, unlike with the usual leader election, the leader keeps leading while the API server is unavailable,
//! and running steps are not affected.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::anyhow;
use http::Request;
use k8s_openapi::{
    api::coordination::v1::{self, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
};
use kube::{
    Api, Client, Config,
    api::PostParams,
    client::{Body, ClientBuilder},
};
use tokio::time::{sleep, timeout};
use tower::filter::FilterLayer;

use super::{
    election::{LEASE_SECONDS, Standby, may_send, other_holder},
    options::Options,
};
use crate::{lock, now};

const RENEW_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

/// This replica's handle on the Lease object.
pub struct Lease {
    api: Api<v1::Lease>,
    name: String,
    identity: String,
    /// When the last successful renewal was sent.
    renewed_at: Arc<Mutex<Option<Instant>>>,
}

impl Lease {
    pub fn new(client: &Client, options: &Options) -> Self {
        let api = Api::namespaced(client.clone(), &options.namespace);
        Self { api, name: options.name.clone(), identity: options.pod_name.clone(), renewed_at: Arc::default() }
    }

    /// Waits until this replica has acquired the lease.
    pub async fn acquire(&self) {
        let mut standby = Standby::new(&self.identity, Instant::now());
        loop {
            match self.read().await {
                Ok(lease) => {
                    let is_free = standby.observe(&lease, Instant::now());
                    if is_free {
                        let claimed = self.claim(lease).await;
                        if claimed.is_ok() {
                            tracing::info!("acquired the lease and became the leader");
                            return;
                        }
                    }
                }
                Err(error) => {
                    tracing::warn!("cannot read the Lease {}: {error:#}", self.name);
                    standby.on_read_error(Instant::now());
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Renews the lease periodically, and returns an error once another replica holds it.
    pub async fn keep_renewing(&self) -> anyhow::Error {
        loop {
            sleep(RENEW_INTERVAL).await;
            let renewal = match self.read().await {
                Ok(lease) => match other_holder(&lease, &self.identity) {
                    Some(holder) => return anyhow!("leader election lost: {holder} has taken over the lease"),
                    None => self.claim(lease).await,
                },
                Err(error) => Err(error),
            };
            if let Err(error) = renewal {
                tracing::warn!("cannot renew the Lease {}: {error:#}", self.name);
            }
        }
    }

    /// Releases the lease if this replica holds it, so that a standby can take over at once.
    pub async fn release(&self) {
        let was_acquired = lock(&self.renewed_at).take().is_some();
        if !was_acquired {
            return;
        }
        let Ok(lease) = self.read().await else { return };
        if other_holder(&lease, &self.identity).is_some() {
            return;
        }
        if let Err(error) = self.write(v1::Lease { spec: Some(LeaseSpec::default()), ..lease }).await {
            tracing::warn!("cannot release the Lease {}: {error:#}", self.name);
        }
    }

    /// Returns a client that rejects writes whenever the lease may have expired, as after a long pause of the process.
    pub fn fenced_client(&self, config: Config) -> anyhow::Result<Client> {
        let renewed_at = Arc::clone(&self.renewed_at);
        let fence = FilterLayer::new(move |request: Request<Body>| {
            let is_allowed = may_send(request.method(), *lock(&renewed_at), Instant::now());
            if is_allowed { Ok(request) } else { Err("the lease has not been renewed") }
        });
        let builder = ClientBuilder::try_from(config)?;
        // The filter needs a service that can be cloned.
        Ok(builder.with_layer(&tower::buffer::BufferLayer::new(1024)).with_layer(&fence).build())
    }

    /// Gets the Lease, or returns a new, unsaved one if it does not exist.
    async fn read(&self) -> anyhow::Result<v1::Lease> {
        let new =
            || v1::Lease { metadata: ObjectMeta { name: Some(self.name.clone()), ..Default::default() }, spec: None };
        Ok(timeout(REQUEST_TIMEOUT, self.api.get_opt(&self.name)).await??.unwrap_or_else(new))
    }

    /// Writes this replica into the Lease as its holder, which acquires or renews it.
    async fn claim(&self, lease: v1::Lease) -> anyhow::Result<()> {
        let spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(LEASE_SECONDS.into()),
            renew_time: Some(MicroTime(now().into())),
            ..LeaseSpec::default()
        };
        let sent_at = Instant::now();
        self.write(v1::Lease { spec: Some(spec), ..lease }).await?;
        *lock(&self.renewed_at) = Some(sent_at);
        Ok(())
    }

    /// Creates or replaces the Lease. Fails if the Lease has changed since it was read.
    async fn write(&self, lease: v1::Lease) -> anyhow::Result<()> {
        let params = PostParams::default();
        match lease.metadata.resource_version {
            Some(_) => timeout(REQUEST_TIMEOUT, self.api.replace(&self.name, &params, &lease)).await??,
            None => timeout(REQUEST_TIMEOUT, self.api.create(&params, &lease)).await??,
        };
        Ok(())
    }
}
