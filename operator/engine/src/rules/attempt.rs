//! Builds the record of an attempt that the scheduler has placed.

use limpet_crds::FieldError;
use limpet_protocol::{Gpus, ReplayMode};

use super::conclusion::{cannot_start, conclude, failed_replay};
use crate::{
    fleet::Worker,
    history::{Attempt, Event, InBatch, StepResult, Unit},
    run::{Failure, Run},
    scheduler::{Snapshot, isolation},
};

/// Returns the next attempt of a unit on a worker, or `None` if the worker has no agent.
pub fn next(
    snapshot: Snapshot<'_>,
    run: &Run,
    unit: Unit,
    worker: &Worker,
    gpus: Option<Gpus>,
    batch: Option<InBatch>,
) -> Option<Attempt> {
    let heartbeat = worker.heartbeat.as_ref()?;
    let lost = run.group_of(unit).and_then(|group| run.local_state(group).loss_to_report);
    Some(Attempt {
        number: run.last_attempt + 1,
        unit,
        location: worker.location(),
        worker_id: worker.facts.id.clone(),
        pod: heartbeat.pod.clone(),
        incarnation: heartbeat.incarnation,
        disk: heartbeat.disk.clone(),
        replay_mode: replay_mode(snapshot, run, unit, worker),
        lost: lost.unwrap_or_default(),
        gpus,
        permit: run.permit_key(unit),
        ready_at: run.ready_since(unit).min(snapshot.now),
        isolation: isolation::of_attempt(snapshot, run, unit, worker),
        batch,
    })
}

/// Returns the event for a unit whose task cannot be built.
pub fn fail_to_start(run: &Run, unit: Unit, error: FieldError) -> Event {
    match (run.group_of(unit), cannot_start(error)) {
        (Some(group), StepResult::Failed { reason, message }) if run.is_replay(unit) => {
            conclude(run, group.leader(), failed_replay(run, unit, Failure { reason, message }))
        }
        (_, result) => Event::settled(unit, result),
    }
}

/// Returns what the attempt may assume about the state that earlier steps left.
fn replay_mode(snapshot: Snapshot<'_>, run: &Run, unit: Unit, worker: &Worker) -> ReplayMode {
    if let Some(group) = run.group_of(unit) {
        if snapshot.is_affinity_off(run, group) {
            return ReplayMode::ColdReplay;
        }
        if run.local_state(group).loss_to_report.is_some() {
            return ReplayMode::ForcedColdReplay;
        }
        if run.bindings.get(&group).is_some_and(|binding| binding.has_started) {
            return ReplayMode::StickyHitExpected;
        }
    }
    let is_warm = run.sticky_key(unit).is_some_and(|key| worker.warmth.keys.contains(key));
    if snapshot.settings.soft_affinity && is_warm { ReplayMode::StickyHitExpected } else { ReplayMode::ColdReplay }
}
