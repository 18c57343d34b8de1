//! Watches the metadata of all Workflows, to handle what can still happen to a finished one: an edit, expiry and
//! deletion.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::StreamExt;
use kube::{
    Api, Client, ResourceExt,
    runtime::watcher::{self, Event},
};
use limpet_crds::{Workflow, labels};
use limpet_protocol::RunId;
use tokio::sync::mpsc;

use super::{
    expiry::Expiry,
    orphans::{Metadata, run_id, stored_runs, within_scope},
    tickets,
};
use crate::kubernetes::{api, scope::watch, shared::Shared};

/// Runs the watch, and sends to `deleted` each run whose Workflow is gone, including those that were deleted while no
/// operator was watching.
pub async fn run(shared: Arc<Shared>, deleted: mpsc::UnboundedSender<RunId>) {
    let client = &shared.client;
    let history = &shared.storage.history;
    let scope = &shared.replica.options.scope;
    let mut events = watch(scope.apis::<Metadata>(client), watcher::Config::default());
    let mut orphans = BTreeSet::new();
    let mut expiry = Expiry::default();
    let mut sweeps = tokio::time::interval(Duration::from_secs(1));
    sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let event = tokio::select! {
            Some(event) = events.next() => event,
            _ = sweeps.tick() => {
                expiry.delete_expired(client).await;
                continue;
            }
        };
        match &event {
            Event::Apply(workflow) | Event::InitApply(workflow) => expiry.schedule(&workflow.metadata),
            Event::Delete(workflow) => expiry.unschedule(&workflow.metadata),
            Event::Init | Event::InitDone => {}
        }
        if let Event::Apply(workflow) | Event::InitApply(workflow) = &event
            && [labels::UPLOAD_TICKET, labels::FINISHED].iter().all(|label| workflow.labels().contains_key(*label))
        {
            tokio::spawn(tickets::serve(Arc::clone(&shared), workflow.metadata.clone()));
        }
        let gone = match event {
            // Read the histories before the list is requested, so that each of their Workflows was created before the
            // list, and is missing from it only if it was deleted.
            Event::Init => {
                orphans = stored_runs(history).await;
                continue;
            }
            Event::InitApply(workflow) => {
                if let Some(run) = run_id(&workflow) {
                    orphans.remove(&run);
                }
                continue;
            }
            Event::Apply(workflow) => {
                if workflow.labels().contains_key(labels::FINISHED) && workflow.metadata.generation > Some(1) {
                    tokio::spawn(acknowledge_edit(client.clone(), workflow));
                }
                continue;
            }
            Event::InitDone => within_scope(scope, history, std::mem::take(&mut orphans)).await,
            Event::Delete(workflow) => run_id(&workflow).into_iter().collect(),
        };
        for run in gone {
            let sent = deleted.send(run);
            if sent.is_err() {
                return;
            }
        }
    }
}

/// Updates `status.observedGeneration` of a finished Workflow whose spec was edited, as by a cancel that came too late.
///
/// `kubectl wait` ignores a status whose generation is behind that of the spec.
async fn acknowledge_edit(client: Client, workflow: Metadata) {
    let workflows: Api<Workflow> = api::in_namespace_of(&client, &workflow.metadata);
    let result = async {
        let Workflow { metadata, status, .. } = api::with_timeout(workflows.get(&workflow.name_any())).await?;
        if let Some(mut status) = status.filter(|it| it.is_finished() && it.observed_generation != metadata.generation)
        {
            status.observed_generation = metadata.generation;
            api::replace_status(&workflows, &metadata, &status).await?;
        }
        kube::Result::<()>::Ok(())
    };
    if let Err(error) = result.await {
        tracing::debug!(%error, workflow = workflow.name_any(), "cannot update a finished Workflow");
    }
}
