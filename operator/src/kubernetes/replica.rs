//! The state that an operator replica has whether or not it is the leader.

use std::sync::{Arc, OnceLock};

use kube::Client;
use limpet_runtime::{Handle, LoopHealth, NatsOptions, Storage};
use limpet_store::StoreLink;

use super::options::Options;
use crate::{
    metrics::Metrics,
    security::{Credentials, User},
};

/// The state of one operator replica, whether it is the leader or a standby.
pub struct Replica {
    pub options: Options,
    /// A client whose writes are not fenced by the lease.
    pub client: Client,
    pub credentials: Credentials,
    pub metrics: Metrics,
    pub loop_health: Arc<LoopHealth>,
    /// Set once the storage in NATS has been opened.
    pub storage: OnceLock<Storage>,
    /// Set once this replica has acquired the lease.
    pub is_leading: OnceLock<()>,
    /// Set once this replica, as the leader, has recovered the runs.
    pub runtime: OnceLock<Handle>,
}

impl Replica {
    /// Returns the CA certificate that clients of NATS should trust, in PEM.
    pub fn nats_ca(&self) -> String {
        self.options.nats_ca.clone().unwrap_or_else(|| self.credentials.ca.clone())
    }

    /// Returns how to reach the artifact store, if there is one.
    pub fn store_link(&self) -> Option<StoreLink> {
        let url = format!("https://{}", self.options.store_host()?);
        Some(StoreLink { url, ca: Some(self.credentials.ca.clone()), key: self.credentials.store_key.clone() })
    }

    /// Returns the options for connecting to NATS as `user`.
    pub fn nats_options(&self, user: User) -> NatsOptions {
        NatsOptions {
            servers: self.options.nats_urls.clone(),
            login: self.credentials.login(user),
            ca: Some(self.nats_ca()),
            replicas: self.options.nats_replicas,
            log_bytes: self.options.log_storage,
        }
    }
}
