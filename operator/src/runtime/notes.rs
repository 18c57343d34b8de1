//! Where notes are stored, and when they can go.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use limpet_crds::Timestamp;
use limpet_engine::Note;
use limpet_protocol::subjects;

use super::archive::{Chore, Purge};

const MINUTE_MS: i64 = 60_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Notes that lapse in the same minute share a subject, so that one purge removes them all.
pub fn subject(note: &Note) -> String {
    match note.expires_at().filter(|_| !note.replaces()) {
        Some(at) => subjects::note(&format!("{}.{}", note.id(), at.as_millis() / MINUTE_MS)),
        None => subjects::note(&note.id()),
    }
}

#[derive(Default)]
pub struct Sweeper {
    lapsing: BTreeMap<String, Timestamp>,
    /// Subjects whose last note has replaced others.
    replaced: BTreeSet<String>,
    next_sweep: Timestamp,
}

impl Sweeper {
    pub fn see(&mut self, note: &Note) {
        let subject = subject(note);
        if let Some(at) = note.expires_at() {
            self.lapsing.insert(subject, at + Duration::from_secs(60));
        } else {
            self.lapsing.remove(&subject);
            self.replaced.insert(subject);
        }
    }

    pub fn due(&mut self, now: Timestamp) -> Vec<Chore> {
        if now < self.next_sweep {
            return Vec::new();
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let mut subjects = std::mem::take(&mut self.replaced);
        subjects.extend(self.lapsing.extract_if(.., |_, at| *at <= now).map(|(subject, _)| subject));
        subjects.into_iter().map(|subject| Chore::Purge(Purge::Notes(subject))).collect()
    }
}
