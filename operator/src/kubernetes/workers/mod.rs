//! The Worker controller, which keeps one pod for each Worker, on the right node, for as long as the Worker is needed.
//!
//! Each reconcile does the following:
//!
//! 1. Deletes the Worker if it has drained, or if its node has been down for too long and no run is pinned to it.
//! 2. Creates, protects or replaces its pod ([`pod_lifecycle`]).
//! 3. Reads the GPUs of its resource claims ([`resource_claims`]).
//! 4. Writes its labels and its status ([`status`]).

mod container;
mod installer;
pub mod nodes;
mod observe;
mod pod;
mod pod_lifecycle;
mod resource_claims;
mod status;
mod workspace;

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use kube::{
    Api, ResourceExt,
    runtime::{Controller, controller, controller::Action},
};
use limpet_crds::Worker;
use limpet_engine::Notice;
use serde_json::{Value, json};

pub use self::observe::Observed;
use self::{pod_lifecycle::PodBackoffs, resource_claims::Allocation};
use super::{api, shared::ReconcileRequests, shared::Shared};
use crate::now;

const RETRY: Duration = Duration::from_secs(3);

/// The state that `reconcile` keeps between calls.
struct Context {
    shared: Arc<Shared>,
    backoffs: PodBackoffs,
}

/// Runs the controller, which reconciles the Workers named by `requests`.
pub async fn run(shared: Arc<Shared>, requests: ReconcileRequests<Worker>) {
    let error_policy = |worker: Arc<Worker>, error: &kube::Error, _| {
        tracing::warn!(namespace = worker.namespace(), worker = worker.name_any(), "{}", api::describe(error));
        Action::requeue(RETRY)
    };
    Controller::for_stream(futures::stream::pending(), shared.cache.workers.clone())
        .with_config(controller::Config::default().concurrency(16))
        .reconcile_on(requests)
        .run(reconcile, error_policy, Arc::new(Context { shared, backoffs: PodBackoffs::default() }))
        .for_each(async |_| {})
        .await;
}

#[tracing::instrument(skip_all, fields(namespace = worker.namespace(), worker = worker.name_any()))]
async fn reconcile(worker: Arc<Worker>, context: Arc<Context>) -> kube::Result<Action> {
    let shared = &context.shared;
    // Wait for the engine's view, since only that shows whether runs are pinned to this worker.
    let Some(view) = shared.cache.view(&worker) else { return Ok(Action::await_change()) };
    let Some(observed) = Observed::from_cache(Arc::clone(&worker), &shared.cache) else {
        return Ok(Action::await_change());
    };
    let workers: Api<Worker> = api::in_namespace_of(&shared.client, &worker.metadata);
    let replace_in = match observed.lost_since {
        Some(since) if view.pinned_node.is_none() => {
            Some((since + shared.replica.options.replace_lost_after).since(now()))
        }
        _ => None,
    };
    let has_drained = observed.drain.is_some() && view.is_vacated;
    if has_drained || replace_in == Some(Duration::ZERO) {
        let cause = observed.drain.as_deref().unwrap_or("its node is lost");
        tracing::info!("deleting the Worker, because {cause}");
        api::delete(&workers, &worker.metadata, true).await?;
        return Ok(Action::await_change());
    }

    let outcome = pod_lifecycle::reconcile_pod(shared, &context.backoffs, &observed, &view).await?;
    let allocation = resource_claims::read_allocation(shared, &observed).await;

    if *worker.labels() != observed.facts.labels {
        let removed = worker.labels().keys().map(|key| (key.clone(), Value::Null));
        let labels: Value =
            removed.chain(observed.facts.labels.iter().map(|(key, value)| (key.clone(), json!(value)))).collect();
        api::patch_metadata(&workers, &worker.metadata, json!({"labels": labels})).await?;
    }
    let before = worker.status.clone().unwrap_or_default();
    let after =
        status::build(&observed, &view, outcome.rejection, allocation.as_ref().unwrap_or(&Allocation::Unchanged));
    if after != before {
        api::replace_status(&workers, &worker.metadata, &after).await?;
        if let Some((reason, is_warning)) = status::event_for_change(&before, &after) {
            let notice = Notice { is_warning, reason, message: after.message.unwrap_or_default() };
            shared.events.publish::<Worker>(&worker.metadata, notice);
        }
    }
    // A failure to read the claims is returned only now, so that it does not block the status.
    allocation?;
    let unprotect_in = observed.protected_until.filter(|end| *end > now()).map(|end| end.since(now()));
    let requeue_delays = [outcome.requeue_after, replace_in, unprotect_in, resource_claims::recheck_in(&observed)];
    Ok(requeue_delays.into_iter().flatten().min().map_or_else(Action::await_change, Action::requeue))
}
