//! Finds the references to the artifact store in custom resources, so that what they name is not removed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Context;
use kube::{ResourceExt, api::ListParams, core::ApiResource};
use limpet_crds::{Emission, Trigger, WorkerPool, Workflow, WorkflowTemplate, labels};
use limpet_protocol::{Root, collect_roots};
use limpet_runtime::Owners;

use super::{api, shared::Shared};

const PAGE_SIZE: u32 = 100;

pub struct References(pub Arc<Shared>);

impl Owners for References {
    async fn roots(&self) -> anyhow::Result<BTreeMap<String, BTreeSet<Root>>> {
        let Shared { replica, client, .. } = &*self.0;
        let mut roots = BTreeMap::<_, BTreeSet<_>>::new();
        // The references of a finished Workflow are in its history.
        let unfinished = format!("!{}", labels::FINISHED);
        for (kind, label_selector) in [
            (ApiResource::erase::<WorkflowTemplate>(&()), None),
            (ApiResource::erase::<Trigger>(&()), None),
            (ApiResource::erase::<WorkerPool>(&()), None),
            (ApiResource::erase::<Emission>(&()), None),
            (ApiResource::erase::<Workflow>(&()), Some(unfinished)),
        ] {
            for objects in replica.options.scope.dynamic_apis(client, &kind) {
                let mut params = ListParams {
                    label_selector: label_selector.clone(),
                    limit: Some(PAGE_SIZE),
                    ..ListParams::default()
                };
                loop {
                    let page = api::with_timeout(objects.list(&params))
                        .await
                        .with_context(|| format!("cannot list {}", kind.plural))?;
                    for object in &page.items {
                        collect_roots(
                            &object.data["spec"],
                            roots.entry(object.namespace().unwrap_or_default()).or_default(),
                        );
                    }
                    params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
                    if params.continue_token.is_none() {
                        break;
                    }
                }
            }
        }
        Ok(roots)
    }

    fn covers(&self, namespace: &str) -> bool {
        self.0.replica.options.scope.contains(namespace)
    }

    fn on_usage(&self, usage: Option<&BTreeMap<String, u64>>) {
        self.0.replica.metrics.observe_store(usage);
    }
}
