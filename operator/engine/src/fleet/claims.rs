//! Accounts for the capacity that runs hold. A claim is derived from a run's state, so it is not stored and cannot
//! leak.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, RunId, WHOLE_GPU};

use super::facts::{WorkerFacts, WorkerKey};
use crate::{
    history::{Attempt, FrameId, GroupId},
    limits::Permit,
    plan::Amounts,
    run::Run,
};

/// The holder of a claim: a sticky group, or those of a run's frames that are in none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claimant {
    pub run: RunId,
    pub group: Option<GroupId>,
}

impl Claimant {
    /// Returns the claimant that a frame's steps are accounted to.
    pub fn of_frame(run: &Run, frame: FrameId) -> Self {
        Self { run: run.id().clone(), group: run.frame(frame).group }
    }
}

/// An amount of CPU, memory and GPUs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Share {
    pub amounts: Amounts,
    /// By device, in parts of [`WHOLE_GPU`].
    gpus: BTreeMap<u32, u32>,
}

impl Share {
    fn new(amounts: Amounts, gpus: Option<&Gpus>) -> Self {
        let gpus = gpus.iter().flat_map(|gpus| gpus.devices.iter().map(|device| (*device, gpus.share))).collect();
        Self { amounts, gpus }
    }

    pub fn of_attempt(run: &Run, attempt: &Attempt) -> Self {
        let amounts = run.step_plan(attempt.unit).work().map(|work| work.needs.amounts).unwrap_or_default();
        Self::new(amounts, attempt.gpus.as_ref())
    }

    pub fn whole_worker(facts: &WorkerFacts) -> Self {
        Self { amounts: facts.capacity, gpus: (0..facts.gpu_count()).map(|device| (device, WHOLE_GPU)).collect() }
    }

    /// Returns its part of one device.
    pub fn gpu(&self, device: u32) -> u32 {
        self.gpus.get(&device).copied().unwrap_or(0)
    }

    /// Returns the sum of its parts of devices, as a number of devices.
    pub fn gpu_total(&self) -> f64 {
        self.gpus.values().map(|share| (f64::from(*share) / f64::from(WHOLE_GPU)).min(1.0)).sum()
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

/// What one claimant holds on one worker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    /// The number of its running attempts that have a slot.
    pub slots: u32,
    /// The number of those that have none, because they are moving files.
    transfers: u32,
    /// Whether its running attempt is a suspect, which has the worker to itself.
    is_isolated: bool,
    /// The sum of its running attempts.
    in_use: Share,
    /// What a hard group holds between steps too. Its running attempts count against this first.
    reserved: Share,
    /// Set for a hard group that is bound here.
    pub pinned_node: Option<String>,
    /// Set for a soft group that is bound here, to when it last used the worker.
    pub cached_since: Option<Timestamp>,
    /// The sticky keys of its running attempts.
    sticky_keys: BTreeSet<Arc<str>>,
}

/// The claims of one run, by worker and group.
pub type RunClaims = BTreeMap<(WorkerKey, Option<GroupId>), Claim>;

impl Claim {
    pub(super) fn all_of(run: &Run) -> RunClaims {
        let key = |name| WorkerKey::new(run.namespace(), name);
        let mut claims = RunClaims::new();
        for (&group, binding) in &run.bindings {
            let graph = run.graph(group.leader());
            let claim = claims.entry((key(&binding.location.worker), Some(group))).or_default();
            if graph.is_hard() {
                let amounts = graph.binding_needs.as_ref().map(|needs| needs.amounts).unwrap_or_default();
                claim.reserved = Share::new(amounts, binding.gpus.as_ref());
                claim.pinned_node = Some(binding.location.node.clone());
            } else {
                claim.cached_since = Some(binding.last_used);
            }
        }
        for running in run.running.values() {
            let attempt = &running.attempt;
            let group = run.frame(attempt.unit.frame).group;
            let claim = claims.entry((key(&attempt.location.worker), group)).or_default();
            if running.holds_slot() {
                claim.slots += 1;
                claim.is_isolated |= attempt.isolation.is_some();
                claim.in_use.add(&Share::of_attempt(run, attempt));
            } else {
                claim.transfers += 1;
            }
            claim.sticky_keys.extend(run.sticky_key(attempt.unit).cloned());
        }
        claims
    }

    pub fn has_attempts(&self) -> bool {
        self.slots + self.transfers > 0
    }

    pub fn is_bound(&self) -> bool {
        self.pinned_node.is_some() || self.cached_since.is_some()
    }

    /// Returns the part of the reservation that no attempt is using.
    pub fn spare(&self) -> Share {
        self.reserved.less(&self.in_use)
    }
}

/// An attempt that the engine has abandoned. It keeps its capacity and permits until the agent says that it is dead.
#[derive(Debug)]
pub struct StoppingAttempt {
    /// The session of the agent that runs it.
    pub session: u64,
    pub share: Share,
    pub permits: Vec<Permit>,
}

/// The sum of all that is held on one worker.
#[derive(Debug, Default)]
pub struct Load {
    /// The number of claimants.
    pub runs: u32,
    /// The number of slots in use.
    pub slots: u32,
    /// The number of attempts that are moving files, and have no slot.
    pub transfers: u32,
    /// Whether a suspect attempt is running, so that no other may.
    pub is_isolating: bool,
    /// What is in use or reserved.
    pub held: Share,
    /// The part of `held` that attempts are using.
    pub in_use: Share,
    /// The number of hard groups that are bound here.
    pub pinned_runs: u32,
    pub pinned_node: Option<String>,
    /// The number of soft groups that are bound here.
    pub cached_runs: u32,
    /// How many of those have no running attempt.
    pub evictable_runs: u32,
    /// The sticky keys of the running attempts.
    pub sticky_keys: BTreeSet<Arc<str>>,
}

impl Load {
    pub(super) fn sum<'a>(
        claims: impl Iterator<Item = &'a Claim>,
        stopping: impl Iterator<Item = &'a StoppingAttempt>,
    ) -> Self {
        let mut load = Self::default();
        for claim in claims {
            load.runs += 1;
            load.slots += claim.slots;
            load.transfers += claim.transfers;
            load.is_isolating |= claim.is_isolated;
            load.in_use.add(&claim.in_use);
            load.held.add(&claim.spare());
            load.pinned_runs += u32::from(claim.pinned_node.is_some());
            load.pinned_node = load.pinned_node.or_else(|| claim.pinned_node.clone());
            load.cached_runs += u32::from(claim.cached_since.is_some());
            load.evictable_runs += u32::from(claim.cached_since.is_some() && !claim.has_attempts());
            load.sticky_keys.extend(claim.sticky_keys.iter().cloned());
        }
        for attempt in stopping {
            load.slots += 1;
            load.in_use.add(&attempt.share);
        }
        load.held.add(&load.in_use);
        load
    }
}
