//! The health of the event loop: whether it is alive, and what blocks it.

use std::{
    sync::{Mutex, MutexGuard},
    time::{Duration, Instant},
};

/// How long the loop may record no progress before it counts as stuck. Even a loop that is waiting for NATS records
/// progress far more often.
const STUCK_AFTER: Duration = Duration::from_secs(120);

/// The event loop's health, which the loop writes and the probes and metrics read.
#[derive(Default)]
pub struct Vitals(Mutex<State>);

#[derive(Default)]
struct State {
    last_progress_at: Option<Instant>,
    blockage: Option<String>,
}

impl Vitals {
    /// Records that the loop is alive, and why the history cannot be written if it cannot.
    pub(super) fn record_progress(&self, blockage: Option<String>) {
        *self.state() = State { last_progress_at: Some(Instant::now()), blockage };
    }

    /// Returns whether the loop has started and then stopped making progress.
    pub fn is_stuck(&self) -> bool {
        self.state().last_progress_at.is_some_and(|at| at.elapsed() > STUCK_AFTER)
    }

    /// Returns why the history cannot be written, if it cannot. No step starts in the meantime.
    pub fn blockage(&self) -> Option<String> {
        self.state().blockage.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        crate::lock(&self.0)
    }
}
