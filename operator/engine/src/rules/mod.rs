//! The rules of one run: what happens next, apart from getting a worker.
//!
//! Whenever a run, one of its workers or the time changes, the run is *reviewed*: the engine asks these rules for the
//! next event and records it, until there is none. The rules only read, and each returns at most one event.
//!
//! | Rules for | Module |
//! |---|---|
//! | A frame's outcome: success, failure, cancellation and timeouts | [`frame`] |
//! | `startAt`, and the `concurrency` of a run | [`admission`] |
//! | Each step and unit, by its kind | [`step`], which calls [`for_each`], [`repeat`], [`retry`], [`wait`], [`child`], [`memo`] and [`finally`] |
//! | Attempts whose worker is gone, or has no slot for them after their download | [`attempt_loss`] |
//! | Expired bindings, and `onStateLoss` | [`state_loss`] |
//! | External events | [`inbox`] |
//! | The record of an attempt that the scheduler has placed | [`attempt`] |
//! | The time of the next review | [`wake`] |

pub mod admission;
pub mod attempt;
pub mod attempt_loss;
pub mod child;
mod conclusion;
mod finally;
mod for_each;
pub mod frame;
pub mod inbox;
mod memo;
mod repeat;
mod retry;
mod review;
pub mod state_loss;
mod step;
mod wait;
pub mod wake;

use std::collections::BTreeMap;

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use self::review::ReviewState;
pub use self::review::{Controls, Review};
use crate::{invariant::broken_invariant, run::Run, scheduler::Snapshot, timers::Timers};

/// Keeps what the rules need besides a run's history, and tracks which runs are due for a review.
#[derive(Debug, Default)]
pub struct Reviewer {
    states: BTreeMap<RunId, ReviewState>,
    /// By sequence, so that runs which arrived together are admitted in order.
    due: BTreeMap<u64, RunId>,
    timers: Timers<RunId>,
}

impl Reviewer {
    pub fn add(&mut self, id: RunId) {
        self.states.insert(id, ReviewState::default());
    }

    pub fn remove(&mut self, id: &RunId) {
        self.states.remove(id);
    }

    pub fn controls(&self, id: &RunId) -> Option<&Controls> {
        self.states.get(id).map(|state| &state.controls)
    }

    pub fn set_controls(&mut self, id: &RunId, controls: Controls) {
        if let Some(state) = self.states.get_mut(id) {
            state.controls = controls;
        }
    }

    /// Returns all that the rules read to review a run, unless the run is not known.
    pub fn review<'a>(&'a self, snapshot: Snapshot<'a>, id: &RunId) -> Option<Review<'a>> {
        let run = snapshot.runs.get(id)?;
        let Some(state) = self.states.get(id) else {
            broken_invariant!("run {id} was never added for review");
            return None;
        };
        Some(Review { snapshot, run, state })
    }

    /// Makes a run due for a review.
    pub fn request(&mut self, run: &Run) {
        self.due.insert(run.sequence, run.id().clone());
    }

    pub fn pop_due(&mut self) -> Option<RunId> {
        self.due.pop_first().map(|(_, id)| id)
    }

    /// Records that a run has been reviewed, and when it must be again even if nothing happens.
    pub fn finish(&mut self, run: &Run, now: Timestamp, wake: Option<Timestamp>) {
        if let Some(state) = self.states.get_mut(run.id()) {
            state.reviewed_at = now;
            state.reviewed_event = run.last_event;
        }
        self.timers.set(run.id(), wake);
        self.due.remove(&run.sequence);
    }

    /// Has the next review check all of a run's buffered events, because the last one could not.
    pub fn recheck_events(&mut self, id: &RunId) {
        if let Some(state) = self.states.get_mut(id) {
            state.reviewed_event = 0;
        }
    }

    /// Returns a run whose timer is due.
    pub fn pop_timer(&mut self, now: Timestamp) -> Option<RunId> {
        self.timers.pop_due(now)
    }

    pub fn next_wake(&self) -> Option<Timestamp> {
        self.timers.next()
    }
}
