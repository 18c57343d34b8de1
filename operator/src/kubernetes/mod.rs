//! The operator's Kubernetes side: leader election and the controllers.
//!
//! Watch events become inputs of the runtime, and the runtime's changes become statuses, pods and Events. [`run`]
//! starts a replica, which serves HTTP and stands by until it acquires the Lease. `leader::lead` then recovers the runs
//! and starts the controllers of Workflows, WorkerPools, Workers, Triggers and Emissions.

pub(crate) mod api;
mod backoff;
mod cache;
mod emissions;
mod events;
mod fleet;
mod identity;
mod leader;
mod lease;
mod node_cache;
mod options;
mod pools;
mod scope;
mod triggers;
mod uninstall;
mod workers;
mod workflows;

use std::sync::{Arc, OnceLock};

use anyhow::Context;
use kube::{Client, Config};
use tokio::signal::unix::{SignalKind, signal};

use self::lease::Lease;
pub(crate) use self::triggers::webhook_key;
pub use self::{options::Options, scope::Scope, uninstall::remove_workers};
use crate::{
    metrics::Metrics,
    runtime::{Handle, NatsOptions, Storage, Vitals},
    security::Credentials,
    server,
};

/// The state of one operator replica, whether it is the leader or a standby.
pub(crate) struct Replica {
    pub options: Options,
    /// A client whose writes are not fenced by the lease.
    pub client: Client,
    pub credentials: Credentials,
    pub metrics: Metrics,
    pub vitals: Arc<Vitals>,
    /// Set once the storage in NATS has been opened.
    pub storage: OnceLock<Storage>,
    /// Set once this replica has acquired the lease.
    pub is_leading: OnceLock<()>,
    /// Set once this replica, as the leader, has recovered the runs.
    pub runtime: OnceLock<Handle>,
}

impl Replica {
    /// Returns the CA certificate that clients of NATS should trust, in PEM.
    fn nats_ca(&self) -> String {
        self.options.nats_ca.clone().unwrap_or_else(|| self.credentials.ca.clone())
    }

    /// Returns the options for connecting to NATS as `user`.
    fn nats_options(&self, user: crate::security::User) -> NatsOptions {
        NatsOptions {
            servers: self.options.nats_urls.clone(),
            login: self.credentials.login(user),
            ca: Some(self.nats_ca()),
            replicas: self.options.nats_replicas,
            log_bytes: self.options.log_storage,
        }
    }
}

/// Runs one operator replica until it receives SIGTERM or hits a fatal error, such as losing the lease.
pub async fn run(mut options: Options) -> anyhow::Result<()> {
    let mut terminated = signal(SignalKind::terminate())?;
    let config = Config::infer().await.context("cannot find a Kubernetes cluster")?;
    let client = Client::try_from(config.clone())?;
    let configured_scope = options.scope.clone();
    options.scope = configured_scope.permitted(&client).await?;
    let lease = Lease::new(&client, &options);
    let credentials = Credentials::ensure(&client, &options).await?;
    let replica = Arc::new(Replica {
        options,
        client,
        credentials,
        metrics: Metrics::default(),
        vitals: Arc::default(),
        storage: OnceLock::new(),
        is_leading: OnceLock::new(),
        runtime: OnceLock::new(),
    });
    let work = async {
        let storage = Storage::open(&replica.nats_options(crate::security::User::Operator)).await?;
        replica.storage.get_or_init(|| storage.clone());
        lease.acquire().await;
        replica.is_leading.get_or_init(|| ());
        tokio::select! {
            result = leader::lead(Arc::clone(&replica), lease.fenced_client(config)?, storage) => result,
            error = lease.keep_renewing() => Err(error),
        }
    };
    // Shutdown has nothing to flush, because everything that has been acted on is already in the history.
    let result = tokio::select! {
        Err(error) = work => Err(error),
        Err(error) = server::serve(Arc::clone(&replica)) => Err(error),
        error = configured_scope.wait_for_permission_change(&replica.options.scope, &replica.client) => Err(error),
        _ = terminated.recv() => Ok(()),
    };
    lease.release().await;
    result
}
