//! Maintains each pool's PodDisruptionBudget, so that a node drain evicts idle pods and waits for busy ones.
//!
//! The budget selects the busy pods by name and sets `minAvailable` to their number, so it allows no eviction and is
//! never short of pods. The selector and the number change in one write, so a pod that has just become busy cannot be
//! counted in place of another. `maxUnavailable: 0` would require the pods' owners to have a scale subresource, which
//! Kubernetes would then read for each pod at every change.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Mutex,
};

use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
};
use limpet_crds::{Worker, WorkerPool, labels};
use serde_json::json;

use crate::{
    kubernetes::{api, shared::Shared},
    lock,
    projection::truncate_name,
};

/// The busy workers that were last written to each pool's budget, by the pool's UID.
#[derive(Default)]
pub struct Budgets(Mutex<HashMap<String, BTreeSet<String>>>);

impl Budgets {
    /// Applies the pool's PodDisruptionBudget, unless the set of busy workers is the same as at the last write.
    pub async fn apply(&self, shared: &Shared, pool: &WorkerPool, workers: &[&Worker]) -> kube::Result<()> {
        let is_busy = |worker: &Worker| {
            let pod = shared.cache.pod_of(worker).filter(|pod| pod.metadata.deletion_timestamp.is_none());
            pod.is_some_and(|pod| pod.labels().contains_key(labels::BUSY))
        };
        let busy: BTreeSet<_> = workers.iter().filter(|it| is_busy(it)).map(|worker| worker.name_any()).collect();
        let uid = pool.uid().unwrap_or_default();
        if lock(&self.0).get(&uid) == Some(&busy) {
            return Ok(());
        }

        // An `In` expression needs at least one value, and an empty name matches no worker.
        let names = if busy.is_empty() { json!([""]) } else { json!(busy) };
        let selector = json!({
            "matchLabels": {labels::POOL: truncate_name(&pool.name_any(), 63), labels::BUSY: "true"},
            "matchExpressions": [{"key": labels::WORKER, "operator": "In", "values": names}],
        });
        let name = format!("limpet-{}", truncate_name(&pool.name_any(), 56));
        let budget = json!({
            "apiVersion": "policy/v1",
            "kind": "PodDisruptionBudget",
            "metadata": {"name": name, "ownerReferences": api::owned_by(pool)},
            "spec": {"minAvailable": busy.len(), "selector": selector},
        });
        let budgets: Api<PodDisruptionBudget> = api::in_namespace_of(&shared.client, &pool.metadata);
        // Forget the last write first, since a write that times out may still have been stored.
        lock(&self.0).remove(&uid);
        api::with_timeout(budgets.patch(&name, &PatchParams::apply(api::MANAGER).force(), &Patch::Apply(budget)))
            .await?;
        lock(&self.0).insert(uid, busy);
        Ok(())
    }
}
