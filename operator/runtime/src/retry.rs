//! Retries operations on NATS for a limited time.

use std::time::Duration;

use anyhow::Context;
use backon::{ConstantBuilder, Retryable};
use tokio::time::{Instant, sleep, timeout};

/// How long an operation is retried without progress. This outlasts a leader election in NATS.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
pub const RETRY_DELAY: Duration = Duration::from_millis(250);

/// Retries a short operation for up to 30 s. `what` describes it, in words that complete "cannot …".
pub async fn retry_with_deadline<T, F>(what: &str, work: impl Fn() -> F) -> anyhow::Result<T>
where
    F: Future<Output = anyhow::Result<T>>,
{
    let deadline = RetryDeadline::new(what);
    let try_once = || async { timeout(RETRY_TIMEOUT, work()).await.ok().context("the server is not responding")? };
    try_once
        .retry(every(RETRY_DELAY))
        .when(|_| deadline.allows_retry())
        .notify(|error, _| deadline.log_retry(error))
        .await
        .map_err(|error| deadline.give_up(error))
}

/// Returns a backoff that retries at a fixed interval, without a limit.
pub fn every(interval: Duration) -> ConstantBuilder {
    ConstantBuilder::new().with_delay(interval).without_max_times()
}

/// A deadline for retrying a long operation that resumes where it stopped. Progress resets it.
pub struct RetryDeadline<'a> {
    /// The operation, in words that complete "cannot …".
    what: &'a str,
    deadline: Instant,
}

impl<'a> RetryDeadline<'a> {
    pub fn new(what: &'a str) -> Self {
        Self { what, deadline: Instant::now() + RETRY_TIMEOUT }
    }

    /// Restarts the time limit. Call this when the operation has made progress.
    pub fn reset(&mut self) {
        self.deadline = Instant::now() + RETRY_TIMEOUT;
    }

    /// Sleeps until the next retry is due, or returns `error` if that would be past the deadline.
    pub async fn wait_to_retry(&self, error: anyhow::Error) -> anyhow::Result<()> {
        if !self.allows_retry() {
            return Err(self.give_up(error));
        }
        self.log_retry(&error);
        sleep(RETRY_DELAY).await;
        Ok(())
    }

    fn allows_retry(&self) -> bool {
        Instant::now() + RETRY_DELAY < self.deadline
    }

    fn log_retry(&self, error: &anyhow::Error) {
        tracing::debug!("cannot {} yet: {error:#}", self.what);
    }

    fn give_up(&self, error: anyhow::Error) -> anyhow::Error {
        error.context(format!("cannot {} within {RETRY_TIMEOUT:?}", self.what))
    }
}
