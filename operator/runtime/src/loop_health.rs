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
pub struct LoopHealth(Mutex<State>);

#[derive(Default)]
struct State {
    last_progress_at: Option<Instant>,
    write_error: Option<String>,
}

impl LoopHealth {
    /// Records that the loop is alive, and why the history cannot be written if it cannot.
    pub(crate) fn record_progress(&self, write_error: Option<String>) {
        *self.state() = State { last_progress_at: Some(Instant::now()), write_error };
    }

    /// Returns whether the loop has started and then stopped making progress.
    pub fn is_stuck(&self) -> bool {
        self.state().last_progress_at.is_some_and(|at| at.elapsed() > STUCK_AFTER)
    }

    /// Returns why the history cannot be written, if it cannot. No step starts in the meantime.
    pub fn write_error(&self) -> Option<String> {
        self.state().write_error.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        crate::lock(&self.0)
    }
}
