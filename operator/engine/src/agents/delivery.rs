//! Sends tasks to agents, and sends again those that did not arrive.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use limpet_crds::{FieldError, Timestamp};
use limpet_protocol::{Batch, MAX_OUTPUT_BYTES, Order, Task, Token, WorkerId};

use super::ownership::running_attempt;
use crate::{
    fleet::{Fleet, Worker},
    history::{Attempt, InBatch, Unit},
    invariant::broken_invariant,
    plan::Rendered,
    run::{Run, Runs},
    scheduler::Scheduler,
};

/// A task that a heartbeat does not list this long after it was sent is taken to be lost.
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// For how long after a resend all orders to a worker go through its queue. A queue that stalls causes more resends.
const IN_ORDER_PERIOD: Duration = Duration::from_secs(10);

/// Checks that a worker can receive the work. An agent that cannot move files has a lower limit, and drops the rest.
pub fn check_size(worker: &Worker, run: &Run, unit: Unit, work: Rendered) -> Result<Rendered, FieldError> {
    if worker.transfers().is_none() && work.size > MAX_OUTPUT_BYTES {
        let problem =
            format!("its input is larger than {MAX_OUTPUT_BYTES} bytes, the limit of its worker's older agent");
        return Err(FieldError::new(&run.step_plan(unit).path, problem));
    }
    Ok(work)
}

/// Returns the task of an attempt, and delays any resend of it until it can have arrived.
pub fn task_to_send(worker: &mut Worker, run: &Run, attempt: &Attempt, work: Rendered, now: Timestamp) -> Task {
    worker.in_transit.add(run.token(attempt.number), work.size, now);
    run.task(attempt, work)
}

/// Returns whether an order to the worker may overtake those in its queue.
///
/// An agent knows a duplicate only among its latest attempts, so newer tasks must stay behind one that was sent again.
pub fn may_skip_queue(worker: &Worker, now: Timestamp) -> bool {
    worker.resent_at + IN_ORDER_PERIOD <= now
}

/// Returns the orders for the attempts that a worker should have, and that its latest heartbeat does not list.
pub fn resend_missing(runs: &Runs, scheduler: &mut Scheduler, id: &WorkerId, now: Timestamp) -> Vec<(WorkerId, Order)> {
    let missing = missing_attempts(runs, scheduler.fleet(), id, now);
    let Some(worker) = scheduler.worker_mut(id) else { return Vec::new() };
    let mut orders = Vec::new();
    let mut batches = BTreeMap::new();
    for (run, attempt) in missing {
        // This can fail although it succeeded at first, if another item has ended the step meanwhile.
        let Ok(work) = run.render_work(attempt.unit) else { continue };
        let task = task_to_send(worker, run, attempt, work, now);
        worker.resent_at = now;
        match attempt.batch {
            Some(InBatch { id, lane, .. }) => {
                batches.entry(id).or_insert_with(|| Batch { id, lane, tasks: Vec::new() }).tasks.push(task);
            }
            None => orders.push(Order::Run(Box::new(task))),
        }
    }
    orders.extend(batches.into_values().map(Order::Batch));
    let unanswered = worker.batches.recalls.values().filter(|recall| worker.has_batch_ahead(recall.batch));
    orders.extend(unanswered.map(|recall| Order::Recall(recall.batch)));
    orders.into_iter().map(|order| (id.clone(), order)).collect()
}

/// Returns the orders for the attempts that have their slot, and that a worker's latest heartbeat says still wait for it.
pub fn resend_starts(runs: &Runs, worker: &Worker) -> Vec<(WorkerId, Order)> {
    let id = &worker.facts.id;
    let awaiting = worker.transfers().into_iter().flat_map(|transfers| &transfers.awaiting_start);
    let start = |token: &Token| {
        let (_, running) = running_attempt(runs, id, token).filter(|(_, running)| running.holds_slot())?;
        Some((id.clone(), Order::Start(token.clone(), running.attempt.gpus.clone())))
    };
    awaiting.filter_map(start).collect()
}

fn missing_attempts<'a>(runs: &'a Runs, fleet: &Fleet, id: &WorkerId, now: Timestamp) -> Vec<(&'a Run, &'a Attempt)> {
    let mut missing = Vec::new();
    let Some(worker) = fleet.by_id(id) else { return missing };
    let Some(heartbeat) = &worker.heartbeat else { return missing };
    let listed: BTreeSet<_> = heartbeat.running.iter().chain(&heartbeat.finished).collect();
    let busy_claims = fleet.claims_on(&worker.facts.key).filter(|(_, claim)| claim.has_attempts());
    for run_id in busy_claims.map(|(claimant, _)| &claimant.run).collect::<BTreeSet<_>>() {
        let Some(run) = runs.get(run_id) else {
            broken_invariant!("the unknown run {run_id} has a claim on worker {id}");
            continue;
        };
        for running in run.running.values().filter(|running| running.attempt.worker_id == *id) {
            let token = run.token(running.attempt.number);
            let is_missing = !listed.contains(&token) && !worker.in_transit.contains(&token);
            if worker.has_agent_of(&running.attempt) && is_missing && running.started_at + RESEND_AFTER <= now {
                missing.push((&**run, &*running.attempt));
            }
        }
    }
    missing
}
