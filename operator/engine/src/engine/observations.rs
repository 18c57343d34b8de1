//! What an event means to people, as a Kubernetes Event, and to metrics and traces.

use std::{sync::Arc, time::Duration};

use limpet_crds::{Phase, Reason, Timestamp};
use limpet_protocol::{ReplayMode, Usage};

use super::Engine;
use crate::{
    Departure, Plan,
    history::{Event, Place},
    run::Run,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

impl Notice {
    /// `run` is as it was before the event. A run that simply succeeds makes none, and so costs no API write.
    pub(super) fn of(run: &Run, event: &Event) -> Option<Self> {
        let step = |attempt| Some(run.path(run.flights.get(attempt)?.attempt.unit));
        let state_lost = Reason::StateLost.to_string();
        let (is_warning, reason, message) = match event {
            Event::Bound { home, place, .. } if run.frames[*home].local.was_bound => {
                (false, "Moved".into(), format!("the run goes on with worker {} on node {}", place.worker, place.node))
            }
            Event::Unbound { home, cause, .. } => {
                let worker = &run.bindings.get(home)?.place.worker;
                (false, "LeftWorker".into(), format!("the run left worker {worker}, because {cause}"))
            }
            Event::StateLost { home, lost, .. } => (true, state_lost, run.describe_loss(*home, *lost)),
            Event::Restarted { home, lost } => {
                (true, state_lost, format!("{}; it starts over", run.describe_loss(*home, *lost)))
            }
            Event::AttemptFailed { attempt, message, .. } => {
                (true, "AttemptFailed".into(), format!("step {}: {message}", step(attempt)?))
            }
            Event::AttemptLost { attempt, cause, .. } => {
                (true, "AttemptLost".into(), format!("step {}: {cause}", step(attempt)?))
            }
            _ => return None,
        };
        Some(Self { is_warning, reason, message })
    }
}

#[derive(Clone, Debug)]
pub enum Observation {
    AttemptStarted {
        run: Arc<Plan>,
        pool: String,
        replay_mode: ReplayMode,
        waited: Duration,
        /// Whether it waited for its run's own worker, and not in the queue for any.
        had_owner: bool,
    },
    AttemptEnded {
        run: Arc<Plan>,
        pool: String,
        number: u32,
        path: String,
        worker: String,
        replay_mode: ReplayMode,
        /// succeeded, failed or lost
        outcome: &'static str,
        problem: Option<String>,
        usage: Usage,
        period: (Timestamp, Timestamp),
    },
    Left {
        run: Arc<Plan>,
        pool: String,
        departure: Departure,
    },
    RunEnded {
        run: Arc<Plan>,
        phase: Phase,
        problem: Option<String>,
        at: Timestamp,
    },
}

impl Engine {
    /// `run` is as it was before the event.
    pub(super) fn observe(&self, run: &Run, event: &Event) -> Option<Observation> {
        let plan = || Arc::clone(&run.plan);
        let pool = |place: &Place| match self.worker_named(run, &place.worker) {
            Some(worker) => worker.facts.pool.clone(),
            None => place.worker.rsplit_once('-').map_or("", |(pool, _)| pool).into(),
        };
        let (number, outcome, problem, usage) = match event {
            Event::AttemptStarted(attempt) => {
                let binding = run.home_of(attempt.unit).and_then(|home| run.bindings.get(&home));
                let (waited, had_owner) =
                    (self.now.since(attempt.ready_at), binding.is_some_and(|binding| binding.visited));
                let (pool, replay_mode) = (pool(&attempt.place), attempt.replay_mode);
                return Some(Observation::AttemptStarted { run: plan(), pool, replay_mode, waited, had_owner });
            }
            Event::Unbound { home, departure, .. } => {
                return Some(Observation::Left {
                    run: plan(),
                    pool: pool(&run.bindings.get(home)?.place),
                    departure: *departure,
                });
            }
            Event::Finished(ending) => {
                return Some(Observation::RunEnded {
                    run: plan(),
                    phase: ending.phase,
                    problem: ending.message.clone(),
                    at: self.now,
                });
            }
            Event::AttemptSucceeded { attempt, usage, .. } => (attempt, "succeeded", None, *usage),
            Event::AttemptFailed { attempt, message, .. } => {
                (attempt, "failed", Some(message.clone()), Usage::default())
            }
            Event::AttemptLost { attempt, cause, .. } => (attempt, "lost", Some(cause.clone()), Usage::default()),
            _ => return None,
        };
        let flight = run.flights.get(number)?;
        Some(Observation::AttemptEnded {
            run: plan(),
            pool: pool(&flight.attempt.place),
            number: *number,
            path: run.path(flight.attempt.unit),
            worker: flight.attempt.place.worker.clone(),
            replay_mode: flight.attempt.replay_mode,
            outcome,
            problem,
            usage,
            period: (flight.started_at, self.now),
        })
    }
}
