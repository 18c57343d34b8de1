//! Sends tasks to agents, and sends again those that did not arrive.

use std::{collections::BTreeSet, time::Duration};

use limpet_crds::{FieldError, Timestamp};
use limpet_protocol::{MAX_OUTPUT_BYTES, Order, Token, WorkerId};

use super::ownership::running_attempt;
use crate::{
    fleet::{Fleet, Worker},
    history::{Attempt, Unit},
    invariant::broken_invariant,
    plan::Rendered,
    run::{Run, Runs},
    scheduler::Scheduler,
};

/// A task that a heartbeat does not list this long after it was sent is taken to be lost.
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// The bandwidth that is assumed for a task in transit, so that copies of a large one do not pile up on a slow link.
const SLOW_BYTES_PER_SECOND: f64 = 1e6;

/// Checks that a worker can receive the work. An agent that cannot move files has a lower limit, and drops the rest.
pub fn check_size(worker: &Worker, run: &Run, unit: Unit, work: Rendered) -> Result<Rendered, FieldError> {
    if worker.transfers().is_none() && work.size > MAX_OUTPUT_BYTES {
        let problem =
            format!("its input is larger than {MAX_OUTPUT_BYTES} bytes, the limit of its worker's older agent");
        return Err(FieldError::new(&run.step_plan(unit).path, problem));
    }
    Ok(work)
}

/// Returns the order that runs an attempt, and delays any resend to the worker until it can have arrived.
pub fn send_task(
    worker: &mut Worker,
    run: &Run,
    attempt: &Attempt,
    work: Rendered,
    now: Timestamp,
) -> (WorkerId, Order) {
    let transit = Duration::from_secs_f64(work.size as f64 / SLOW_BYTES_PER_SECOND);
    worker.receiving_until = worker.receiving_until.max(now) + transit;
    (attempt.worker_id.clone(), Order::Run(Box::new(run.task(attempt, work))))
}

/// Returns the orders for the attempts that a worker should have, and that its latest heartbeat does not list.
pub fn resend_missing(runs: &Runs, scheduler: &mut Scheduler, id: &WorkerId, now: Timestamp) -> Vec<(WorkerId, Order)> {
    let missing = missing_attempts(runs, scheduler.fleet(), id, now);
    let Some(worker) = scheduler.worker_mut(id) else { return Vec::new() };
    let mut orders = Vec::new();
    for (run, attempt) in missing {
        // This can fail although it succeeded at first, if another item has ended the step meanwhile.
        if let Ok(work) = run.render_work(attempt.unit) {
            orders.push(send_task(worker, run, attempt, work, now));
        }
    }
    orders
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
    let Some(worker) = fleet.by_id(id).filter(|worker| worker.receiving_until <= now) else { return missing };
    let Some(heartbeat) = &worker.heartbeat else { return missing };
    let busy_claims = fleet.claims_on(&worker.facts.key).filter(|(_, claim)| claim.has_attempts());
    for run_id in busy_claims.map(|(claimant, _)| &claimant.run).collect::<BTreeSet<_>>() {
        let Some(run) = runs.get(run_id) else {
            broken_invariant!("the unknown run {run_id} has a claim on worker {id}");
            continue;
        };
        for running in run.running.values().filter(|running| running.attempt.worker_id == *id) {
            let token = run.token(running.attempt.number);
            let is_listed = heartbeat.running.contains(&token) || heartbeat.finished.contains(&token);
            if worker.has_agent_of(&running.attempt) && !is_listed && running.started_at + RESEND_AFTER <= now {
                missing.push((&**run, &*running.attempt));
            }
        }
    }
    missing
}
