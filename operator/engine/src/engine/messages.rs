//! Takes in what agents send: heartbeats, reports and the progress of transfers.

use std::collections::BTreeSet;

use limpet_crds::Timestamp;
use limpet_protocol::{
    Heartbeat, HeartbeatReply, Outcome, Receipt, Report, Token, TransferUpdate, TransferredBytes, WorkerId,
};

use super::Engine;
use crate::agents;

impl Engine {
    pub fn heartbeat(&mut self, worker: &WorkerId, heartbeat: Heartbeat, now: Timestamp) -> HeartbeatReply {
        self.advance(now);
        let effects = agents::on_heartbeat(&self.runs, &mut self.scheduler, worker, heartbeat, self.now);
        self.decisions.orders.extend(effects.orders);
        for id in effects.progressed_runs {
            self.reporter.run_changed(id);
        }
        if effects.transferred != TransferredBytes::default()
            && let Some(worker) = self.scheduler.fleet().by_id(worker)
        {
            self.reporter.transferred(&worker.facts, effects.transferred);
        }
        if let Some(key) = effects.changed_worker {
            self.on_worker_changed(&key);
        }
        effects.reply
    }

    /// Records the outcome of an attempt, and returns the reply for its agent.
    pub fn report(&mut self, worker: &WorkerId, report: Report, now: Timestamp) -> Receipt {
        let must_store = !self.reports(worker, vec![report], now).to_store.is_empty();
        Receipt { must_store, ..Receipt::default() }
    }

    /// Records the outcomes of several attempts, and returns the reply for their agent.
    pub fn reports(&mut self, worker: &WorkerId, reports: Vec<Report>, now: Timestamp) -> Receipt {
        self.advance(now);
        let mut receipt = Receipt::default();
        let mut ended = Vec::with_capacity(reports.len());
        let mut changed_runs = BTreeSet::new();
        for report in reports {
            let token = report.token.clone();
            if !matches!(report.outcome, Outcome::Recalled | Outcome::Declined | Outcome::Stopped) {
                self.record_early_start(worker, &token);
            }
            if agents::must_store(&self.runs, worker, &report) {
                receipt.to_store.push(token);
                continue;
            }
            let is_news = self.append_outcome(worker, &token, report);
            if is_news {
                changed_runs.insert(token.run.clone());
            }
            ended.push(token);
        }
        for run in &changed_runs {
            self.sync(run);
        }
        // Any report, even a stale one, means that nothing of the attempt is alive.
        self.scheduler.confirm_stopped(worker, &ended, self.now);
        receipt
    }

    /// Appends the event for a report, and returns whether it had one.
    fn append_outcome(&mut self, worker: &WorkerId, token: &Token, report: Report) -> bool {
        let is_reusable = report.is_reusable;
        let Some(event) = agents::on_report(&self.runs, &mut self.scheduler, worker, report, self.now) else {
            return false;
        };
        let memo = if is_reusable { self.memo_of(worker, token, &event) } else { None };
        self.append(&token.run, event);
        if let (Some((key, memo)), Some(namespace)) = (memo, self.namespace_of_worker(worker)) {
            self.share(namespace.into(), key, memo);
        }
        true
    }

    /// Records how far an attempt's transfers have come.
    pub fn transfer(&mut self, worker: &WorkerId, update: TransferUpdate, now: Timestamp) {
        self.advance(now);
        self.record_early_start(worker, &update.token);
        let id = update.token.run.clone();
        if let Some(event) = agents::on_transfer(&self.runs, worker, update, self.now) {
            self.record(&id, event);
        }
    }

    /// Returns whether orders to a worker may go with the reply to its report, and so overtake those in its queue.
    pub fn may_skip_queue(&self, worker: &WorkerId) -> bool {
        self.scheduler.fleet().by_id(worker).is_some_and(|worker| agents::may_skip_queue(worker, self.now))
    }
}
