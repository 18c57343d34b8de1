//! `idempotencyKey`: only the first Workflow with a key runs.

use std::{collections::BTreeMap, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use crate::{history::SharedEntry, plan::Plan, timers::Timers};

/// How long a run holds its key.
const RETENTION: Duration = Duration::from_hours(24);

/// A namespace and a key.
type Key = (String, String);

/// The keys that are in use.
#[derive(Debug, Default)]
pub struct IdempotencyKeys {
    /// The id and the name of the run that holds each key.
    holders: BTreeMap<Key, (RunId, String)>,
    expiries: Timers<Key>,
}

/// Whether a new run may have its key.
pub enum KeyClaim {
    /// It has no key, or holds it already.
    NotNeeded,
    /// It gets the key once this entry is recorded.
    Granted(SharedEntry),
    /// The Workflow with this name holds the key.
    HeldBy(String),
}

impl IdempotencyKeys {
    pub fn insert(&mut self, key: Key, holder: (RunId, String), until: Timestamp) {
        self.expiries.set(&key, Some(until));
        self.holders.insert(key, holder);
    }

    pub fn claim(&mut self, plan: &Plan, now: Timestamp) -> KeyClaim {
        while let Some(expired) = self.expiries.pop_due(now) {
            self.holders.remove(&expired);
        }
        let Some(key) = &plan.idempotency_key else { return KeyClaim::NotNeeded };
        let header = &plan.header;
        match self.holders.get(&(header.namespace.clone(), key.clone())) {
            Some((holder, _)) if *holder == header.id => KeyClaim::NotNeeded,
            // A run that resumes the holder continues it, and so takes over the key.
            Some((_, name)) if plan.resume_from.as_ref() != Some(name) => KeyClaim::HeldBy(name.clone()),
            _ => KeyClaim::Granted(SharedEntry::IdempotencyKey {
                namespace: header.namespace.clone(),
                key: key.clone(),
                run: header.id.clone(),
                name: header.name.clone(),
                until: now + RETENTION,
            }),
        }
    }
}
