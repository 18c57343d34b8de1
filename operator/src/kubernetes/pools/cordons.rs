//! Which of a pool's workers are on cordoned nodes, and whether they have anywhere to go.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use k8s_openapi::api::core::v1::PodSpec;
use kube::ResourceExt;
use limpet_crds::Worker;

use super::room;
use crate::{
    kubernetes::{
        mirror::Mirror,
        workers::{node_of, nodes},
    },
    now,
};

/// An upgrade cordons its nodes one after another, so the first cordon does not yet show what will be left.
const SETTLE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Cordons {
    /// The workers on cordoned nodes, by name.
    pub workers: HashSet<String>,
    /// About how many of them other nodes could take. Absent while a cordon is too new to tell.
    pub room: Option<u64>,
}

impl Cordons {
    pub fn of(workers: &[&Worker], mirror: &Mirror) -> Self {
        let mut cordons = Self::default();
        let mut is_settled = true;
        let mut successor = None;
        for worker in workers {
            let Some(pod) = mirror.pod_of(worker) else { continue };
            let Some(node) = node_of(&pod).and_then(|node| mirror.nodes.get_if_cordoned(node)) else { continue };
            let Ok(settings) = worker.spec.pool_spec.stored_settings() else { continue };
            let Some(since) = nodes::cordoned_since(&node, &settings) else { continue };
            cordons.workers.insert(worker.name_any());
            is_settled &= since + SETTLE <= now();
            // The pod has what admission adds, but its affinity may be a pin to its node.
            let affinity = settings.template.spec.and_then(|template| template.affinity);
            successor = pod.spec.clone().map(|spec| PodSpec { affinity, ..spec });
        }
        let wanted = cordons.workers.len() as u64;
        cordons.room = successor.filter(|_| is_settled).map(|successor| room_for(&successor, wanted, mirror));
        cordons
    }
}

/// It stops counting at `wanted`.
fn room_for(pod: &PodSpec, wanted: u64, mirror: &Mirror) -> u64 {
    let pods = mirror.pods.state();
    let mut by_node = HashMap::<_, Vec<_>>::new();
    for spec in pods.iter().filter_map(|pod| pod.spec.as_ref()) {
        by_node.entry(spec.node_name.clone()).or_default().push(spec);
    }
    let mut total: u64 = 0;
    for node in mirror.nodes.all() {
        let neighbours = by_node.get(&node.metadata.name).map_or(&[][..], Vec::as_slice);
        total = total.saturating_add(room::count(pod, &node, neighbours));
        if total >= wanted {
            break;
        }
    }
    total
}
