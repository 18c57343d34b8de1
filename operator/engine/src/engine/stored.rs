//! Connects runs to what the host stores for them: memos, and values that are too large for the history.

use std::{collections::BTreeSet, sync::Arc};

use limpet_protocol::{Content, Digest, RunId, Token, WorkerId};
use serde_json::Value;

use super::{Engine, Load};
use crate::{
    agents,
    history::{Event, Memo, MemoResult, Unit},
    memos::{MemoQuery, MemoRequest},
};

impl Engine {
    /// Asks the host again for what a restored run was waiting for, or needs in order to send a task again.
    pub(super) fn restore_requests(&mut self, id: &RunId) {
        let Some(run) = self.runs.get(id) else { return };
        let mut wanted = BTreeSet::new();
        for step in run.live_frames.iter().flat_map(|frame| run.steps(*frame)) {
            for (unit, _) in run.live_units(step) {
                self.decisions.memo_requests.extend(self.memos.track(run, unit));
                wanted.extend(run.values_to_load_for(unit));
            }
        }
        self.load(id, wanted);
    }

    /// Asks the host for the values that a run's next units look into.
    pub(super) fn request_values(&mut self, id: &RunId) {
        let Some(run) = self.runs.get(id).filter(|run| run.references.have_stored_values) else { return };
        let mut wanted = BTreeSet::new();
        for &frame in &run.live_frames {
            wanted.extend(run.frame(frame).next_replay().map(|unit| run.values_to_load_for(unit)).unwrap_or_default());
            wanted.extend(run.current_steps(frame).flat_map(|step| run.values_to_load(step, self.now)));
        }
        self.load(id, wanted);
    }

    fn load(&mut self, id: &RunId, wanted: BTreeSet<Content>) {
        let Some(run) = self.runs.get_mut(id).filter(|_| !wanted.is_empty()) else { return };
        match run.stored_values.request(wanted) {
            Some(contents) if contents.is_empty() => {}
            Some(contents) => {
                self.decisions.loads.push(Load { run: id.clone(), namespace: run.namespace().into(), contents })
            }
            // They are too large, which the next review finds as an error.
            None => self.mark_changed(id),
        }
    }

    pub(super) fn on_values(&mut self, id: &RunId, values: Vec<(Digest, Result<Value, String>)>) {
        let Some(run) = self.runs.get_mut(id) else { return };
        for (digest, value) in values {
            run.stored_values.insert(digest, value);
        }
        self.reviewer.recheck_events(id);
        self.mark_changed(id);
    }

    pub(super) fn on_memo(&mut self, query: &MemoQuery, memo: Option<&Memo>) {
        let event = self.runs.get(&query.run).and_then(|run| self.memos.on_answer(run, query, memo, self.now));
        if let Some(event) = event {
            self.record(&query.run, event);
        }
    }

    /// Returns the key and the memo for an attempt that is about to be recorded as a success, if its step is memoized.
    pub(super) fn memo_of(&self, worker: &WorkerId, token: &Token, event: &Event) -> Option<(Arc<str>, Memo)> {
        let Event::AttemptSucceeded { output, stored, .. } = event else { return None };
        let (run, running) = agents::running_attempt(&self.runs, worker, token)?;
        let facts = &self.scheduler.fleet().by_id(worker)?.facts;
        let memo = Memo {
            at: self.now,
            expires_at: self.now + run.step_plan(running.attempt.unit).memoize()?.max_age,
            run: run.plan.header.name.clone(),
            pool: facts.pool.clone(),
            revision: facts.revision.clone(),
            result: MemoResult { output: Arc::clone(output), artifacts: stored.artifacts.clone() },
        };
        Some((running.memo_key.clone()?, memo))
    }

    /// Gives a new result to the equal units that are waiting, and has the host store it for later ones.
    pub(super) fn share(&mut self, namespace: String, key: Arc<str>, memo: Memo) {
        for (id, unit) in self.memos.units_with(&key) {
            if let Some(event) = self.reuse(&id, unit, &key, &memo) {
                self.record(&id, event);
            }
        }
        self.decisions.memo_requests.push(MemoRequest::Store { namespace, key, memo });
    }

    fn reuse(&self, id: &RunId, unit: Unit, key: &Arc<str>, memo: &Memo) -> Option<Event> {
        self.memos.reuse(self.runs.get(id)?, unit, key, memo, self.now)
    }
}
