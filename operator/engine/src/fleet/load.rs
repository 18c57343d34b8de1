//! Adds up all that is held on one worker.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_protocol::{BatchId, LaneId};

use super::claims::{BatchItems, Claim, Share, lane_shares};
use crate::limits::Permit;

/// An attempt that the engine has abandoned. It keeps its capacity and permits until the agent says that it is dead.
#[derive(Debug)]
pub struct StoppingAttempt {
    /// The session of the agent that runs it.
    pub session: u64,
    pub holding: Holding,
    pub permits: Vec<Permit>,
}

/// The capacity that a stopping attempt keeps.
#[derive(Debug)]
pub enum Holding {
    Slot(Share),
    PlaceInBatch(BatchId, BatchItems),
}

/// How fast each fairness key uses up its turn.
pub type WorkerTime = BTreeMap<Arc<str>, u64>;

/// The sum of all that is held on one worker.
#[derive(Debug, Default)]
pub struct Load {
    /// The number of claimants.
    pub runs: u32,
    /// The number of slots in use. A lane of batches takes one.
    pub slots: u32,
    /// The number of attempts and batches that are moving files, and have no slot.
    pub transfers: u32,
    /// The batches that are running or were sent ahead, the oldest first.
    pub batches: BTreeMap<BatchId, BatchItems>,
    /// A lane that is left out of the sums, while the scheduler picks what will follow in it.
    pub vacated: Option<LaneId>,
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
    pub worker_time: WorkerTime,
}

impl Load {
    pub(super) fn sum<'a>(
        claims: impl Iterator<Item = &'a Claim>,
        stopping: impl Iterator<Item = &'a StoppingAttempt>,
        vacated: Option<LaneId>,
    ) -> Self {
        let mut load = Self { vacated, ..Self::default() };
        let mut saving_batches = BTreeSet::<BatchId>::new();
        let mut reserved_lanes = BTreeSet::new();
        for claim in claims {
            load.add(claim);
            saving_batches.extend(&claim.saving_batches);
            if claim.pinned_node.is_some() {
                load.add_reservation(claim, &mut reserved_lanes);
            }
        }
        for attempt in stopping {
            match &attempt.holding {
                Holding::Slot(share) => {
                    load.slots += 1;
                    load.in_use.add(share);
                }
                Holding::PlaceInBatch(id, items) => items.add_to(&mut load.batches, *id),
            }
        }
        for share in lane_shares(&load.batches, vacated).into_values() {
            load.slots += 1;
            load.in_use.add(share);
        }
        load.transfers += u32::try_from(saving_batches.len()).unwrap_or(u32::MAX);
        load.held.add(&load.in_use);
        load
    }

    fn add(&mut self, claim: &Claim) {
        self.runs += 1;
        self.slots += claim.slots;
        self.transfers += claim.transfers;
        self.is_isolating |= claim.is_isolated;
        self.in_use.add(&claim.in_use);
        self.cached_runs += u32::from(claim.cached_since.is_some());
        self.evictable_runs += u32::from(claim.cached_since.is_some() && !claim.has_attempts());
        self.sticky_keys.extend(claim.sticky_keys.iter().cloned());
        for (id, items) in &claim.batches {
            items.add_to(&mut self.batches, *id);
        }
        if let Some((key, rate)) = &claim.worker_time {
            *self.worker_time.entry(Arc::clone(key)).or_default() += rate;
        }
    }

    /// Adds what a hard group reserves and does not use. A lane that several groups share is taken from the
    /// reservation of only the first.
    fn add_reservation(&mut self, claim: &Claim, reserved_lanes: &mut BTreeSet<LaneId>) {
        self.pinned_runs += 1;
        self.pinned_node = self.pinned_node.take().or_else(|| claim.pinned_node.clone());
        let mut spare = claim.reserved.less(&claim.in_use);
        for (lane, share) in lane_shares(&claim.batches, self.vacated) {
            let is_first = reserved_lanes.insert(lane);
            if is_first {
                spare = spare.less(share);
            }
        }
        self.held.add(&spare);
    }

    /// Returns the batches of a lane, in the order in which they run.
    pub fn lane(&self, lane: LaneId) -> impl Iterator<Item = BatchId> {
        self.batches.iter().filter(move |(_, items)| items.lane == lane).map(|(id, _)| *id)
    }

    /// Returns whether a running batch has none behind it.
    pub fn has_open_lane(&self) -> bool {
        self.batches.values().any(|items| self.lane(items.lane).count() == 1)
    }
}
