//! The Kubernetes edge. Watches become inputs of the runtime, and its changes become statuses, pods and Events.

pub(crate) mod api;
mod backoff;
mod emissions;
mod events;
mod fleet;
mod identity;
mod leader;
mod lease;
mod mirror;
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

/// What every replica has, whether it leads or stands by.
pub(crate) struct Replica {
    pub options: Options,
    /// Not fenced by the lease.
    pub client: Client,
    pub credentials: Credentials,
    pub metrics: Metrics,
    pub vitals: Arc<Vitals>,
    pub storage: OnceLock<Storage>,
    /// Set once this replica has the lease, and once it has recovered the runs.
    pub is_leading: OnceLock<()>,
    pub runtime: OnceLock<Handle>,
}

impl Replica {
    fn nats_ca(&self) -> String {
        self.options.nats_ca.clone().unwrap_or_else(|| self.credentials.ca.clone())
    }

    fn nats(&self, user: crate::security::User) -> NatsOptions {
        NatsOptions {
            servers: self.options.nats_urls.clone(),
            login: self.credentials.login(user),
            ca: Some(self.nats_ca()),
            replicas: self.options.nats_replicas,
            log_bytes: self.options.log_storage,
        }
    }
}

/// Returns when the process is told to stop, or cannot go on.
pub async fn run(mut options: Options) -> anyhow::Result<()> {
    let mut terminated = signal(SignalKind::terminate())?;
    let config = Config::infer().await.context("cannot find a Kubernetes cluster")?;
    let client = Client::try_from(config.clone())?;
    let wanted = options.scope.clone();
    options.scope = wanted.permitted(&client).await?;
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
        let storage = Storage::open(&replica.nats(crate::security::User::Operator)).await?;
        replica.storage.get_or_init(|| storage.clone());
        lease.acquire().await;
        replica.is_leading.get_or_init(|| ());
        tokio::select! {
            result = leader::lead(Arc::clone(&replica), lease.fenced_client(config)?, storage) => result,
            error = lease.keep() => Err(error),
        }
    };
    // There is nothing to flush: whatever has been acted on is in the history.
    let result = tokio::select! {
        Err(error) = work => Err(error),
        Err(error) = server::serve(Arc::clone(&replica)) => Err(error),
        error = wanted.outdates(&replica.options.scope, &replica.client) => Err(error),
        _ = terminated.recv() => Ok(()),
    };
    lease.release().await;
    result
}
