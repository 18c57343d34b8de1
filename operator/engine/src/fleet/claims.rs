//! Accounts for the capacity that runs hold. A claim is derived from a run's state, so it is not stored and cannot
//! leak.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::{BatchId, Gpus, LaneId, RunId, WHOLE_GPU};

use super::facts::{WorkerFacts, WorkerKey};
use crate::{
    history::{Attempt, FrameId, GroupId, InBatch, Unit},
    plan::Amounts,
    run::{AttemptStage, Run, RunningAttempt},
};

/// How fast one slot uses up the turn of a fairness key whose weight is 1.
const SLOT_RATE: f64 = 1e9;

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
        Self::of_unit(run, attempt.unit, attempt.gpus.as_ref())
    }

    pub fn of_unit(run: &Run, unit: Unit, gpus: Option<&Gpus>) -> Self {
        let amounts = run.step_plan(unit).work().map(|work| work.needs.amounts).unwrap_or_default();
        Self::new(amounts, gpus)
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

    pub(super) fn add(&mut self, other: &Self) {
        self.amounts = self.amounts + other.amounts;
        for (device, share) in &other.gpus {
            self.gpus.insert(*device, self.gpu(*device).saturating_add(*share));
        }
    }

    pub(super) fn less(&self, other: &Self) -> Self {
        let gpus = self.gpus.iter().map(|(device, share)| (*device, share.saturating_sub(other.gpu(*device))));
        Self { amounts: self.amounts.less(other.amounts), gpus: gpus.collect() }
    }
}

/// Some items of a batch: those of one claimant, or all that are on its worker.
#[derive(Clone, Debug, PartialEq)]
pub struct BatchItems {
    pub lane: LaneId,
    /// What the batch takes, however many items it has.
    pub share: Share,
    pub count: u32,
    /// Whether any has not started.
    pub are_ahead: bool,
    /// Whether any has not started, and belongs to a run that is paused.
    pub are_paused: bool,
}

impl BatchItems {
    /// Returns an attempt as the only item.
    pub fn of(run: &Run, running: &RunningAttempt, batch: InBatch) -> Self {
        let share = Share::of_attempt(run, &running.attempt);
        let are_ahead = running.is_ahead();
        Self { lane: batch.lane, share, count: 1, are_ahead, are_paused: are_ahead && run.is_paused(running.frame) }
    }

    pub(super) fn add_to(&self, batches: &mut BTreeMap<BatchId, Self>, id: BatchId) {
        let all = batches.entry(id).or_insert_with(|| Self { count: 0, ..self.clone() });
        all.count += self.count;
        all.are_ahead |= self.are_ahead;
        all.are_paused |= self.are_paused;
    }
}

/// What one claimant holds on one worker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    /// The number of its running attempts that have a slot to themselves.
    pub slots: u32,
    /// The number of those that have none, because they are moving files.
    pub(super) transfers: u32,
    /// Its attempts that share a slot with the other items of a batch, or are about to.
    pub batches: BTreeMap<BatchId, BatchItems>,
    /// The batches of which it has items that are storing their files. Each counts as one transfer.
    pub(super) saving_batches: BTreeSet<BatchId>,
    /// The run's fairness key, and how fast its attempts use up the key's turn.
    pub(super) worker_time: Option<(Arc<str>, u64)>,
    /// Whether its running attempt is a suspect, which has the worker to itself.
    pub(super) is_isolated: bool,
    /// The sum of the attempts that have a slot to themselves.
    pub(super) in_use: Share,
    /// What a hard group holds between steps too. Its running attempts count against this first.
    pub(super) reserved: Share,
    /// Set for a hard group that is bound here.
    pub pinned_node: Option<String>,
    /// Set for a soft group that is bound here, to when it last used the worker.
    pub cached_since: Option<Timestamp>,
    /// The sticky keys of its running attempts.
    pub(super) sticky_keys: BTreeSet<Arc<str>>,
}

/// What tells the claims of one run apart: the worker and the group.
pub type Place = (WorkerKey, Option<GroupId>);

impl Claim {
    pub(super) fn all_of<'a>(run: &'a Run) -> BTreeMap<Place, Self> {
        let key = |name| WorkerKey::new(run.namespace(), name);
        let mut claims = BTreeMap::<Place, Self>::new();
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
        // Neighbouring attempts mostly have the same claim, which is then looked up only once.
        let place_of = |running: &'a RunningAttempt| {
            (&running.attempt.location.worker, run.frame(running.attempt.unit.frame).group)
        };
        let mut attempts = run.running.values().map(Box::as_ref).peekable();
        while let Some(place @ (worker, group)) = attempts.peek().copied().map(place_of) {
            let claim = claims.entry((key(worker), group)).or_default();
            while let Some(running) = attempts.next_if(|running| place_of(running) == place) {
                claim.add(run, running);
            }
        }
        claims
    }

    fn add(&mut self, run: &Run, running: &RunningAttempt) {
        let attempt = &running.attempt;
        match attempt.batch {
            Some(batch) if running.stage == AttemptStage::Saving => {
                self.saving_batches.insert(batch.id);
            }
            Some(batch) => BatchItems::of(run, running, batch).add_to(&mut self.batches, batch.id),
            None if running.holds_slot() => {
                self.slots += 1;
                self.is_isolated |= attempt.isolation.is_some();
                self.in_use.add(&Share::of_attempt(run, attempt));
            }
            None => self.transfers += 1,
        }
        if running.holds_slot() {
            let sharers = attempt.batch.map_or(1, |batch| batch.size);
            let (_, rate) = self.worker_time.get_or_insert_with(|| (Arc::clone(&run.plan.fairness_key), 0));
            *rate += (SLOT_RATE / run.plan.fairness_weight / f64::from(sharers)) as u64;
        }
        self.sticky_keys.extend(run.sticky_key(attempt.unit).cloned());
    }

    pub fn has_attempts(&self) -> bool {
        self.slots + self.transfers > 0 || !self.batches.is_empty() || !self.saving_batches.is_empty()
    }

    pub fn is_bound(&self) -> bool {
        self.pinned_node.is_some() || self.cached_since.is_some()
    }

    /// Returns the part of the reservation that no attempt is using, or would be if the lane `vacated` were empty.
    pub fn spare(&self, vacated: Option<LaneId>) -> Share {
        let lanes = lane_shares(&self.batches, vacated);
        lanes.values().fold(self.reserved.less(&self.in_use), |spare, share| spare.less(share))
    }
}

/// Returns what each lane but `vacated` takes. All the batches of a lane take the same.
pub(super) fn lane_shares(
    batches: &BTreeMap<BatchId, BatchItems>,
    vacated: Option<LaneId>,
) -> BTreeMap<LaneId, &Share> {
    let counted = batches.values().filter(|items| Some(items.lane) != vacated);
    counted.map(|items| (items.lane, &items.share)).collect()
}
