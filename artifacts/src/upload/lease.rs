//! Keeps uploaded content in the store until something refers to it.

use std::{
    collections::BTreeSet,
    sync::Mutex,
    time::{Duration, Instant},
};

use limpet_protocol::{BlobId, Root};

use crate::{Error, Result, Transfer, lock};

/// The content that an upload has stored or relies on. The store removes it unless it is renewed or referred to.
#[derive(Debug, Default)]
pub struct Lease(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    roots: BTreeSet<Root>,
    renew_at: Option<Instant>,
}

impl Lease {
    /// Returns how long the content is safe without [`Self::renew_if_due`], or `None` if the lease covers none.
    pub fn time_left(&self) -> Option<Duration> {
        Some(lock(&self.0).renew_at?.saturating_duration_since(Instant::now()))
    }

    /// Renews the lease if its time has come. Fails with [`Error::Missing`] if that is too late.
    pub fn renew_if_due(&self, transfer: Transfer<'_>) -> Result<()> {
        if self.time_left() != Some(Duration::ZERO) {
            return Ok(());
        }
        let asked_at = Instant::now();
        let roots = lock(&self.0).roots.clone();
        let kept = transfer.keep(roots, false)?;
        if !kept.missing.is_empty() {
            return Err(Error::Missing);
        }
        lock(&self.0).renew_at = asked_at.checked_add(Duration::from_millis(kept.renew_ms));
        Ok(())
    }

    /// Adds content that was stored earlier, and returns the part of it that is gone.
    pub(crate) fn rely_on(&self, transfer: Transfer<'_>, roots: BTreeSet<Root>) -> Result<BTreeSet<Root>> {
        if roots.is_empty() {
            return Ok(roots);
        }
        let kept = transfer.keep(roots.clone(), false)?;
        self.add(roots.difference(&kept.missing).copied(), Duration::from_millis(kept.renew_ms));
        Ok(kept.missing)
    }

    pub(super) fn add_blob(&self, blob: BlobId, renew_after: Duration) {
        self.add([Root::Blob(blob)], renew_after);
    }

    fn add(&self, roots: impl IntoIterator<Item = Root>, renew_after: Duration) {
        let mut state = lock(&self.0);
        state.roots.extend(roots);
        state.renew_at = state.renew_at.or(Instant::now().checked_add(renew_after));
    }
}
