//! Finds orphaned histories: those whose Workflow was deleted while no operator was watching.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use backon::Retryable;
use futures::StreamExt;
use kube::{
    Client,
    core::PartialObjectMeta,
    runtime::watcher::{self, Event},
};
use limpet_crds::Workflow;
use limpet_engine::{Entry, Event::Submitted};
use limpet_protocol::RunId;
use limpet_runtime::{History, Storage, every};

use crate::kubernetes::scope::{Scope, watch};

/// A Workflow as a metadata-only watch returns it.
pub type Metadata = PartialObjectMeta<Workflow>;

const SWEEP_INTERVAL: Duration = Duration::from_secs(3);

/// Returns the ID of a Workflow's run, which is the Workflow's UID.
pub fn run_id(workflow: &Metadata) -> Option<RunId> {
    workflow.metadata.uid.as_ref()?.parse().ok()
}

/// Erases orphaned histories periodically, for as long as it is polled.
///
/// It runs while a new leader takes over. Taking over is a write, which a full store rejects, and deleting Workflows
/// must free space even then.
pub async fn erase_orphans_periodically(client: &Client, scope: &Scope, storage: &Storage) -> Infallible {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let mut orphans = stored_runs(&storage.history).await;
        let mut events = watch(scope.apis::<Metadata>(client), watcher::Config::default());
        while let Some(event) = events.next().await {
            match event {
                Event::InitApply(workflow) => {
                    let Some(run) = run_id(&workflow) else { continue };
                    orphans.remove(&run);
                }
                Event::InitDone => break,
                _ => {}
            }
        }
        for run in within_scope(scope, &storage.history, orphans).await {
            if let Err(error) = storage.delete_run(&run).await {
                tracing::debug!("cannot erase an orphaned history yet: {error:#}");
            }
        }
    }
}

/// Returns those of `runs` that belong to a watched namespace.
///
/// The Workflows of a namespace that is no longer watched were not listed but may still exist, so their histories are
/// not orphans.
pub async fn within_scope(scope: &Scope, history: &History, runs: BTreeSet<RunId>) -> BTreeSet<RunId> {
    if scope.is_cluster_wide() {
        return runs;
    }
    let is_watched = |history: &[Entry]| match history.first().map(|entry| &entry.event) {
        Some(Submitted { header, .. }) => scope.contains(&header.namespace),
        _ => false,
    };
    let mut watched = BTreeSet::new();
    for batch in Vec::from_iter(runs).chunks(History::RUNS_PER_READ) {
        let histories = history.read(batch).await.unwrap_or_default();
        watched.extend(
            histories.into_iter().filter(|(_, history)| history.as_deref().is_ok_and(is_watched)).map(|(run, _)| run),
        );
    }
    watched
}

/// Returns the runs that have a history, retrying until they can be listed.
pub async fn stored_runs(history: &History) -> BTreeSet<RunId> {
    let list = || history.run_ids();
    let log = |error: &anyhow::Error, _| tracing::debug!("cannot list the histories yet: {error:#}");
    // With no limit on the retries, this cannot fail.
    list.retry(every(Duration::from_secs(2))).notify(log).await.unwrap_or_default()
}
