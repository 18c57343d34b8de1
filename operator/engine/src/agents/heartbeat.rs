//! Compares what a heartbeat says that a worker holds with what it should hold.

use std::collections::BTreeSet;

use limpet_crds::Timestamp;
use limpet_protocol::{
    BindingId, Health, Heartbeat, HeartbeatReply, MAX_BATCH_INPUTS, MAX_BATCH_SIZE, MAX_BATCH_WAIT_MS,
    MAX_BATCHED_ITEMS, MAX_KEY_BYTES, Order, RunId, Token, TransferredBytes, WorkerId,
};

use super::{MAX_MESSAGE_BYTES, delivery, ownership::running_attempt};
use crate::{
    fleet::{Holding, Share, StoppingAttempt, Worker, WorkerKey},
    run::Runs,
    scheduler::Scheduler,
    text::clip,
};

/// The most entries that are kept of each list. It is well above a worker's attempts, and the tasks of a handler.
const MAX_LISTED: usize = 2 * MAX_BATCHED_ITEMS as usize;

/// What follows from a heartbeat.
#[derive(Default)]
pub struct HeartbeatEffects {
    pub reply: HeartbeatReply,
    /// Tasks to send again.
    pub orders: Vec<(WorkerId, Order)>,
    /// Set if the worker's availability or abilities have changed, so that its runs must be reviewed.
    pub changed_worker: Option<WorkerKey>,
    /// The runs of which an attempt has reported new progress.
    pub progressed_runs: Vec<RunId>,
    /// What the agent has moved and spared since its last heartbeat.
    pub transferred: TransferredBytes,
}

pub fn on_heartbeat(
    runs: &Runs,
    scheduler: &mut Scheduler,
    id: &WorkerId,
    mut heartbeat: Heartbeat,
    now: Timestamp,
) -> HeartbeatEffects {
    cap_sizes(&mut heartbeat);
    let is_running = |token: &Token| running_attempt(runs, id, token).is_some();
    let has_ended = |binding: &&BindingId| runs.get(&binding.run).is_none_or(|run| !run.has_binding(binding));
    heartbeat.progress.retain(|(token, _)| is_running(token));

    // Even an agent that is not accepted is told what to stop and to release.
    let mut effects = HeartbeatEffects::default();
    effects.reply.stop = heartbeat.running.iter().filter(|token| !is_running(token)).cloned().collect();
    effects.reply.release = heartbeat.bindings.iter().filter(has_ended).cloned().collect();
    let Some(worker) = scheduler.worker_mut(id).filter(|worker| worker.accepts(&heartbeat)) else { return effects };
    effects.reply.accepted = true;

    let has_changed =
        worker.is_unresponsive() || !worker.heartbeat.as_ref().is_some_and(|last| is_alike(last, &heartbeat));
    let known_progress = worker.heartbeat.as_ref().map_or(&[][..], |last| &last.progress);
    let new_progress = heartbeat.progress.iter().filter(|progress| !known_progress.contains(progress));
    effects.progressed_runs = new_progress.map(|(token, _)| token.run.clone()).collect();

    // The first heartbeat after the engine's start has totals that an earlier engine may have counted.
    let is_new_session =
        worker.session().map_or(heartbeat.beat == 0, |session| session != heartbeat.incarnation.session);
    let counted =
        if is_new_session { Some(TransferredBytes::default()) } else { worker.transfers().map(|last| last.bytes) };
    if let (Some(transfers), Some(counted)) = (&heartbeat.transfers, counted) {
        effects.transferred = transfers.bytes.since(counted);
    }

    let key = worker.facts.key.clone();
    let session = heartbeat.incarnation.session;
    let stopping_before = worker.stopping.len();
    let has_new_keys = worker.on_heartbeat(heartbeat, now);
    for token in effects.reply.stop.iter().take(MAX_LISTED.saturating_sub(stopping_before)) {
        // An attempt that was abandoned before the engine restarted has no known size, so it counts as the whole
        // worker.
        let unknown = || StoppingAttempt {
            session,
            holding: Holding::Slot(Share::whole_worker(&worker.facts)),
            permits: Vec::new(),
        };
        worker.stopping.entry(token.clone()).or_insert_with(unknown);
    }
    effects.reply.stop = worker.stopping.keys().cloned().collect();

    if has_changed {
        scheduler.reconsider_worker(&key, now);
        effects.changed_worker = Some(key);
    } else if has_new_keys || effects.reply.stop.len() != stopping_before {
        scheduler.refresh_worker(&key, now);
    }
    effects.orders = delivery::resend_missing(runs, scheduler, id, now);
    effects
        .orders
        .extend(scheduler.fleet().by_id(id).map(|worker| delivery::resend_starts(runs, worker)).unwrap_or_default());
    effects.reply.restart_handler = scheduler.fleet().by_id(id).is_some_and(Worker::may_restart_handler);
    effects
}

/// Returns whether two heartbeats agree on all that decides which steps the worker can be given.
fn is_alike(one: &Heartbeat, other: &Heartbeat) -> bool {
    one.incarnation == other.incarnation
        && one.health == other.health
        && one.tasks == other.tasks
        && one.batches == other.batches
        && one.probe == other.probe
        && one.is_restart_due == other.is_restart_due
        && one.failed_starts == other.failed_starts
        && one.transfers.as_ref().map(|one| &one.held) == other.transfers.as_ref().map(|other| &other.held)
}

/// Limits the memory and the time that a heartbeat can cost the engine.
fn cap_sizes(heartbeat: &mut Heartbeat) {
    heartbeat.running.truncate(MAX_LISTED);
    heartbeat.finished.truncate(MAX_LISTED);
    heartbeat.bindings.truncate(MAX_LISTED);
    heartbeat.progress.truncate(MAX_LISTED);
    heartbeat.tasks.truncate(MAX_LISTED);
    heartbeat.tasks.retain(|task| task.len() <= MAX_KEY_BYTES);
    let tasks: BTreeSet<_> = heartbeat.tasks.iter().collect();
    heartbeat.batches.retain(|task, batching| {
        let has_valid_inputs =
            batching.by.len() <= MAX_BATCH_INPUTS && batching.by.iter().all(|name| name.len() <= MAX_KEY_BYTES);
        tasks.contains(task)
            && has_valid_inputs
            && (1..=MAX_BATCH_SIZE).contains(&batching.size)
            && batching.wait_ms <= MAX_BATCH_WAIT_MS
    });
    heartbeat.disk = clip(&heartbeat.disk, 64);
    if let Health::Unhealthy { reason, message } = &mut heartbeat.health {
        *reason = clip(reason, 32);
        *message = clip(message, MAX_MESSAGE_BYTES);
    }
    if let Some(transfers) = &mut heartbeat.transfers {
        transfers.awaiting_start.truncate(MAX_LISTED);
        transfers.held.truncate(MAX_LISTED);
        for (_, cause) in &mut transfers.held {
            *cause = clip(cause, MAX_MESSAGE_BYTES);
        }
    }
    if let Some(probe) = &mut heartbeat.probe {
        probe.product = clip(&probe.product, 63);
        probe.compute_capability = probe.compute_capability.as_deref().map(|text| clip(text, 8));
    }
}
