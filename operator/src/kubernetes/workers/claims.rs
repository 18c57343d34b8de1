//! Reads the GPUs that a worker's resource claims were given.

use std::time::Duration;

use k8s_openapi::api::resource::v1::{ResourceClaim, ResourceSlice};
use kube::{Api, api::ListParams};
use limpet_crds::{Gpu, GpuSource};

use super::{Observed, node_of};
use crate::{
    kubernetes::{api, leader::Shared},
    projection::{
        self,
        gpu::{self, dra},
    },
};

/// Claims are not watched, and another pod may come to share one that has a name.
const RECHECK_NAMED: Duration = Duration::from_secs(30);

pub enum Allocation {
    /// There is nothing to add to what the Worker's status holds.
    AsBefore,
    Gpus(Gpu),
    /// The cluster is older than 1.34.
    NotServed,
}

/// A claim's devices are fixed for its pod's life, so they are read while the pod starts and then kept in the status.
pub async fn read(shared: &Shared, seen: &Observed) -> kube::Result<Allocation> {
    let Some((pod, node)) = seen.pod.as_deref().and_then(|pod| Some((pod, node_of(pod)?))) else {
        return Ok(Allocation::AsBefore);
    };
    // An older API server drops a pod's claims without a word, so the template is asked too.
    let uses = dra::uses(pod, seen.container());
    let has_claims = !uses.is_empty() || projection::has_claims(&seen.settings.container);
    let is_known = seen.facts.gpu.as_ref().is_some_and(|gpu| gpu.source == Some(GpuSource::ResourceSlice));
    let is_settled = is_known && seen.facts.pod_problem.is_none() && recheck_in(seen).is_none();
    if !has_claims || is_settled {
        return Ok(Allocation::AsBefore);
    }

    let on_node = ListParams::default().fields(&format!("spec.nodeName={node}"));
    let slices = match api::in_time(Api::<ResourceSlice>::all(shared.client.clone()).list(&on_node)).await {
        Err(error) if api::is_not_served(&error) => return Ok(Allocation::NotServed),
        listed => listed?.items,
    };
    let mut claims = Vec::new();
    for used in uses {
        let claim = api::get(&api::beside::<ResourceClaim>(&shared.client, &pod.metadata), &used.claim).await?;
        claims.extend(claim.map(|claim| (used, claim)));
    }
    let pool = &seen.settings.spec;
    let has_siblings = pool.autoscale.as_ref().map_or(pool.replicas, |bounds| bounds.max) > 1;
    let Some(gpus) = dra::read(&claims, &slices, has_siblings) else { return Ok(Allocation::AsBefore) };
    let probe = shared.mirror.view(&seen.worker).and_then(|view| view.probe);
    Ok(Allocation::Gpus(gpu::with_probe(gpus, probe.as_ref())))
}

pub fn recheck_in(seen: &Observed) -> Option<Duration> {
    dra::uses(seen.pod.as_ref()?, seen.container()).iter().any(|used| used.is_named).then_some(RECHECK_NAMED)
}
