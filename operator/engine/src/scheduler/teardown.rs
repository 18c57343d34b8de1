//! Finds the attempts that an event abandons and the bindings that it ends, which workers must be told of.

use std::sync::Arc;

use limpet_protocol::BindingId;

use crate::{
    fleet::{BatchItems, Holding, Share, StoppingAttempt},
    history::{Attempt, Event},
    limits::{Limits, Permit},
    run::{AttemptStage, Run, RunningAttempt},
};

/// Attempts that may still be alive, and bindings whose state may still be on a worker.
#[derive(Default)]
pub struct Teardown {
    pub attempts: Vec<(Arc<Attempt>, StoppingAttempt)>,
    /// Each with the name of its worker.
    pub bindings: Vec<(String, BindingId)>,
}

impl Teardown {
    /// Collects all that the event can end. Call this before the event is applied, and [`Self::ended_in`] after.
    pub fn before(event: &Event, run: &Run, limits: &Limits) -> Self {
        let ends_frames = matches!(event, Event::Restarted { .. } | Event::ChildEnded { .. } | Event::Finished(_));
        let stopping =
            |running: &RunningAttempt| (Arc::clone(&running.attempt), stopping_attempt(run, running, limits));
        let mut teardown = Self::default();
        if let Event::AttemptLost { attempt, .. } | Event::AttemptWithdrawn { attempt } = event {
            teardown.attempts.extend(run.running.get(attempt).map(Box::as_ref).map(stopping));
        } else if ends_frames || matches!(event, Event::Concluded { .. }) {
            teardown.attempts.extend(run.running.values().map(Box::as_ref).map(stopping));
        }
        if ends_frames || matches!(event, Event::Unbound { .. }) {
            for binding in run.bindings.values() {
                teardown.bindings.push((binding.location.worker.clone(), binding.id.clone()));
            }
        }
        teardown
    }

    /// Keeps only what the run no longer has.
    pub fn ended_in(mut self, run: &Run) -> Self {
        self.attempts.retain(|(attempt, _)| !run.running.contains_key(&attempt.number));
        self.bindings.retain(|(_, id)| !run.has_binding(id));
        self
    }
}

/// Returns what an attempt must keep holding while it stops: its capacity, its own permit and those of its frames.
fn stopping_attempt(run: &Run, running: &RunningAttempt, limits: &Limits) -> StoppingAttempt {
    let attempt = &running.attempt;
    let covers =
        |permit: &&Permit| permit.holder.attempt == Some(attempt.number) || permit.is_held_above(run, running.frame);
    let holding = match attempt.batch {
        Some(batch) if running.stage != AttemptStage::Saving => {
            // It will not start, so there is no start to record and nothing to recall.
            let items = BatchItems { are_ahead: false, are_paused: false, ..BatchItems::of(run, running, batch) };
            Holding::PlaceInBatch(batch.id, items)
        }
        _ if running.holds_slot() => Holding::Slot(Share::of_attempt(run, attempt)),
        _ => Holding::Slot(Share::default()),
    };
    StoppingAttempt {
        session: attempt.incarnation.session,
        holding,
        permits: limits.permits_of(run.id()).filter(covers).cloned().collect(),
    }
}
