//! Finds results for the units of steps with `memoize`.
//!
//! The host keeps the memos, and answers a query for each unit. A unit that finds none queues for a worker, behind a
//! gate that lets one of its equals run at a time. When that one succeeds, the others take its result from here.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::Timestamp;
use limpet_protocol::{MAX_UNSTORED_BYTES, RunId, encode};

use crate::{
    history::{Event, Memo, Unit},
    index::Index,
    run::{Activity, Run},
};

/// What the host must do with memos. A query must see every memo that was to be stored before it.
#[derive(Clone, Debug, PartialEq)]
pub enum MemoRequest {
    /// Answer with [`crate::Input::Memo`]. A memo whose files are gone counts as none.
    LookUp(MemoQuery),
    Store {
        namespace: String,
        key: Arc<str>,
        memo: Memo,
    },
}

/// The question whether there is a result for one unit.
#[derive(Clone, Debug, PartialEq)]
pub struct MemoQuery {
    pub namespace: String,
    /// A hash in hexadecimal, which covers the namespace too.
    pub key: Arc<str>,
    pub(crate) run: RunId,
    pub(crate) unit: Unit,
}

#[derive(Debug, Default)]
pub struct Memos {
    /// The current revision of each pool, by namespace and name.
    revisions: BTreeMap<(String, String), String>,
    /// The units that have a key. Some may have ended since.
    units_by_key: Index<Arc<str>, (RunId, Unit)>,
    keys_by_run: Index<RunId, (Arc<str>, Unit)>,
}

impl Memos {
    pub fn set_revision(&mut self, namespace: String, pool: String, revision: Option<String>) {
        match revision {
            Some(revision) => self.revisions.insert((namespace, pool), revision),
            None => self.revisions.remove(&(namespace, pool)),
        };
    }

    /// Tracks a unit that has a key, and returns the query for it if it is waiting for an answer.
    pub fn track(&mut self, run: &Run, unit: Unit) -> Option<MemoRequest> {
        let state = run.unit(unit)?;
        let key = state.memo_key.clone()?;
        self.units_by_key.insert(Arc::clone(&key), (run.id().clone(), unit));
        self.keys_by_run.insert(run.id().clone(), (Arc::clone(&key), unit));
        let query = MemoQuery { namespace: run.namespace().into(), key, run: run.id().clone(), unit };
        (state.activity == Activity::LookingUp).then_some(MemoRequest::LookUp(query))
    }

    pub fn forget(&mut self, run: &RunId) {
        for (key, unit) in self.keys_by_run.take(run) {
            self.units_by_key.remove(&key, &(run.clone(), unit));
        }
    }

    /// Returns the units that have had this key.
    pub fn units_with(&self, key: &Arc<str>) -> Vec<(RunId, Unit)> {
        self.units_by_key.get(key).cloned().collect()
    }

    /// Returns the event that follows from the host's answer, unless the unit no longer waits for it.
    pub fn on_answer(&self, run: &Run, query: &MemoQuery, memo: Option<&Memo>, now: Timestamp) -> Option<Event> {
        let state = run.unit(query.unit)?;
        if state.activity != Activity::LookingUp || state.memo_key.as_ref() != Some(&query.key) {
            return None;
        }
        let reused = memo.and_then(|memo| self.reuse(run, query.unit, &query.key, memo, now));
        Some(reused.unwrap_or(Event::MemoMissed { unit: query.unit }))
    }

    /// Returns the event by which a unit takes a memo's result, if the unit is waiting and accepts it.
    pub fn reuse(&self, run: &Run, unit: Unit, key: &Arc<str>, memo: &Memo, now: Timestamp) -> Option<Event> {
        let state = run.unit(unit)?;
        let memoize = run.step_plan(unit).memoize()?;
        let is_waiting = matches!(state.activity, Activity::LookingUp | Activity::Idle { .. });
        let is_fresh = now < memo.expires_at && now.since(memo.at) < memoize.max_age;
        let revision = self.revisions.get(&(run.namespace().into(), memo.pool.clone()));
        let is_equal =
            state.memo_key.as_ref() == Some(key) && (memoize.key.is_some() || revision == Some(&memo.revision));
        if !is_waiting || !is_fresh || !is_equal || run.plan.ignores_memos {
            return None;
        }
        let size = encode(&memo.result).len();
        let fits = size <= MAX_UNSTORED_BYTES || run.has_room_to_reuse(unit, size);
        fits.then(|| Event::Reused { unit, from: memo.run.clone(), result: memo.result.clone() })
    }
}
