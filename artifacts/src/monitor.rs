//! Lets other threads watch a transfer, and stop it.

use std::{
    sync::{
        Condvar, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::{Error, Result, lock};

/// The state of one or more transfers that are stopped together. By default they wait for the store without limit.
#[derive(Debug, Default)]
pub struct Monitor {
    /// How long one request is retried.
    pub(crate) patience: Option<Duration>,
    is_stopped: Mutex<bool>,
    on_stop: Condvar,
    hold: Mutex<Option<String>>,
    total_bytes: AtomicU64,
    done_bytes: AtomicU64,
}

impl Monitor {
    /// Returns a monitor whose transfers fail with [`Error::Held`] once a request has been retried for this long.
    pub fn with_patience(patience: Duration) -> Self {
        Self { patience: Some(patience), ..Self::default() }
    }

    pub fn stop(&self) {
        *lock(&self.is_stopped) = true;
        self.on_stop.notify_all();
    }

    /// Returns why the store holds the transfer back, if it does.
    pub fn hold(&self) -> Option<String> {
        lock(&self.hold).clone()
    }

    /// Returns how many bytes have been moved, and how many are known to be needed.
    pub fn progress(&self) -> (u64, u64) {
        (self.done_bytes.load(Relaxed), self.total_bytes.load(Relaxed))
    }

    /// Fails if the transfer has been stopped.
    pub(crate) fn check(&self) -> Result<()> {
        if *lock(&self.is_stopped) { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Waits for `delay`, and fails as soon as the transfer is stopped.
    pub(crate) fn sleep(&self, delay: Duration) -> Result<()> {
        drop(self.on_stop.wait_timeout_while(lock(&self.is_stopped), delay, |is_stopped| !*is_stopped));
        self.check()
    }

    pub(crate) fn set_hold(&self, hold: Option<String>) {
        *lock(&self.hold) = hold;
    }

    pub(crate) fn expect(&self, bytes: u64) {
        self.total_bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.done_bytes.fetch_add(bytes, Relaxed);
    }
}
