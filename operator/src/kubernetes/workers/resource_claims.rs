//! Reads the GPUs that Dynamic Resource Allocation (DRA) has allocated to a worker's ResourceClaims.

use std::time::Duration;

use k8s_openapi::api::resource::v1::{ResourceClaim, ResourceSlice};
use kube::{Api, api::ListParams};
use limpet_crds::{Gpu, GpuSource};

use super::Observed;
use crate::{
    kubernetes::{api, pods::node_of, shared::Shared},
    projection::{
        self,
        gpu::{self, dra},
    },
};

/// How often a ResourceClaim that the pod refers to by name is read again. Claims are not watched, and another pod may
/// start to share such a claim.
const RECHECK_NAMED: Duration = Duration::from_secs(30);

/// The result of reading a worker's ResourceClaims.
pub enum Allocation {
    /// There is nothing to add to what the Worker's status holds.
    Unchanged,
    /// The GPUs that are allocated to the claims.
    Gpus(Gpu),
    /// The API server does not serve the DRA API, because the cluster is older than 1.34.
    NotServed,
}

/// Reads the GPUs that are allocated to the pod's claims.
///
/// A claim's devices are fixed for the life of its pod, so they are read while the pod starts and then kept in the
/// Worker's status.
pub async fn read_allocation(shared: &Shared, observed: &Observed) -> kube::Result<Allocation> {
    let Some((pod, node)) = observed.pod.as_deref().and_then(|pod| Some((pod, node_of(pod)?))) else {
        return Ok(Allocation::Unchanged);
    };
    // An older API server silently drops a pod's claims, so check the template too.
    let uses = dra::uses(pod, observed.container());
    let has_claims = !uses.is_empty() || projection::has_claims(&observed.settings.container);
    let is_known = observed.facts.gpu.as_ref().is_some_and(|gpu| gpu.source == Some(GpuSource::ResourceSlice));
    let is_settled = is_known && observed.facts.pod_problem.is_none() && recheck_in(observed).is_none();
    if !has_claims || is_settled {
        return Ok(Allocation::Unchanged);
    }

    let on_node = ListParams::default().fields(&format!("spec.nodeName={node}"));
    let slices = match api::with_timeout(Api::<ResourceSlice>::all(shared.client.clone()).list(&on_node)).await {
        Err(error) if api::is_not_served(&error) => return Ok(Allocation::NotServed),
        listed => listed?.items,
    };
    let mut claims = Vec::new();
    for used in uses {
        let claim =
            api::get(&api::in_namespace_of::<ResourceClaim>(&shared.client, &pod.metadata), &used.claim).await?;
        if let Some(claim) = claim {
            claims.push((used, claim));
        }
    }
    let pool = &observed.settings.spec;
    let has_siblings = pool.autoscale.as_ref().map_or(pool.replicas, |bounds| bounds.max) > 1;
    let Some(gpus) = dra::read(&claims, &slices, has_siblings) else { return Ok(Allocation::Unchanged) };
    let probe = shared.cache.view(&observed.worker).and_then(|view| view.probe);
    Ok(Allocation::Gpus(gpu::fill_from_probe(gpus, probe.as_ref())))
}

/// Returns when to read the claims again, if the pod refers to one by name.
pub fn recheck_in(observed: &Observed) -> Option<Duration> {
    dra::uses(observed.pod.as_ref()?, observed.container()).iter().any(|used| used.is_named).then_some(RECHECK_NAMED)
}
