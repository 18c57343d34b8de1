//! Growing waits for a request that the API server keeps refusing.

use std::time::{Duration, Instant};

const FIRST_DELAY: Duration = Duration::from_secs(1);
/// Short enough that whoever has mended the cause need not wait for long.
const MAX_DELAY: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: u32,
    failed_at: Option<Instant>,
}

impl Backoff {
    /// Notes a failure, and returns the wait that follows it.
    pub fn fail(&mut self) -> Duration {
        self.failures += 1;
        self.failed_at = Some(Instant::now());
        self.delay()
    }

    pub fn delay(&self) -> Duration {
        FIRST_DELAY.saturating_mul(2_u32.saturating_pow(self.failures.saturating_sub(1))).min(MAX_DELAY)
    }

    /// What is left of the wait, if anything.
    pub fn remaining(&self) -> Option<Duration> {
        self.delay().checked_sub(self.failed_at?.elapsed())
    }
}

/// The API server's last refusal of one request.
#[derive(Clone, Debug, Default)]
pub struct Refusal {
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
        let waits: Vec<_> = (0..40).map(|_| backoff.fail().as_secs()).collect();
        assert_eq!(waits[..9], [1, 2, 4, 8, 16, 32, 64, 120, 120]);
        assert_eq!(waits[39], 120);
    }
}
