//! Accounting. A claim is derived from a run's state, so it needs no history of its own and cannot leak.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, RunId};

use super::{Stopping, WorkerKey};
use crate::{Amounts, run::Run};

/// A run, and one of its homes.
pub type Claimant = (RunId, usize);

/// An amount of each kind of capacity.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Share {
    pub amounts: Amounts,
    /// By device, in parts of [`limpet_protocol::WHOLE_GPU`].
    gpus: BTreeMap<u32, u32>,
}

impl Share {
    pub fn new(amounts: Amounts, gpus: Option<&Gpus>) -> Self {
        let gpus = gpus.iter().flat_map(|gpus| gpus.devices.iter().map(|device| (*device, gpus.share))).collect();
        Self { amounts, gpus }
    }

    pub fn all_of(facts: &super::WorkerFacts) -> Self {
        let devices = 0..facts.gpu.as_ref().map_or(0, |gpu| gpu.count);
        Self { amounts: facts.capacity, gpus: devices.map(|device| (device, limpet_protocol::WHOLE_GPU)).collect() }
    }

    pub fn gpu(&self, device: u32) -> u32 {
        self.gpus.get(&device).copied().unwrap_or(0)
    }

    /// In devices.
    pub fn gpu_total(&self) -> f64 {
        self.gpus.values().map(|share| (f64::from(*share) / f64::from(limpet_protocol::WHOLE_GPU)).min(1.0)).sum()
    }

    fn add(&mut self, other: &Self) {
        self.amounts = self.amounts + other.amounts;
        for (device, share) in &other.gpus {
            self.gpus.insert(*device, self.gpu(*device).saturating_add(*share));
        }
    }

    fn less(&self, other: &Self) -> Self {
        let gpus = self.gpus.iter().map(|(device, share)| (*device, share.saturating_sub(other.gpu(*device))));
        Self { amounts: self.amounts.less(other.amounts), gpus: gpus.collect() }
    }
}

/// What one claimant holds of one worker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    pub slots: u32,
    /// Its running step is a suspect, which has the worker to itself.
    is_isolated: bool,
    /// The sum of its running steps.
    in_use: Share,
    /// What a hard run holds between steps too. Its running steps count against this first.
    reserved: Share,
    pub pinned_node: Option<String>,
    /// For a soft run bound here, when it last used the worker.
    pub cached_since: Option<Timestamp>,
    /// The sticky keys of its running steps.
    keys: BTreeSet<Arc<str>>,
}

impl Claim {
    /// By worker and home.
    pub fn of(run: &Run) -> BTreeMap<(WorkerKey, usize), Self> {
        let key = |name| WorkerKey::new(&run.plan.header.namespace, name);
        let mut claims = BTreeMap::<_, Self>::new();
        for (&home, binding) in &run.bindings {
            let (graph, claim) = (run.graph(home), claims.entry((key(&binding.place.worker), home)).or_default());
            if graph.is_hard() {
                let amounts = graph.binding.as_ref().map(|needs| needs.amounts).unwrap_or_default();
                claim.reserved = Share::new(amounts, binding.gpus.as_ref());
                claim.pinned_node = Some(binding.place.node.clone());
            } else {
                claim.cached_since = Some(binding.last_used);
            }
        }
        for attempt in run.flights.values().map(|flight| &flight.attempt) {
            let home = run.frames[attempt.unit.frame].home.unwrap_or(0);
            let claim = claims.entry((key(&attempt.place.worker), home)).or_default();
            claim.slots += 1;
            claim.is_isolated |= attempt.isolation.is_some();
            claim.in_use.add(&run.share_of(attempt));
            claim.keys.extend(run.sticky_key(attempt.unit).cloned());
        }
        claims
    }

    pub fn is_bound(&self) -> bool {
        self.pinned_node.is_some() || self.cached_since.is_some()
    }

    /// The part of the reservation that no step is using.
    pub fn spare(&self) -> Share {
        self.reserved.less(&self.in_use)
    }
}

impl Run {
    pub fn share_of(&self, attempt: &crate::history::Attempt) -> Share {
        let amounts = self.step_plan(attempt.unit).work().map(|work| work.needs.amounts).unwrap_or_default();
        Share::new(amounts, attempt.gpus.as_ref())
    }
}

/// All that is held of one worker.
#[derive(Debug, Default)]
pub struct Load {
    pub runs: u32,
    pub slots: u32,
    /// A suspect step is running, and no other may.
    pub is_isolating: bool,
    pub held: Share,
    /// The part of that which steps are using.
    pub in_use: Share,
    pub pins: u32,
    pub pinned_node: Option<String>,
    pub cached_runs: u32,
    /// Soft runs bound here that have no step running.
    pub evictable_runs: u32,
    /// The keys that it is warm for, or will be once its running steps have loaded them.
    pub keys: BTreeSet<Arc<str>>,
}

impl Load {
    pub(super) fn of<'a>(
        claims: impl Iterator<Item = &'a Claim>,
        stopping: impl Iterator<Item = &'a Stopping>,
    ) -> Self {
        let mut load = Self::default();
        for claim in claims {
            load.runs += 1;
            load.slots += claim.slots;
            load.is_isolating |= claim.is_isolated;
            load.in_use.add(&claim.in_use);
            load.held.add(&claim.spare());
            load.pins += u32::from(claim.pinned_node.is_some());
            load.pinned_node = load.pinned_node.or_else(|| claim.pinned_node.clone());
            load.cached_runs += u32::from(claim.cached_since.is_some());
            load.evictable_runs += u32::from(claim.cached_since.is_some() && claim.slots == 0);
            load.keys.extend(claim.keys.iter().cloned());
        }
        for attempt in stopping {
            load.slots += 1;
            load.in_use.add(&attempt.share);
        }
        load.held.add(&load.in_use);
        load
    }
}
