//! Records the batches that the scheduler forms, and the changes to their lanes.

use std::collections::BTreeSet;

use limpet_protocol::{Batch, BatchId, Gpus, LaneId, Order, RunId, Token, WorkerId};

use super::Engine;
use crate::{
    agents,
    fleet::WorkerKey,
    history::{Event, InBatch},
    plan::Rendered,
    scheduler::{
        Lead, Placement, PlacementAction, QueueKey,
        batches::{
            gather::{self, Item},
            joining::{self, Refusal},
            lanes::{self, AheadBatch, LaneChange},
        },
    },
};

/// A batch takes no further item once its inputs would come to more than this.
const MAX_BATCH_BYTES: usize = 16 << 20;

impl Engine {
    /// Returns a request as the lead of a batch, if it would be one on this worker.
    pub(super) fn lead(&self, worker: &WorkerKey, key: QueueKey) -> Option<Lead<'_>> {
        Lead::new(self.snapshot(), self.scheduler.fleet().get(worker)?, key)
    }

    /// Starts a batch around a request that has been given a free slot, with these devices.
    pub(super) fn start_batch(&mut self, worker: &WorkerKey, key: QueueKey, gpus: Option<&Gpus>) {
        let Some(mut gathered) = self.lead(worker, key).map(|lead| gather::to_start(lead, gpus)) else { return };
        let mut refusal = None;
        if !gathered.unbound.is_empty() {
            refusal = self.bind_for_batch(worker, key, gpus, &gathered.unbound);
            gathered = self.lead(worker, key).map(|lead| gather::to_start(lead, gpus)).unwrap_or_default();
        }
        let Some(lead) = self.lead(worker, key) else { return };
        let shortfall = gather::describe_shortfall(lead, gathered.items.len(), refusal.or(gathered.obstacle));
        self.note_shortfall(worker, key, shortfall);
        self.send_batch(worker, gpus, None, gathered.items);
    }

    /// Binds the runs of as many of these requests as it can. Returns the setting that kept any from being bound.
    fn bind_for_batch(
        &mut self,
        worker: &WorkerKey,
        lead: QueueKey,
        gpus: Option<&Gpus>,
        unbound: &[QueueKey],
    ) -> Option<String> {
        let mut obstacle = None;
        for key in unbound {
            match joining::bind(self.lead(worker, lead)?, gpus, *key) {
                Ok(Placement { run, action: PlacementAction::Bind { group, gpus, evicts, .. }, .. }) => {
                    self.bind(&run, group, worker, gpus, evicts);
                    self.review(&run);
                }
                Err(Refusal::Limit(cause)) => obstacle = Some(cause),
                Ok(_) | Err(Refusal::Mismatch) => {}
            }
        }
        obstacle
    }

    fn note_shortfall(&mut self, worker: &WorkerKey, lead: QueueKey, shortfall: Option<String>) {
        let Some(task) = self.lead(worker, lead).map(|lead| lead.task.to_owned()) else { return };
        let Some(worker) = self.scheduler.worker_by_key_mut(worker) else { return };
        match shortfall {
            Some(shortfall) => worker.batches.shortfalls.insert(task, shortfall),
            None => worker.batches.shortfalls.remove(&task),
        };
    }

    pub(super) fn record_lane_change(&mut self, worker: &WorkerKey, change: LaneChange) {
        match change {
            LaneChange::SendAhead(AheadBatch { lane, gpus, lead, items }) => {
                let shortfall =
                    self.lead(worker, lead).and_then(|lead| gather::describe_shortfall(lead, items.len(), None));
                self.note_shortfall(worker, lead, shortfall);
                self.send_batch(worker, gpus.as_ref(), Some(lane), items);
            }
            LaneChange::Start(batch) => self.record_batch_start(worker, batch),
            LaneChange::Recall(batch) => self.send(worker, Order::Recall(batch)),
        }
    }

    /// Records an attempt for each item, and sends them together. With a lane, the batch is sent ahead in that one.
    fn send_batch(&mut self, worker: &WorkerKey, gpus: Option<&Gpus>, lane: Option<LaneId>, items: Vec<Item>) {
        let items = self.render_items(worker, items);
        if items.is_empty() {
            return;
        }
        let id = self.next_batch_id();
        let size = u32::try_from(items.len()).unwrap_or(u32::MAX);
        let batch = InBatch { id, lane: lane.unwrap_or(LaneId(id.0)), size, is_ahead: lane.is_some() };
        let mut tasks = Vec::with_capacity(items.len());
        let mut runs = BTreeSet::new();
        for (Item { run, unit, gates }, work) in items {
            tasks.extend(self.append_attempt(&run, unit, worker, gpus.cloned(), Some(batch), work));
            self.record_rate_use(&run, unit, &gates);
            runs.insert(run);
        }
        for run in &runs {
            self.sync(run);
        }
        if !batch.is_ahead {
            self.reporter.batch_started(self.scheduler.fleet().get(worker), size);
        }
        self.send(worker, Order::Batch(Batch { id, lane: batch.lane, tasks }));
    }

    /// Returns the items that fit in one order, each with its work. If the lead's cannot be built, it fails. Any other
    /// such item stays in the queue, and fails when it leads.
    fn render_items(&mut self, worker: &WorkerKey, items: Vec<Item>) -> Vec<(Item, Rendered)> {
        let mut items = items.into_iter();
        let Some(lead) = items.next() else { return Vec::new() };
        let Some(work) = self.render_or_fail(&lead.run, lead.unit, worker) else { return Vec::new() };
        let mut bytes = work.size;
        let mut rendered = vec![(lead, work)];
        for item in items {
            let Some(Ok(work)) = self.runs.get(&item.run).map(|run| run.render_work(item.unit)) else { continue };
            bytes += work.size;
            if bytes > MAX_BATCH_BYTES {
                break;
            }
            rendered.push((item, work));
        }
        rendered
    }

    /// Returns a new id. It follows the time, so that it is also above those of runs that an earlier leader finished.
    fn next_batch_id(&mut self) -> BatchId {
        let microseconds = self.now.as_millis().unsigned_abs().saturating_mul(1000);
        self.last_batch = BatchId(microseconds.max(self.last_batch.0 + 1));
        self.last_batch
    }

    /// Records the start of an attempt's batch, if its agent has got to it before the engine knew.
    pub(super) fn record_early_start(&mut self, id: &WorkerId, token: &Token) {
        let ahead = agents::running_attempt(&self.runs, id, token).filter(|(_, running)| running.is_ahead());
        if let Some(batch) = ahead.and_then(|(_, running)| running.attempt.batch)
            && let Some(worker) = self.scheduler.fleet().by_id(id).map(|worker| worker.facts.key.clone())
        {
            self.record_batch_start(&worker, batch.id);
        }
    }

    fn record_batch_start(&mut self, key: &WorkerKey, batch: BatchId) {
        let Some(worker) = self.scheduler.fleet().get(key) else { return };
        let ahead = lanes::items_of(self.snapshot(), worker, batch).filter(|(_, running)| running.is_ahead());
        let mut runs: Vec<RunId> = ahead.map(|(run, _)| run.id().clone()).collect();
        self.reporter.batch_started(Some(worker), u32::try_from(runs.len()).unwrap_or(u32::MAX));
        runs.dedup();
        for run in runs {
            self.record(&run, Event::BatchStarted { batch });
        }
    }
}
