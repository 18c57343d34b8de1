//! Exponential backoff for a request that the API server keeps rejecting.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const FIRST_DELAY: Duration = Duration::from_secs(1);
/// The longest delay. It is short enough that a user who has fixed the cause does not wait long for the retry.
const MAX_DELAY: Duration = Duration::from_secs(120);

/// Returns delays that double from one retry to the next, up to [`MAX_DELAY`], and never end.
pub fn delays() -> ExponentialBackoff {
    ExponentialBuilder::new().with_min_delay(FIRST_DELAY).with_max_delay(MAX_DELAY).without_max_times().build()
}

/// A position in [`delays`], for a controller that is requeued instead of sleeping between retries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: usize,
    failed_at: Option<Instant>,
}

impl Backoff {
    /// Records a failure, and returns the delay before the next retry.
    pub fn record_failure(&mut self) -> Duration {
        self.failures += 1;
        self.failed_at = Some(Instant::now());
        self.delay()
    }

    /// Returns the full delay that follows the last failure.
    pub fn delay(&self) -> Duration {
        delays().nth(self.failures.saturating_sub(1)).unwrap_or(MAX_DELAY)
    }

    /// Returns the time left until the next retry, or `None` if a retry is allowed now.
    pub fn remaining(&self) -> Option<Duration> {
        self.delay().checked_sub(self.failed_at?.elapsed())
    }
}

/// The API server's last rejection of a request, and the backoff before the request is retried.
#[derive(Clone, Debug, Default)]
pub struct Rejection {
    pub backoff: Backoff,
    pub message: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_limit() {
        let mut backoff = Backoff::default();
        assert_eq!(backoff.remaining(), None);
        let waits: Vec<_> = (0..40).map(|_| backoff.record_failure().as_secs()).collect();
        assert_eq!(waits[..9], [1, 2, 4, 8, 16, 32, 64, 120, 120]);
        assert_eq!(waits[39], 120);
    }
}
