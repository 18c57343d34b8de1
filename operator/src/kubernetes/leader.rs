//! Runs the leader: recovers state from NATS, and starts the controllers and the runtime.

use std::{convert::Infallible, sync::Arc};

use futures::FutureExt;
use kube::Client;
use limpet_engine::Settings;
use limpet_runtime::{Nats, Remover, Runtime, Storage};
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    cache::Cache,
    emissions,
    events::EventRecorder,
    fleet::Fleet,
    identity, pools,
    recent_warmth::RecentWarmth,
    references::References,
    relay::Relay,
    renewal,
    replica::Replica,
    shared::Shared,
    triggers::{self, Triggers},
    workers,
    workflows::{self, Workflows},
};
use crate::{security::User, traces::Traces};

/// The leader's tasks. If any of them ends, the leader exits.
#[derive(Default)]
struct Controllers(JoinSet<&'static str>);

impl Controllers {
    fn spawn(&mut self, name: &'static str, work: impl Future + Send + 'static) {
        self.0.spawn(work.map(move |_| name));
    }

    /// Waits until a task ends or panics, and returns that as an error.
    async fn first_failure(&mut self) -> anyhow::Error {
        match self.0.join_next().await {
            Some(Ok(name)) => anyhow::anyhow!("the {name} controller stopped unexpectedly"),
            Some(Err(error)) => anyhow::Error::new(error).context("a controller has failed"),
            None => std::future::pending().await,
        }
    }
}

/// Runs the runtime and all controllers, and returns only if one of them fails. `client` must be fenced by the lease.
pub async fn lead(replica: Arc<Replica>, client: Client, storage: Storage) -> anyhow::Result<Infallible> {
    let options = &replica.options;
    let settings = Settings { soft_affinity: options.soft_affinity };
    let mut runtime = tokio::select! {
        opened = Runtime::open(storage.clone(), settings, Arc::clone(&replica.loop_health)) => opened?,
        never = workflows::erase_orphans_periodically(&client, &options.scope, &storage) => match never {},
    };
    if let Some(link) = replica.store_link() {
        runtime.use_store(link);
    }
    let (events, send_events) = EventRecorder::new(client.clone());
    let (cache, watch_events) = Cache::watch(&client, &options.scope).await;
    let handle = runtime.handle();
    let warmth = RecentWarmth::default();
    let shared =
        Arc::new(Shared { replica: Arc::clone(&replica), client, storage, runtime: handle, cache, events, warmth });

    let mut controllers = Controllers::default();
    let (fleet, pool_requests, worker_requests) = Fleet::new(Arc::clone(&shared));
    let callout = Nats::connect(&replica.nats_options(User::Callout)).await?;
    controllers.spawn("identity", identity::answer_callouts(Arc::clone(&shared), callout));
    let triggers = Triggers::recover(Arc::clone(&shared), runtime.take_stored_triggers()).await;
    let workflows = Workflows::recover(Arc::clone(&shared), &mut runtime).await?;
    let mut traces = None;
    if let Some(url) = options.traces_url.clone() {
        let (recorder, export) = Traces::new(url)?;
        traces = Some(recorder);
        runtime.enable_tracing();
        controllers.spawn("trace", export);
    }

    let (views_tx, views_rx) = mpsc::unbounded_channel();
    let (statuses_tx, statuses_rx) = mpsc::unbounded_channel();
    let (trigger_views_tx, trigger_views_rx) = mpsc::unbounded_channel();
    let (firings_tx, firings_rx) = mpsc::unbounded_channel();
    let mut relay = Relay {
        shared: Arc::clone(&shared),
        traces,
        pools: fleet.pool_queue(),
        workers: views_tx,
        workflows: statuses_tx,
        triggers: trigger_views_tx,
        firings: firings_tx,
    };
    controllers.spawn("Event", send_events);
    controllers.spawn("fleet", fleet.run(watch_events, views_rx));
    controllers.spawn("Workflow", workflows.run(statuses_rx));
    controllers.spawn("Trigger", triggers.run(trigger_views_rx));
    controllers.spawn("firing", triggers::create_workflows(Arc::clone(&shared), firings_rx));
    controllers.spawn("emission", emissions::run(Arc::clone(&shared)));
    controllers.spawn("WorkerPool", pools::run(Arc::clone(&shared), pool_requests));
    controllers.spawn("Worker", workers::run(Arc::clone(&shared), worker_requests));
    controllers.spawn("certificate", renewal::renew(Arc::clone(&replica), replica.nats_options(User::System)));
    if let Some(link) = replica.store_link() {
        let remover = Remover::new(shared.storage.clone(), link, runtime.handle());
        controllers.spawn("artifact", remover.run(References(Arc::clone(&shared))));
    }

    replica.runtime.get_or_init(|| runtime.handle());
    tokio::select! {
        ended = runtime.start().serve(&mut relay) => ended,
        error = controllers.first_failure() => Err(error),
    }
}
