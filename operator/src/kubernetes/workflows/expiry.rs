//! Deletes finished Workflows when their ttlAfterFinished is over.

use std::collections::BTreeMap;

use futures::StreamExt;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::ObjectMeta, jiff};
use kube::Client;
use limpet_crds::{Timestamp, Workflow, labels};

use crate::{kubernetes::api, now};

const MAX_PER_SWEEP: usize = 200;

/// The namespace and name of each, by its time and UID.
#[derive(Default)]
pub struct Expiry(BTreeMap<(Timestamp, String), (Option<String>, Option<String>)>);

fn key(workflow: &ObjectMeta) -> Option<(Timestamp, String)> {
    workflow.labels.as_ref()?.get(labels::FINISHED)?;
    let at: jiff::Timestamp = workflow.annotations.as_ref()?.get(labels::EXPIRES_AT)?.parse().ok()?;
    Some((at.into(), workflow.uid.clone()?))
}

impl Expiry {
    pub fn see(&mut self, workflow: &ObjectMeta) {
        self.0.extend(key(workflow).map(|key| (key, (workflow.namespace.clone(), workflow.name.clone()))));
    }

    pub fn forget(&mut self, workflow: &ObjectMeta) {
        key(workflow).map(|key| self.0.remove(&key));
    }

    pub async fn sweep(&mut self, client: &Client) {
        let due: Vec<_> = self.0.extract_if(..(now(), String::new()), |_, _| true).take(MAX_PER_SWEEP).collect();
        let deletions = due.into_iter().map(|(due, (namespace, name))| {
            let client = client.clone();
            async move {
                let meta = ObjectMeta { namespace: namespace.clone(), name: name.clone(), ..Default::default() };
                delete_if_due(&client, &meta, &due).await.is_err().then_some((due, (namespace, name)))
            }
        });
        let failed: Vec<_> = futures::stream::iter(deletions).buffer_unordered(8).collect().await;
        self.0.extend(failed.into_iter().flatten());
    }
}

/// Whoever has removed or changed the annotation since wants to keep the Workflow.
async fn delete_if_due(client: &Client, meta: &ObjectMeta, due: &(Timestamp, String)) -> kube::Result<()> {
    let workflows = api::beside::<Workflow>(client, meta);
    match api::get_metadata(&workflows, meta.name.as_deref().unwrap_or_default()).await? {
        Some(found) if key(&found).as_ref() == Some(due) => api::delete(&workflows, &found, false).await,
        _ => Ok(()),
    }
}
