//! Finds the workers of a pool that are on cordoned nodes, and estimates whether other nodes have capacity for them.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use k8s_openapi::api::core::v1::PodSpec;
use kube::ResourceExt;
use limpet_crds::Worker;

use super::capacity;
use crate::{
    kubernetes::{cache::Cache, pods::node_of, workers::nodes},
    now,
};

/// How old a cordon must be before workers move. A cluster upgrade cordons nodes one after another, so the first cordon
/// does not show which nodes will remain.
const SETTLE_TIME: Duration = Duration::from_secs(3);

/// How cordoned nodes affect one pool.
#[derive(Default)]
pub struct Cordons {
    /// The workers on cordoned nodes, by name.
    pub workers: HashSet<String>,
    /// An estimate of how many of those workers other nodes could take. It is `None` if there are no such workers, or
    /// while a cordon is newer than [`SETTLE_TIME`].
    pub spare_capacity: Option<u64>,
}

impl Cordons {
    pub fn find(workers: &[&Worker], cache: &Cache) -> Self {
        let mut cordons = Self::default();
        let mut is_settled = true;
        let mut replacement = None;
        for worker in workers {
            let Some(pod) = cache.pod_of(worker) else { continue };
            let Some(node) = node_of(&pod).and_then(|node| cache.nodes.get_if_cordoned(node)) else { continue };
            let Ok(settings) = worker.spec.pool_spec.stored_settings() else { continue };
            let Some(since) = nodes::cordoned_since(&node, &settings) else { continue };
            cordons.workers.insert(worker.name_any());
            is_settled &= since + SETTLE_TIME <= now();
            // Start from the pod, which includes what admission added. Take the affinity from the template, since the
            // pod's may pin it to its node.
            let affinity = settings.template.spec.and_then(|template| template.affinity);
            replacement = pod.spec.clone().map(|spec| PodSpec { affinity, ..spec });
        }
        if is_settled && let Some(replacement) = replacement {
            let wanted = cordons.workers.len() as u64;
            cordons.spare_capacity = Some(cluster_capacity_for(&replacement, wanted, cache));
        }
        cordons
    }
}

/// Estimates how many copies of `pod` the cluster's nodes could take. It stops counting once it reaches `wanted`.
fn cluster_capacity_for(pod: &PodSpec, wanted: u64, cache: &Cache) -> u64 {
    let pods = cache.pods.state();
    let mut by_node = HashMap::<_, Vec<_>>::new();
    for spec in pods.iter().filter_map(|pod| pod.spec.as_ref()) {
        by_node.entry(spec.node_name.clone()).or_default().push(spec);
    }
    let mut total: u64 = 0;
    for node in cache.nodes.all() {
        let neighbours = by_node.get(&node.metadata.name).map_or(&[][..], Vec::as_slice);
        total = total.saturating_add(capacity::pods_that_fit(pod, &node, neighbours));
        if total >= wanted {
            break;
        }
    }
    total
}
