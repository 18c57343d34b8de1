//! Shared entries, which belong to no single run: the subjects that they are stored under, and their cleanup.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use limpet_crds::Timestamp;
use limpet_engine::SharedEntry;
use limpet_protocol::subjects;

const MINUTE_MS: i64 = 60_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Returns the subject that a shared entry is stored under.
///
/// Entries of one kind that expire in the same minute share a subject, so that one purge deletes them all.
pub fn subject(entry: &SharedEntry) -> String {
    match entry.expires_at() {
        Some(at) if !entry.replaces() => {
            subjects::shared_entry(&format!("{}.{}", entry.id(), at.as_millis() / MINUTE_MS))
        }
        _ => subjects::shared_entry(&entry.id()),
    }
}

/// Tracks which subjects hold shared entries that have expired or been replaced, and schedules their purges.
#[derive(Default)]
pub struct Sweeper {
    /// Subjects whose entries expire, each with the time from which it can be purged.
    expiring: BTreeMap<String, Timestamp>,
    /// Subjects whose last entry has replaced earlier ones.
    replaced: BTreeSet<String>,
    next_sweep: Timestamp,
}

impl Sweeper {
    /// Records that a shared entry has been stored.
    pub fn track(&mut self, entry: &SharedEntry) {
        let subject = subject(entry);
        if let Some(at) = entry.expires_at() {
            self.expiring.insert(subject, at + Duration::from_secs(60));
        } else {
            self.expiring.remove(&subject);
            self.replaced.insert(subject);
        }
    }

    /// Returns the subjects that are due for a purge and stops tracking them, at most once in each sweep interval.
    pub fn take_due_purges(&mut self, now: Timestamp) -> BTreeSet<String> {
        if now < self.next_sweep {
            return BTreeSet::new();
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let mut subjects = std::mem::take(&mut self.replaced);
        for (subject, _) in self.expiring.extract_if(.., |_, at| *at <= now) {
            subjects.insert(subject);
        }
        subjects
    }
}
