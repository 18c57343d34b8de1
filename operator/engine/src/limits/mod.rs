//! The limits that the runs of a namespace share: `concurrency`, `rateLimit` and `idempotencyKey`.

mod concurrency;
mod gate;
mod idempotency;
mod rate;

use std::collections::BTreeSet;

use limpet_crds::{FieldError, Timestamp};
use limpet_protocol::RunId;

use self::{concurrency::Permits, rate::RecentStarts};
pub use self::{
    concurrency::{Holder, Permit},
    gate::{Counted, Counter, Decrease, Gate},
    idempotency::{IdempotencyKeys, KeyClaim},
};
use crate::{
    history::{FrameId, Unit},
    run::Run,
};

/// The current usage of every concurrency limit and rate limit.
#[derive(Debug, Default)]
pub struct Limits {
    permits: Permits,
    starts: RecentStarts,
}

impl Limits {
    /// Returns how many more may pass the gate.
    pub fn room(&self, gate: &Gate) -> usize {
        let count = match gate.counter.counted {
            Counted::Runs | Counted::Steps | Counted::EqualSteps => self.permits.count(&gate.counter),
            Counted::Starts => self.starts.count(&gate.counter),
        };
        (gate.limit as usize).saturating_sub(count)
    }

    pub fn first_closed<'a>(&self, gates: &'a [Gate]) -> Option<&'a Gate> {
        gates.iter().find(|gate| self.room(gate) == 0)
    }

    pub fn all_open(&self, gates: &[Gate]) -> bool {
        self.first_closed(gates).is_none()
    }

    /// Returns the gate that a frame must pass to start. It has none if an ancestor lends it the permit.
    pub fn frame_gate(&self, run: &Run, frame: FrameId) -> Option<Gate> {
        let key = run.frame(frame).arguments.concurrency_key.clone()?;
        let gate = Gate::new(run, Counted::Runs, key, run.graph(frame).concurrency.as_ref()?.limit);
        if self.can_borrow(run, frame, &gate.counter) { None } else { Some(gate) }
    }

    /// Returns the gates that a unit must pass to start, apart from one whose permit an ancestor lends it.
    pub fn unit_gates(&self, run: &Run, unit: Unit) -> Result<Vec<Gate>, FieldError> {
        let mut gates = Self::all_unit_gates(run, unit)?;
        gates.retain(|gate| !self.can_borrow(run, unit.frame, &gate.counter));
        Ok(gates)
    }

    /// Returns the gates that a unit must pass to start, if it borrows no permit.
    pub fn all_unit_gates(run: &Run, unit: Unit) -> Result<Vec<Gate>, FieldError> {
        let plan = run.step_plan(unit);
        let mut gates = Vec::new();
        if let Some(concurrency) = &plan.concurrency {
            gates.push(Gate::new(run, Counted::Steps, run.render_key(unit, &concurrency.key)?, concurrency.limit));
        }
        if let Some(rate) = &plan.rate_limit {
            gates.push(Gate::new(run, Counted::Starts, run.render_key(unit, &rate.key)?, rate.limit));
        }
        if let Some(key) = run.unit(unit).and_then(|state| state.memo_key.clone())
            && !run.plan.ignores_memos
        {
            gates.push(Gate::new(run, Counted::EqualSteps, key, 1));
        }
        Ok(gates)
    }

    fn can_borrow(&self, run: &Run, frame: FrameId, counter: &Counter) -> bool {
        self.permits_of(run.id()).any(|permit| permit.counter == *counter && permit.is_held_above(run, frame))
    }

    pub fn permits_of(&self, run: &RunId) -> impl Iterator<Item = &Permit> + use<'_> {
        self.permits.of_run(run)
    }

    pub fn holders(&self, counter: &Counter) -> impl Iterator<Item = &Holder> + use<'_> {
        self.permits.holders(counter)
    }

    /// Updates the permits that a run holds to match its state.
    pub fn sync_run(&mut self, run: &Run) -> Vec<Decrease> {
        self.permits.sync_run(run)
    }

    /// Takes the permits that only `new` has, and returns those that only `old` has.
    pub fn exchange_permits(&mut self, old: &BTreeSet<Permit>, new: &BTreeSet<Permit>) -> Vec<Decrease> {
        self.permits.exchange(old, new)
    }

    /// Counts a start against a rate limit until the given time.
    pub fn count_start(&mut self, counter: Counter, until: Timestamp) {
        self.starts.add(counter, until);
    }

    /// Stops counting the starts whose time has passed.
    pub fn expire_starts(&mut self, now: Timestamp) -> Vec<Decrease> {
        self.starts.expire(now)
    }

    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.starts.next_expiry()
    }
}
