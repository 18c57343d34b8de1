//! `stickyKey`: when it is better to wait for a warm worker, and when to load once more.

use std::time::Duration;

use limpet_crds::Timestamp;

use super::Engine;
use crate::{
    fleet::Worker,
    queue::{Tenure, Ticket, Wish},
};

/// However fast a load is, a queue of fewer steps than this for each warm slot is not worth another copy at once.
const SHORT_QUEUE: u32 = 8;
/// A worker that holds the only copy of a key waits this many steps' time for more of its own work before it evicts.
const GRACE_STEPS: u32 = 4;

/// What a worker must do before it can serve a wish. The least is the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cost {
    None,
    Load { evicts: Eviction, is_another_copy: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Eviction {
    Nothing,
    Copy,
    OnlyCopy,
}

impl Cost {
    /// A first load that evicts nothing must happen anyway, so nothing is gained by overtaking it.
    pub(super) fn urgency(self) -> u8 {
        match self {
            Self::None | Self::Load { evicts: Eviction::Nothing, is_another_copy: false } => 0,
            Self::Load { is_another_copy: false, .. } => 1,
            Self::Load { is_another_copy: true, .. } => 2,
        }
    }
}

impl Engine {
    /// Also returns the time from which that cost is worth paying.
    pub(super) fn cost_of(&self, worker: &Worker, ticket: Ticket, wish: &Wish) -> Option<(Cost, Timestamp)> {
        let cold = wish.lane.key.as_ref().filter(|key| !worker.warmth.keys.contains(*key));
        let Some(key) = cold else { return Some((Cost::None, self.now)) };
        let (namespace, class) = (&worker.facts.key.namespace, wish.class.as_ref()?);
        let evicts = match worker.warmth.victim(worker.facts.cached_keys) {
            None => Eviction::Nothing,
            Some(victim) if self.fleet.copies(namespace, &victim.into()) > 1 => Eviction::Copy,
            Some(_) => Eviction::OnlyCopy,
        };
        let serves = |other: &&Worker| {
            other.facts.drain_deadline.is_none() && !other.is_restart_due() && other.matches(&class.needs).is_ok()
        };
        let Some(warm) = self.fleet.warm_for(namespace, key).find(serves) else {
            return Some((Cost::Load { evicts, is_another_copy: false }, self.now));
        };

        let graph = self.runs.get(&wish.run)?.graph(ticket.unit.frame);
        let steps_each = if class.tenure == Tenure::Step { 1 } else { graph.main };
        let waiting: usize = self.queue.line(namespace, class)?.with_key(Some(key)).map(|(_, weight)| weight).sum();
        let warm_slots = self.fleet.copies(namespace, key) * warm.facts.slots as usize;
        let backlog = u32::try_from(waiting * steps_each / warm_slots.max(1)).unwrap_or(u32::MAX);
        let step_time = warm.warmth.step_time.unwrap_or(Duration::ZERO);
        let pays =
            backlog > SHORT_QUEUE && step_time.saturating_mul(backlog) >= warm.warmth.load_time.unwrap_or_default();

        let since = self.queue.since(ticket)?;
        let from = if pays {
            let grace =
                worker.warmth.step_time.filter(|_| evicts == Eviction::OnlyCopy).unwrap_or_default() * GRACE_STEPS;
            worker.active_at + grace.min(graph.sticky_wait)
        } else if self.is_overdue(worker, ticket) {
            since + graph.sticky_wait
        } else {
            // While every worker is busy, waiting has cost nothing, so only this worker's idle time counts.
            since.max(worker.active_at) + graph.sticky_wait
        };
        Some((Cost::Load { evicts, is_another_copy: true }, from))
    }
}
