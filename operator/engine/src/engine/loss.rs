//! Lost attempts, lapsed affinity, and `onStateLoss`.

use limpet_crds::{OnStateLoss, Reason, format_duration};
use limpet_protocol::StateKinds;

use super::{Engine, suspects};
use crate::{
    fleet::ExitCause,
    history::{Departure, Ending, Event},
    run::{Flight, Run},
};

/// Ends a run that loses its state at the same point every time.
const MAX_RESTARTS: u32 = 3;

impl Engine {
    pub(super) fn next_loss(&self, run: &Run) -> Option<Event> {
        let lost = run.flights.values().find_map(|flight| self.lost_attempt(run, flight));
        lost.or_else(|| run.bindings.keys().find_map(|&home| self.lapse(run, home)))
    }

    fn lost_attempt(&self, run: &Run, flight: &Flight) -> Option<Event> {
        let attempt = &flight.attempt;
        // A pinned step has nowhere else to go, and a worker that was only cut off will bring its result.
        let waits = |home: usize| run.graph(home).is_hard() && run.frames[home].is_undecided();
        let worker = self.worker_named(run, &attempt.place.worker);
        let cause = match worker.filter(|worker| worker.facts.id == attempt.worker_id) {
            None => "was removed",
            Some(worker) if worker.facts.pod.as_ref() != Some(&attempt.pod) => "lost its pod",
            Some(worker) if !worker.may_hold(attempt) => "restarted",
            Some(worker) if worker.is_silent() && !flight.home.is_some_and(waits) => "stopped answering",
            Some(worker) if worker.drain_is_over(self.now) => "reached its pool's drainTimeout",
            Some(_) => return None,
        };
        if let Some(worker) = worker.filter(|worker| worker.facts.pod.as_ref() == Some(&attempt.pod)) {
            let exit = worker.exit_of(attempt.incarnation.session);
            if exit.is_none() && !worker.may_hold(attempt) && self.now < worker.container.exit_news_due() {
                return None;
            }
            if let Some(verdict) = exit.and_then(|exit| suspects::judge(attempt, exit)) {
                return Some(verdict);
            }
        }
        let mut cause = format!("worker {} on node {} {cause}", attempt.place.worker, attempt.place.node);
        // Such as a workspace that has outgrown its volume.
        if let Some(problem) = worker.and_then(|worker| worker.facts.pod_problem.as_ref())
            && let Some((_, eviction)) = problem.split_once("Evicted: ")
        {
            cause = format!("{cause}, which was evicted: {eviction}");
        }
        Some(Event::lost(attempt.number, cause))
    }

    /// A soft run may have to give up its worker whether or not another is free.
    fn lapse(&self, run: &Run, home: usize) -> Option<Event> {
        let until = run.sticky_until(home).filter(|_| !run.is_busy_at(home))?;
        let (departure, cause) = if until <= self.now {
            let ttl = format_duration(run.graph(home).sticky_ttl);
            (Departure::Expired, format!("the run did not use it for its stickyTTL of {ttl}"))
        } else if self.owner(run, home).is_some_and(|owner| owner.drain_is_over(self.now)) {
            (Departure::OwnerDraining, "it reached its pool's drainTimeout".into())
        } else if run.bindings.get(&home)?.progressed && self.affinity_is_off(run, home) {
            (Departure::AffinityOff, "soft affinity is turned off".into())
        } else {
            return None;
        };
        Some(Event::Unbound { home, departure, cause })
    }

    /// A run that would restart or fail without its state keeps its worker all the same.
    pub(super) fn affinity_is_off(&self, run: &Run, home: usize) -> bool {
        let graph = run.graph(home);
        !self.settings.soft_affinity
            && !graph.is_hard()
            && graph.on_state_loss.is_none_or(|it| it == OnStateLoss::Continue)
    }

    /// A run that would fail on any worker need not wait for one.
    pub(super) fn hopeless_loss(&self, run: &Run, home: usize) -> Option<Event> {
        let lost = Some(run.frames[home].local.missing_anywhere()).filter(|lost| lost.any())?;
        let is_needed = run.ready_work(self.now).into_iter().any(|unit| run.home_of(unit) == Some(home));
        Some(self.face_loss(run, home, lost))
            .filter(|event| is_needed && !matches!(event, Event::StateLost { .. } | Event::Restarted { .. }))
    }

    /// What a run does when its next sticky step would not find what the earlier ones left.
    pub(super) fn face_loss(&self, run: &Run, home: usize, lost: StateKinds) -> Event {
        let frame = &run.frames[home];
        let graph = run.graph(home);
        let beyond_replay = frame.local.beyond_replay(lost);
        let why_not = match graph.on_state_loss {
            // Nothing is rebuilt just to be cleaned up.
            _ if !frame.is_undecided() => return Event::StateLost { home, lost, replay: false },
            None if graph.is_hard() && beyond_replay.any() => {
                format!("no step marked replay rebuilds the {beyond_replay}")
            }
            None | Some(OnStateLoss::Continue) => return Event::StateLost { home, lost, replay: true },
            Some(OnStateLoss::Restart) if frame.local.restarts < MAX_RESTARTS => {
                return Event::Restarted { home, lost };
            }
            Some(OnStateLoss::Restart) => format!("it has already restarted {MAX_RESTARTS} times"),
            Some(OnStateLoss::Fail) => "onStateLoss is fail".into(),
        };
        let exit = self.owner(run, home).zip(frame.local.memory_session()).and_then(|(owner, it)| owner.exit_of(it));
        let cause = exit.and_then(ExitCause::of_memory).map(|cause| format!(", which {cause}")).unwrap_or_default();
        let message = format!("{}{cause}; {why_not}", run.describe_loss(home, lost));
        run.conclusion(home, Ending::failed(Reason::StateLost, message))
    }
}

impl Run {
    pub(super) fn describe_loss(&self, home: usize, lost: StateKinds) -> String {
        match (self.frames[home].local.departure(), self.bindings.get(&home)) {
            (None, Some(binding)) => format!("the run lost its {lost} on worker {}", binding.place.worker),
            (how, _) => format!("the run lost its {lost} {}", how.unwrap_or_default()),
        }
    }
}
