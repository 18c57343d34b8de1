//! Checks the promises about stored content and memos.

use std::{collections::BTreeMap, ops::AddAssign, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::{BlobId, Reference, RunId};
use serde_json::Value;

use super::{
    FaultLevel, World,
    artifact_store::{Holds, KEEP_UNREFERENCED, SWEEP_INTERVAL, blobs_in, blobs_of_result},
    workload::MEMO_AGE,
};
use crate::{Entry, Event, MemoResult};

/// How often the checks had something to check.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub restores: usize,
    pub resumed_checkpoints: usize,
    /// Tries of a transfer while the store was out of reach.
    pub holds: usize,
    pub admissions: usize,
    pub withdrawals: usize,
    pub loads: usize,
    pub reuses: usize,
    /// Removals while the runs still existed.
    pub removals: usize,
}

impl AddAssign for Coverage {
    fn add_assign(&mut self, other: Self) {
        self.restores += other.restores;
        self.resumed_checkpoints += other.resumed_checkpoints;
        self.holds += other.holds;
        self.admissions += other.admissions;
        self.withdrawals += other.withdrawals;
        self.loads += other.loads;
        self.reuses += other.reuses;
        self.removals += other.removals;
    }
}

/// The results that may be reused, by the `identity` in their step's input. Equal steps have the same identity.
pub type ReusableResults = BTreeMap<String, Vec<(Timestamp, MemoResult)>>;

impl World {
    /// Checks an entry as it is stored, before the model has applied it.
    pub(super) fn check_files_of_entry(&mut self, id: &RunId, Entry { at, event, .. }: &Entry) {
        let audit = &mut self.audit;
        let model = &audit.models[id];
        let is_fresh = |(made_at, _): &&(Timestamp, MemoResult)| at.since(*made_at) < MEMO_AGE;
        let mut blobs = Vec::new();
        match event {
            Event::AttemptStarted(attempt) => {
                let Some(identity) = model.identity(attempt.unit) else { return };
                let mut running = audit.rebuilt.iter().flat_map(|(id, known)| {
                    known.run.running.values().filter_map(|running| audit.models[id].identity(running.attempt.unit))
                });
                assert!(running.all(|other| other != identity), "two equal steps run at once");
                let has_result = audit.reusable.get(identity).is_some_and(|it| it.iter().any(|it| is_fresh(&it)));
                assert!(!has_result || self.fault_level > FaultLevel::None, "a step ran in spite of its memo");
            }
            Event::AttemptSucceeded { attempt, output, stored, .. } => {
                let unit = model.unit_of(*attempt);
                assert_eq!(stored.save.is_some(), model.persists_workspace(unit), "a step succeeded without its save");
                blobs.extend(blobs_in(stored.artifacts.values().chain([&**output])));
                blobs.extend(stored.save.map(|save| save.listing.at.blob));
                if let Some(identity) = model.identity(unit) {
                    let result = MemoResult { output: output.clone(), artifacts: stored.artifacts.clone() };
                    audit.reusable.entry(identity.into()).or_default().push((*at, result));
                }
            }
            Event::Reused { unit, result, .. } => {
                if let Some(identity) = model.identity(*unit) {
                    let mut fresh = audit.reusable.get(identity).into_iter().flatten().filter(is_fresh);
                    assert!(fresh.any(|(_, made)| made == result), "a step took an old result, or not its equal's");
                }
                blobs.extend(blobs_of_result(result));
                audit.coverage.reuses += 1;
            }
            Event::Checkpointed { checkpoint, save, .. } => blobs.extend([checkpoint.at.blob, save.listing.at.blob]),
            Event::AttemptAdmitted { .. } => audit.coverage.admissions += 1,
            Event::AttemptWithdrawn { .. } => audit.coverage.withdrawals += 1,
            _ => {}
        }
        assert!(blobs.iter().all(|blob| self.artifacts.blobs.contains_key(blob)), "{id} refers to missing content");
    }

    /// Returns an output as its step made it.
    pub(super) fn expand<'a>(&'a self, output: &'a Value) -> &'a Value {
        match Reference::stored_value(output).and_then(|content| self.artifacts.get(&content)) {
            Some(Holds::Value(value)) => value,
            _ => output,
        }
    }

    pub(super) fn check_removal(&mut self, blob: BlobId) {
        if !self.artifacts.are_runs_deleted {
            let mut models = self.audit.models.values().chain(&self.audit.finished_models);
            assert!(models.all(|model| !model.needs(blob)), "content was removed while a run refers to it");
            self.audit.coverage.removals += 1;
        }
    }

    /// Checks that finished runs keep no save but their last, and that nothing is kept once they are deleted.
    pub(super) fn check_that_the_store_empties(&mut self) {
        if self.artifacts.blobs.is_empty() {
            return;
        }
        let removal_time: Duration = KEEP_UNREFERENCED + 3 * SWEEP_INTERVAL;
        self.run_for(removal_time);
        for (id, _) in self.artifacts.blobs.iter().filter(|(_, blob)| matches!(blob.holds, Holds::Workspace(_))) {
            assert!(self.audit.finished_models.iter().any(|model| model.needs(*id)), "an old save is kept");
        }
        self.artifacts.are_runs_deleted = true;
        self.run_for(MEMO_AGE.max(removal_time) + 2 * SWEEP_INTERVAL);
        assert_eq!(self.artifacts.blobs.len(), 0, "content is kept that nothing refers to");
    }
}
