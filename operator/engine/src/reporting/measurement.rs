//! The history events that feed metrics and traces.

use std::{sync::Arc, time::Duration};

use limpet_crds::{Phase, Timestamp};
use limpet_protocol::{ReplayMode, TransferredBytes, Usage};

use crate::{
    fleet::Fleet,
    history::{Attempt, Event, Location, UnbindReason},
    plan::Plan,
    run::Run,
};

/// One thing that happened, with what metrics and traces need to know of it.
#[derive(Clone, Debug)]
pub enum Measurement {
    AttemptStarted {
        run: Arc<Plan>,
        pool: String,
        replay_mode: ReplayMode,
        /// How long it was ready before it started.
        waited: Duration,
        /// Whether it waited for the worker that its run was already using, and not in the queue for any.
        was_bound: bool,
    },
    AttemptEnded {
        run: Arc<Plan>,
        pool: String,
        number: u32,
        path: String,
        worker: String,
        replay_mode: ReplayMode,
        /// `succeeded`, `failed` or `lost`.
        outcome: &'static str,
        problem: Option<String>,
        usage: Usage,
        /// When it started and ended.
        period: (Timestamp, Timestamp),
    },
    /// A batch of this many items started on a worker.
    BatchStarted {
        namespace: String,
        pool: String,
        size: u32,
    },
    /// A soft run left its worker.
    Unbound {
        run: Arc<Plan>,
        pool: String,
        reason: UnbindReason,
    },
    /// A step or item took a memoized result, or found none.
    Memo {
        run: Arc<Plan>,
        is_hit: bool,
    },
    /// A worker moved files, or did not have to.
    Transferred {
        namespace: String,
        pool: String,
        bytes: TransferredBytes,
    },
    RunEnded {
        run: Arc<Plan>,
        phase: Phase,
        problem: Option<String>,
        at: Timestamp,
    },
}

impl Measurement {
    pub(super) fn of_start(run: &Run, attempt: &Attempt, fleet: &Fleet, now: Timestamp) -> Self {
        let binding = run.group_of(attempt.unit).and_then(|group| run.bindings.get(&group));
        Self::AttemptStarted {
            run: Arc::clone(&run.plan),
            pool: pool_of(run, &attempt.location, fleet),
            replay_mode: attempt.replay_mode,
            waited: now.since(attempt.ready_at),
            was_bound: binding.is_some_and(|binding| binding.has_started),
        }
    }

    /// Returns the measurement for an event, given the run as it was before it.
    pub(super) fn of(run: &Run, event: &Event, fleet: &Fleet, now: Timestamp) -> Option<Self> {
        let plan = || Arc::clone(&run.plan);
        let attempt_ended = |number: &u32, outcome, problem: Option<&String>, usage| {
            let running = run.running.get(number)?;
            Some(Self::AttemptEnded {
                run: plan(),
                pool: pool_of(run, &running.attempt.location, fleet),
                number: *number,
                path: run.path(running.attempt.unit),
                worker: running.attempt.location.worker.clone(),
                replay_mode: running.attempt.replay_mode,
                outcome,
                problem: problem.cloned(),
                usage,
                period: (running.started_at, now),
            })
        };
        match event {
            Event::AttemptStarted(attempt) if attempt.batch.is_none_or(|batch| !batch.is_ahead) => {
                Some(Self::of_start(run, attempt, fleet, now))
            }
            Event::AttemptSucceeded { attempt, usage, .. } => attempt_ended(attempt, "succeeded", None, *usage),
            Event::AttemptFailed { attempt, message, .. } => {
                attempt_ended(attempt, "failed", Some(message), Usage::default())
            }
            Event::AttemptLost { attempt, cause, .. } => attempt_ended(attempt, "lost", Some(cause), Usage::default()),
            Event::Unbound { group, reason, .. } => {
                let pool = pool_of(run, &run.bindings.get(group)?.location, fleet);
                Some(Self::Unbound { run: plan(), pool, reason: *reason })
            }
            Event::Reused { .. } => Some(Self::Memo { run: plan(), is_hit: true }),
            Event::MemoMissed { .. } => Some(Self::Memo { run: plan(), is_hit: false }),
            Event::Finished(ending) => {
                Some(Self::RunEnded { run: plan(), phase: ending.phase, problem: ending.message.clone(), at: now })
            }
            _ => None,
        }
    }
}

/// Returns a worker's pool. For a worker that is gone, this is read from its name, `POOL-NUMBER`.
fn pool_of(run: &Run, location: &Location, fleet: &Fleet) -> String {
    match fleet.by_name(run, &location.worker) {
        Some(worker) => worker.facts.pool.clone(),
        None => location.worker.rsplit_once('-').map_or("", |(pool, _)| pool).into(),
    }
}
