//! The Worker controller: one pod for each Worker, in the right place, for as long as the Worker is wanted.

mod claims;
mod container;
mod installer;
pub mod nodes;
mod observe;
mod pod;
mod status;
mod tending;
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

pub use self::observe::{Observed, node_of, pod_name};
use self::{claims::Allocation, tending::Setbacks};
use super::{api, fleet::Wakes, leader::Shared};
use crate::now;

const RETRY: Duration = Duration::from_secs(3);

struct Workers {
    shared: Arc<Shared>,
    setbacks: Setbacks,
}

pub async fn control(shared: Arc<Shared>, wakes: Wakes<Worker>) {
    let retry = |worker: Arc<Worker>, error: &kube::Error, _| {
        tracing::warn!(namespace = worker.namespace(), worker = worker.name_any(), "{}", api::describe(error));
        Action::requeue(RETRY)
    };
    Controller::for_stream(futures::stream::pending(), shared.mirror.workers.clone())
        .with_config(controller::Config::default().concurrency(16))
        .reconcile_on(wakes)
        .run(reconcile, retry, Arc::new(Workers { shared, setbacks: Setbacks::default() }))
        .for_each(async |_| {})
        .await;
}

async fn reconcile(worker: Arc<Worker>, context: Arc<Workers>) -> kube::Result<Action> {
    let shared = &context.shared;
    // Without the engine's view it is not known whether runs are pinned here.
    let (Some(view), Some(seen)) = (shared.mirror.view(&worker), Observed::of(Arc::clone(&worker), &shared.mirror))
    else {
        return Ok(Action::await_change());
    };
    let workers: Api<Worker> = api::beside(&shared.client, &worker.metadata);
    let replace_in = seen.lost_since.filter(|_| view.pinned_node.is_none());
    let replace_in = replace_in.map(|since| (since + shared.replica.options.replace_lost_after).since(now()));
    if (seen.drain.is_some() && view.is_vacated) || replace_in == Some(Duration::ZERO) {
        let cause = seen.drain.as_deref().unwrap_or("its node is lost");
        tracing::info!(namespace = worker.namespace(), worker = worker.name_any(), "removing, because {cause}");
        return api::delete(&workers, &worker.metadata, true).await.map(|()| Action::await_change());
    }

    let tended = tending::tend_pod(shared, &context.setbacks, &seen, &view).await?;
    let allocation = claims::read(shared, &seen).await;

    if *worker.labels() != seen.facts.labels {
        let removed = worker.labels().keys().map(|key| (key.clone(), Value::Null));
        let labels: Value =
            removed.chain(seen.facts.labels.iter().map(|(key, value)| (key.clone(), json!(value)))).collect();
        api::patch_metadata(&workers, &worker.metadata, json!({"labels": labels})).await?;
    }
    let before = worker.status.clone().unwrap_or_default();
    let after = status::of(&seen, &view, tended.refusal, allocation.as_ref().unwrap_or(&Allocation::AsBefore));
    if after != before {
        api::replace_status(&workers, &worker.metadata, &after).await?;
        if let Some((reason, is_warning)) = status::news(&before, &after) {
            let notice = Notice { is_warning, reason, message: after.message.unwrap_or_default() };
            shared.events.post::<Worker>(&worker.metadata, notice);
        }
    }
    allocation?;
    let unprotect_in = seen.protected_until.filter(|end| *end > now()).map(|end| end.since(now()));
    let looks = [tended.look_again, replace_in, unprotect_in, claims::recheck_in(&seen)];
    Ok(looks.into_iter().flatten().min().map_or_else(Action::await_change, Action::requeue))
}
