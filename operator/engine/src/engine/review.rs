//! What follows for a run from its state, its workers and the time, before anything is placed.

use std::time::Duration;

use limpet_crds::{Phase, Reason, Timestamp, format_duration};
use limpet_protocol::RunId;

use super::Engine;
use crate::{
    history::{Ending, Event},
    run::{Activity, Run, Stage},
};

/// All that one run may hold of outputs and of its children's params.
const MAX_RUN_BYTES: usize = 64 << 20;

impl Engine {
    pub(super) fn review(&mut self, id: &RunId) {
        while let Some(run) = self.runs.get(id).filter(|run| run.ending.is_none()) {
            let (entries, frames) = (run.entries, run.live.clone());
            for frame in frames {
                while let Some(event) = self.runs.get(id).and_then(|run| self.next_event(run, frame)) {
                    self.record(id, event);
                }
                self.make_room(id, frame);
            }
            while let Some(event) = self.runs.get(id).and_then(|run| self.next_loss(run)) {
                self.record(id, event);
            }
            if self.runs.get(id).is_none_or(|run| run.entries == entries) {
                break;
            }
        }

        let Some(run) = self.runs.get(id) else { return };
        let (wishes, patience_ends) = self.wishes(run);
        let wake = self.wake(run).into_iter().chain(patience_ends).min();
        let Some(memo) = self.memos.get_mut(id) else { return };
        let old = std::mem::replace(&mut memo.tickets, wishes.keys().copied().collect());
        memo.reviewed = (self.now, run.last_event);
        self.queue.replace(&run.plan.header.namespace, &old, wishes, self.now);
        self.run_timers.set(id, wake);
        self.to_review.remove(&run.sequence);
    }

    fn next_event(&self, run: &Run, frame: usize) -> Option<Event> {
        match &run.frames[frame].stage {
            Stage::Over => None,
            Stage::Closing(ending) => self.next_of_steps(run, frame).or_else(|| run.end_of_closing(frame, ending)),
            Stage::Queued | Stage::Running => (self.ending(run, frame).map(|ending| run.conclusion(frame, ending)))
                .or_else(|| self.pausing(run))
                .or_else(|| self.admission(run, frame))
                .or_else(|| self.next_of_steps(run, frame))
                .or_else(|| self.hopeless_loss(run, frame)),
        }
    }

    fn pausing(&self, run: &Run) -> Option<Event> {
        let paused = self.memos.get(&run.plan.header.id)?.controls.paused;
        (paused != run.paused).then_some(if paused { Event::Paused } else { Event::Resumed })
    }

    fn ending(&self, run: &Run, index: usize) -> Option<Ending> {
        let (frame, graph) = (&run.frames[index], run.graph(index));
        let mut steps = frame.steps.iter().zip(&graph.steps).take(graph.main);
        let fatal = steps.clone().filter(|(step, plan)| step.phase == Some(Phase::Failed) && !plan.continue_on_error);
        if let Some((reason, message)) = fatal.filter_map(|(step, _)| step.failure.clone()).next() {
            return Some(Ending::failed(reason, message));
        }
        if frame.is_admitted && steps.all(|(step, _)| step.is_over()) {
            return Some(Ending::succeeded());
        }
        let is_cancelled = match frame.parent {
            Some(parent) => run.unit(parent).is_none_or(|unit| unit.activity != Activity::Child(index)),
            None => self.memos.get(&run.plan.header.id).is_some_and(|memo| memo.controls.cancel),
        };
        if is_cancelled {
            return Some(Ending::cancelled(Reason::Cancelled, "the run was cancelled"));
        }
        if frame.deadline().is_some_and(|deadline| deadline <= self.now) {
            let (timeout, whose) = (frame.timeout.unwrap_or_default(), if index == 0 { "run" } else { "child" });
            let message =
                format!("the {whose}'s timeout of {} passed: {}", format_duration(timeout), self.occupation(run));
            return Some(Ending::failed(Reason::DeadlineExceeded, message));
        }
        if run.bytes > MAX_RUN_BYTES {
            let message = format!("the run's outputs come to more than the limit of {MAX_RUN_BYTES} bytes");
            return Some(Ending::failed(Reason::StepFailed, message));
        }
        if let Some((unit, (reason, message))) =
            frame.local.replays.front().and_then(|it| Some((*it, run.exhaustion(*it)?)))
        {
            return Some(Ending::failed(reason, format!("the replay of step {} {message}", run.path(unit))));
        }
        let owner = self.owner(run, index).filter(|owner| graph.is_hard() && owner.drain_is_over(self.now))?;
        let message = format!("pinned worker {} reached its pool's drainTimeout", owner.facts.key.name);
        Some(Ending::failed(Reason::DrainTimeout, message))
    }

    fn wake(&self, run: &Run) -> Option<Timestamp> {
        let mut times = Vec::new();
        for &index in &run.live {
            let frame = &run.frames[index];
            times.extend([frame.deadline(), Some(frame.starts_at), run.sticky_until(index)]);
            times.push(self.owner(run, index).and_then(|owner| owner.facts.drain_deadline));
            times.extend(frame.local.replays.front().map(|unit| run.due_at(*unit)));
            for first in run.current_steps(index) {
                times.extend(
                    run.step(first).live.keys().map(|&index| run.due_at(crate::history::Unit { index, ..first })),
                );
                // Whether any worker matches can change with no news for this run.
                let recheck = run.skips_unmatched_cleanup().then_some(self.now + Duration::from_secs(1));
                times.push(run.finally_gives_up_at(first).map(|at| recheck.map_or(at, |soon| soon.min(at))));
            }
        }
        let workers = run.flights.values().filter_map(|flight| self.worker_named(run, &flight.attempt.place.worker));
        times.extend(workers.flat_map(|worker| [worker.facts.drain_deadline, Some(worker.container.exit_news_due())]));
        times.extend(run.suspects.values().map(|suspicion| Some(suspicion.wait_ends())));
        times.into_iter().flatten().filter(|at| *at > self.now).min()
    }
}

impl Run {
    /// The event that settles a frame's outcome. With nothing to clean up, it ends the frame too.
    pub(super) fn conclusion(&self, frame: usize, ending: Ending) -> Event {
        let graph = self.graph(frame);
        if graph.main < graph.steps.len() || self.children(frame).next().is_some() {
            Event::Concluded { frame, ending }
        } else {
            Event::end_of(frame, ending)
        }
    }
}
