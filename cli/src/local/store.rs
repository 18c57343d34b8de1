//! The local mode's artifact store, which lasts as long as the command.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use kube::ResourceExt;
use limpet_artifacts::{Client, HttpConnection};
use limpet_crds::Workflow;
use limpet_engine::details::{self, StepResults};
use limpet_protocol::Root;
use limpet_runtime::{Owners, Storage};
use limpet_store::{Right, StoreLink};

pub fn client(link: &StoreLink, right: Right) -> Arc<Client> {
    Arc::new(Client::new(HttpConnection::new(link.access(right))))
}

/// Returns the results of a run's steps, and a client that may download them.
pub async fn for_download(
    link: &StoreLink,
    storage: &Storage,
    workflow: &Workflow,
) -> anyhow::Result<(Arc<Client>, BTreeMap<String, StepResults>)> {
    let history = storage.history.read_run(&workflow.uid().unwrap_or_default().parse()?).await?;
    let (namespace, steps) = details::results(&history, None)?;
    Ok((client(link, Right::Read(namespace)), steps))
}

/// The manifests. They were written before the store existed, so they refer to nothing in it.
pub struct Manifests;

impl Owners for Manifests {
    async fn roots(&self) -> anyhow::Result<BTreeMap<String, BTreeSet<Root>>> {
        Ok(BTreeMap::new())
    }

    fn covers(&self, _namespace: &str) -> bool {
        true
    }

    fn on_usage(&self, _usage: Option<&BTreeMap<String, u64>>) {}
}
