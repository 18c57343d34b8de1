//! The operator's Kubernetes side: leader election and the controllers.
//!
//! Watch events become inputs of the runtime, and the runtime's changes become statuses, pods and Events. [`run`]
//! starts a replica, which serves HTTP and stands by until it acquires the Lease. `leader::lead` then recovers the runs
//! and starts the controllers.
//!
//! | Part | Modules |
//! |---|---|
//! | Every replica | `options`, `replica`, `secret`, `server`, `monitoring`, `lease`, `election` |
//! | The leader | `leader`, `shared`, `relay`, `fleet`, `identity`, `renewal`, `references` |
//! | One controller for each kind | `workflows`, `pools`, `workers`, `triggers`, `emissions` |
//! | Watches and caches | `scope`, `watch_events`, `cache`, `node_cache`, `recent_warmth` |
//! | Helpers | `api`, `backoff`, `events`, `pods`, `webhook_key` |
//! | The artifact store's process | `store` |
//! | Helm hooks | `uninstall`, `health_check` |

mod api;
mod backoff;
mod cache;
mod election;
mod emissions;
mod events;
mod fleet;
mod health_check;
mod identity;
mod leader;
mod lease;
mod monitoring;
mod node_cache;
mod options;
mod pods;
mod pools;
mod recent_warmth;
mod references;
mod relay;
mod renewal;
mod replica;
mod scope;
mod secret;
mod server;
mod shared;
mod store;
mod triggers;
mod uninstall;
mod watch_events;
mod webhook_key;
mod workers;
mod workflows;

use std::sync::{Arc, OnceLock};

use anyhow::Context;
use kube::{Client, Config};
use limpet_runtime::Storage;
use tokio::signal::unix::{SignalKind, signal};

pub use self::{
    health_check::check_health,
    options::Options,
    scope::Scope,
    store::{StoreOptions, run_store},
    uninstall::remove_workers,
};
use self::{lease::Lease, replica::Replica};
use crate::{metrics::Metrics, security::User};

/// Runs one operator replica until it receives SIGTERM or hits a fatal error, such as losing the lease.
pub async fn run(mut options: Options) -> anyhow::Result<()> {
    let mut terminated = signal(SignalKind::terminate())?;
    let config = Config::infer().await.context("cannot find a Kubernetes cluster")?;
    let client = Client::try_from(config.clone())?;
    let configured_scope = options.scope.clone();
    options.scope = configured_scope.permitted(&client).await?;
    let lease = Lease::new(&client, &options);
    let credentials = secret::ensure_credentials(&client, &options).await?;
    let replica = Arc::new(Replica {
        options,
        client,
        credentials,
        metrics: Metrics::default(),
        loop_health: Arc::default(),
        storage: OnceLock::new(),
        is_leading: OnceLock::new(),
        runtime: OnceLock::new(),
    });
    let work = async {
        let storage = Storage::open(&replica.nats_options(User::Operator)).await?;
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
