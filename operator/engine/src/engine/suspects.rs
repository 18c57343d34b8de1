//! Finds the step that uses up a worker's memory.
//!
//! On cgroup v2 the whole container is killed, so every step that was in it is a suspect. The first kill costs none of
//! them a retry. They then run one at a time, and one that dies alone in a fresh container has failed.
//!
//! They stay on the worker that was killed, since a guilty one would cost other workers their memory too.

use std::time::Duration;

use limpet_crds::Timestamp;
use limpet_protocol::Retry;

use super::Engine;
use crate::{
    fleet::{ExitCause, Obstacle, Presence, Worker},
    history::{Attempt, Event, Isolation, Unit},
    queue::{Ticket, Wish},
    run::{Run, Suspicion},
};

/// How long suspects wait for their worker to be ready again. A kubelet restarts a container within 5 minutes.
const MAX_WAIT: Duration = Duration::from_mins(6);

/// What becomes of an attempt whose container has ended, if that may have been for lack of memory.
pub(super) fn judge(attempt: &Attempt, exit: ExitCause) -> Option<Event> {
    let cause = format!("worker {} on node {} {}", attempt.place.worker, attempt.place.node, exit.of_memory()?);
    if exit == ExitCause::OutOfMemory && attempt.isolation == Some(Isolation::FreshContainer) {
        let message = format!("{cause} while this step ran alone");
        return Some(Event::AttemptFailed {
            attempt: attempt.number,
            message,
            retry: Retry::Allowed,
            last_lines: Vec::new(),
        });
    }
    Some(Event::AttemptLost { attempt: attempt.number, cause, is_suspect: true })
}

impl Suspicion {
    pub(super) fn wait_ends(&self) -> Timestamp {
        self.since + MAX_WAIT
    }
}

impl Engine {
    /// The worker on which the unit must run alone, if it is a suspect or a replay that one waits for.
    pub(super) fn isolated_on(&self, run: &Run, unit: Unit) -> Option<&Worker> {
        if run.suspects.is_empty() {
            return None;
        }
        let is_replay = run.unit(unit).is_some_and(|state| state.is_replay);
        match run.home_of(unit).filter(|_| is_replay) {
            Some(home) => self.home_isolated_on(run, home),
            None => self.scene_of(run, unit, run.suspects.get(&unit)?),
        }
    }

    /// The worker on which a sticky step of the home has yet to run alone.
    pub(super) fn home_isolated_on(&self, run: &Run, home: usize) -> Option<&Worker> {
        let is_pending = |unit: Unit| run.home_of(unit) == Some(home) && run.unit(unit).is_some();
        let mut pending = run.suspects.iter().filter(|(unit, _)| is_pending(**unit));
        pending.find_map(|(unit, suspicion)| self.scene_of(run, *unit, suspicion))
    }

    /// The worker that was killed, while it can be counted on to run the unit. Without it, the unit is like any other.
    fn scene_of(&self, run: &Run, unit: Unit, suspicion: &Suspicion) -> Option<&Worker> {
        let attempt = &suspicion.attempt;
        let worker = self.worker_named(run, &attempt.place.worker)?;
        let home = run.home_of(unit);
        let is_bound_here = |home| run.bindings.get(&home).is_some_and(|binding| binding.place == attempt.place);
        let is_pinned = home.is_some_and(|home| run.graph(home).is_hard());
        let is_able = match worker.presence() {
            Presence::Ready => run.step_plan(unit).work().is_some_and(|work| worker.matches(&work.needs).is_ok()),
            Presence::NotRunning(_) | Presence::Unheard | Presence::Starting => self.now < suspicion.wait_ends(),
            _ => false,
        };
        let stays =
            worker.facts.pod.as_ref() == Some(&attempt.pod) && (is_pinned || worker.facts.drain_deadline.is_none());
        (is_able && stays && home.is_none_or(is_bound_here)).then_some(worker)
    }

    /// Whether the worker takes no such wish for now, so that it will become empty for a suspect.
    ///
    /// A suspect that lacks anything else holds nothing back, since it may be waiting for those very steps.
    pub(super) fn is_kept_for_suspects(&self, worker: &Worker, wish: &Wish) -> bool {
        let lacks_only_solitude = |(ticket, suspect): (Ticket, &Wish)| {
            let fit = self.runs.get(&suspect.run).map(|run| self.fits(run, ticket.unit, worker));
            self.limits.first_closed(&suspect.lane.gates).is_none()
                && matches!(fit, Some(Ok(_) | Err(Obstacle::NotAlone)))
        };
        !wish.is_suspect && self.queue.suspects_of(&worker.facts.key).any(lacks_only_solitude)
    }

    /// How an attempt of the unit would run on the worker.
    pub(super) fn isolation(&self, run: &Run, unit: Unit, worker: &Worker) -> Option<Isolation> {
        self.isolated_on(run, unit)?;
        let is_fresh = worker.container.is_fresh_for(&run.plan.header.id);
        Some(if is_fresh { Isolation::FreshContainer } else { Isolation::UsedContainer })
    }
}
