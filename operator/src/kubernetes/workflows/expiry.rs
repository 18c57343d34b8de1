//! Deletes finished Workflows when their `ttlAfterFinished` has expired.

use std::collections::BTreeMap;

use futures::StreamExt;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::ObjectMeta, jiff};
use kube::Client;
use limpet_crds::{Timestamp, Workflow, labels};

use crate::{kubernetes::api, now};

const MAX_PER_SWEEP: usize = 200;

/// The Workflows that are scheduled for deletion: each one's namespace and name, by its expiry time and UID.
#[derive(Default)]
pub struct Expiry(BTreeMap<(Timestamp, String), (Option<String>, Option<String>)>);

/// Returns a Workflow's expiry time and UID, if it is finished and has an expiry time.
fn key(workflow: &ObjectMeta) -> Option<(Timestamp, String)> {
    workflow.labels.as_ref()?.get(labels::FINISHED)?;
    let at: jiff::Timestamp = workflow.annotations.as_ref()?.get(labels::EXPIRES_AT)?.parse().ok()?;
    Some((at.into(), workflow.uid.clone()?))
}

impl Expiry {
    /// Schedules a Workflow's deletion, if it is finished and has an expiry time.
    pub fn schedule(&mut self, workflow: &ObjectMeta) {
        if let Some(key) = key(workflow) {
            self.0.insert(key, (workflow.namespace.clone(), workflow.name.clone()));
        }
    }

    pub fn unschedule(&mut self, workflow: &ObjectMeta) {
        if let Some(key) = key(workflow) {
            self.0.remove(&key);
        }
    }

    /// Deletes up to [`MAX_PER_SWEEP`] expired Workflows. A deletion that fails stays scheduled.
    pub async fn delete_expired(&mut self, client: &Client) {
        let due: Vec<_> = self.0.extract_if(..(now(), String::new()), |_, _| true).take(MAX_PER_SWEEP).collect();
        let deletions = due.into_iter().map(|(due, (namespace, name))| {
            let client = client.clone();
            async move {
                let meta = ObjectMeta { namespace: namespace.clone(), name: name.clone(), ..Default::default() };
                let deleted = delete_if_due(&client, &meta, &due).await;
                if deleted.is_err() { Some((due, (namespace, name))) } else { None }
            }
        });
        let failed: Vec<_> = futures::stream::iter(deletions).buffer_unordered(8).collect().await;
        self.0.extend(failed.into_iter().flatten());
    }
}

/// Deletes a Workflow if it still has the expiry time and UID in `due`. A user who has removed or changed the
/// annotation in the meantime wants to keep the Workflow.
async fn delete_if_due(client: &Client, meta: &ObjectMeta, due: &(Timestamp, String)) -> kube::Result<()> {
    let workflows = api::in_namespace_of::<Workflow>(client, meta);
    match api::get_metadata(&workflows, meta.name.as_deref().unwrap_or_default()).await? {
        Some(found) if key(&found).as_ref() == Some(due) => api::delete(&workflows, &found, false).await,
        _ => Ok(()),
    }
}
