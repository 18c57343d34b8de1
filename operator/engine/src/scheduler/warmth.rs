//! The cost of a cold start under `stickyKey`: when to wait for a warm worker, and when to load another copy.

use std::{sync::Arc, time::Duration};

use limpet_crds::Timestamp;

use super::{
    request::{BindingMode, Class, PlacementRequest, QueueKey},
    snapshot::Snapshot,
};
use crate::{fleet::Worker, plan::Graph};

/// However fast a load is, a backlog of up to this many steps for each warm slot is not worth another copy at once.
const SHORT_BACKLOG: u32 = 8;
/// A worker that holds the only copy of a key waits this many steps' time for more of its own work before it evicts.
const GRACE_STEPS: u32 = 4;

/// What a worker must do before it can serve a request. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cost {
    /// The worker is warm, or the request has no sticky key.
    None,
    Load {
        evicts: Eviction,
        /// Whether another worker is warm for the key.
        is_another_copy: bool,
    },
}

/// What a load would evict from the worker's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Eviction {
    Nothing,
    /// A key that another worker is warm for too.
    Copy,
    OnlyCopy,
}

impl Cost {
    /// Returns the rank of the cost when a worker picks among requests. Lower goes first.
    ///
    /// A first load that evicts nothing must happen anyway, so nothing is gained by overtaking it.
    pub fn rank(self) -> u8 {
        match self {
            Self::None | Self::Load { evicts: Eviction::Nothing, is_another_copy: false } => 0,
            Self::Load { is_another_copy: false, .. } => 1,
            Self::Load { is_another_copy: true, .. } => 2,
        }
    }
}

/// Returns what serving the request would cost on the worker, and the time from which that is worth paying.
pub fn cost(
    snapshot: Snapshot<'_>,
    worker: &Worker,
    key: QueueKey,
    request: &PlacementRequest,
) -> Option<(Cost, Timestamp)> {
    let cold_key = request.sub_queue.sticky_key.as_ref().filter(|key| !worker.warmth.keys.contains(*key));
    let Some(sticky_key) = cold_key else { return Some((Cost::None, snapshot.now)) };
    let class = request.class.as_ref()?;
    let evicts = eviction(snapshot, worker);
    let can_serve =
        |other: &&Worker| !other.facts.is_draining() && !other.is_restart_due() && other.matches(&class.needs).is_ok();
    let Some(warm) = snapshot.fleet.warm_for(&worker.facts.key.namespace, sticky_key).find(can_serve) else {
        return Some((Cost::Load { evicts, is_another_copy: false }, snapshot.now));
    };

    let graph = snapshot.run_of(request)?.graph(key.frame);
    let queued_at = snapshot.queue.queued_at(key)?;
    let worth_from = if backlog_outlasts_a_load(snapshot, warm, class, sticky_key, graph) {
        let grace = match evicts {
            Eviction::OnlyCopy => worker.warmth.step_time.unwrap_or_default() * GRACE_STEPS,
            Eviction::Nothing | Eviction::Copy => Duration::ZERO,
        };
        worker.active_at + grace.min(graph.sticky_wait)
    } else if snapshot.overtakes.overdue(worker) == Some(key) {
        queued_at + graph.sticky_wait
    } else {
        // While every worker is busy, waiting has cost nothing, so only this worker's idle time counts.
        queued_at.max(worker.active_at) + graph.sticky_wait
    };
    Some((Cost::Load { evicts, is_another_copy: true }, worth_from))
}

fn eviction(snapshot: Snapshot<'_>, worker: &Worker) -> Eviction {
    match worker.warmth.next_eviction(worker.facts.cached_keys) {
        None => Eviction::Nothing,
        Some(key) if snapshot.fleet.warm_count(&worker.facts.key.namespace, &key.into()) > 1 => Eviction::Copy,
        Some(_) => Eviction::OnlyCopy,
    }
}

/// Returns whether the warm workers would take longer over the waiting steps than a load takes.
///
/// The timings and the slots of `warm` are taken to be those of every warm worker.
fn backlog_outlasts_a_load(
    snapshot: Snapshot<'_>,
    warm: &Worker,
    class: &Class,
    key: &Arc<str>,
    graph: &Graph,
) -> bool {
    let namespace = &warm.facts.key.namespace;
    let sub_queues =
        snapshot.queue.class(namespace, class).into_iter().flat_map(|queue| queue.with_sticky_key(Some(key)));
    let waiting: usize = sub_queues.map(|(_, weight)| weight).sum();
    let steps_each = if class.mode == BindingMode::None { 1 } else { graph.main_count };
    let warm_slots = snapshot.fleet.warm_count(namespace, key) * warm.facts.slots as usize;
    let steps_per_slot = u32::try_from(waiting * steps_each / warm_slots.max(1)).unwrap_or(u32::MAX);
    let backlog_time = warm.warmth.step_time.unwrap_or_default().saturating_mul(steps_per_slot);
    steps_per_slot > SHORT_BACKLOG && backlog_time >= warm.warmth.load_time.unwrap_or_default()
}
