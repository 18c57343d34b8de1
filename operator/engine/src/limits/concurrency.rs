//! The permits of `concurrency` limits. They are derived from the state of the runs, so none can leak.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_protocol::RunId;

use super::gate::{Counted, Counter, Decrease};
use crate::{history::FrameId, invariant::broken_invariant, run::Run};

/// A frame or an attempt that holds a permit. Older holders sort first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// The sequence of the run.
    pub sequence: u64,
    pub run: RunId,
    pub frame: FrameId,
    /// `None` if the frame itself is the holder.
    pub attempt: Option<u32>,
}

/// One place under a concurrency limit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Permit {
    pub counter: Counter,
    pub holder: Holder,
}

impl Permit {
    /// Returns the permits that a run holds.
    ///
    /// A frame lends its permit to one descendant with the same key at a time, and is not counted meanwhile. Otherwise
    /// a parent could wait for a child that waits for the parent's permit.
    fn held_by(run: &Run) -> BTreeSet<Self> {
        let mut permits = BTreeSet::new();
        let mut add = |counted, key: &Arc<str>, frame, attempt| {
            let holder = Holder { sequence: run.sequence, run: run.id().clone(), frame, attempt };
            permits.insert(Self { counter: Counter::new(run, counted, key.clone()), holder });
        };
        for &id in &run.live_frames {
            let frame = run.frame(id);
            if frame.is_admitted
                && let Some(key) = &frame.arguments.concurrency_key
            {
                add(Counted::Runs, key, id, None);
            }
            if let Some(key) = &frame.permit {
                add(Counted::Steps, key, id, None);
            }
        }
        for (number, running) in &run.running {
            if let Some(key) = &running.attempt.permit {
                add(Counted::Steps, key, running.frame, Some(*number));
            }
            if let Some(key) = &running.memo_key {
                add(Counted::EqualSteps, key, running.frame, Some(*number));
            }
        }

        let lent: BTreeSet<Self> = permits.iter().flat_map(|permit| permit.possible_lenders(run)).collect();
        permits.retain(|permit| !lent.contains(permit));
        permits
    }

    /// Returns the same permit as each frame above its holder would hold it.
    fn possible_lenders(&self, run: &Run) -> impl Iterator<Item = Self> {
        let is_held_by_frame = self.holder.attempt.is_none();
        run.lineage(self.holder.frame).skip(usize::from(is_held_by_frame)).map(|frame| Self {
            counter: self.counter.clone(),
            holder: Holder { frame, attempt: None, ..self.holder.clone() },
        })
    }

    /// Returns whether the holder is `frame` itself or one of its ancestors.
    pub fn is_held_above(&self, run: &Run, frame: FrameId) -> bool {
        self.holder.attempt.is_none() && run.lineage(frame).any(|above| above == self.holder.frame)
    }
}

/// All permits that are held.
#[derive(Debug, Default)]
pub struct Permits {
    /// With a reference count: besides its run, each stopped attempt keeps a permit until it is known to be dead.
    holders: BTreeMap<Counter, BTreeMap<Holder, u32>>,
    /// Only the runs that hold any.
    by_run: BTreeMap<RunId, BTreeSet<Permit>>,
}

impl Permits {
    pub fn count(&self, counter: &Counter) -> usize {
        self.holders.get(counter).map_or(0, BTreeMap::len)
    }

    pub fn holders(&self, counter: &Counter) -> impl Iterator<Item = &Holder> + use<'_> {
        self.holders.get(counter).into_iter().flat_map(BTreeMap::keys)
    }

    pub fn of_run(&self, run: &RunId) -> impl Iterator<Item = &Permit> + use<'_> {
        self.by_run.get(run).into_iter().flatten()
    }

    pub fn sync_run(&mut self, run: &Run) -> Vec<Decrease> {
        let old = self.by_run.remove(run.id()).unwrap_or_default();
        let new = Permit::held_by(run);
        let decreases = self.exchange(&old, &new);
        if !new.is_empty() {
            self.by_run.insert(run.id().clone(), new);
        }
        decreases
    }

    pub fn exchange(&mut self, old: &BTreeSet<Permit>, new: &BTreeSet<Permit>) -> Vec<Decrease> {
        for permit in new.difference(old) {
            self.acquire(permit);
        }
        let mut decreases = Vec::new();
        for permit in old.difference(new) {
            decreases.push(Decrease { counter: permit.counter.clone(), from: self.count(&permit.counter) });
            self.release(permit);
        }
        decreases
    }

    fn acquire(&mut self, permit: &Permit) {
        let holders = self.holders.entry(permit.counter.clone()).or_default();
        *holders.entry(permit.holder.clone()).or_default() += 1;
    }

    fn release(&mut self, permit: &Permit) {
        let holders = self.holders.entry(permit.counter.clone()).or_default();
        match holders.get_mut(&permit.holder) {
            Some(references @ 2..) => *references -= 1,
            Some(_) => {
                holders.remove(&permit.holder);
            }
            None => broken_invariant!("{permit:?} was released, but not held"),
        }
        if holders.is_empty() {
            self.holders.remove(&permit.counter);
        }
    }
}
