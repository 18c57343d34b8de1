//! Detects running attempts that will never report, because their worker is gone, or that cannot start.

use limpet_protocol::Retry;

use super::review::Review;
use crate::{
    fleet::{ExitCause, Worker},
    history::{Attempt, Event, Isolation, Location},
    run::RunningAttempt,
};

/// Returns the event for the first running attempt that is lost.
pub fn next_event(review: Review<'_>) -> Option<Event> {
    review.run.running.values().find_map(|running| check(review, running).or_else(|| withdraw(review, running)))
}

/// Sends a unit back to the queue if other steps took its slot while it fetched its files, and have not ended.
fn withdraw(review: Review<'_>, running: &RunningAttempt) -> Option<Event> {
    let has_waited = running.slot_wait_ends_at()? <= review.snapshot.now;
    has_waited.then_some(Event::AttemptWithdrawn { attempt: running.attempt.number })
}

fn check(review: Review<'_>, running: &RunningAttempt) -> Option<Event> {
    let attempt = &running.attempt;
    let Location { worker: name, node } = &attempt.location;
    let worker = review.snapshot.fleet.by_name(review.run, name);
    let cause = cause_of_loss(review, running, worker)?;
    if running.is_ahead() {
        return Some(Event::AttemptWithdrawn { attempt: attempt.number });
    }

    if let Some(worker) = worker.filter(|worker| worker.has_pod_of(attempt)) {
        let exit = worker.exit_cause(attempt.incarnation.session);
        if exit.is_none()
            && !worker.has_agent_of(attempt)
            && review.snapshot.now < worker.container.exit_status_deadline()
        {
            // The pod's status may be about to say that the container ran out of memory.
            return None;
        }
        if let Some(event) = exit.and_then(|exit| after_memory_kill(attempt, exit)) {
            return Some(event);
        }
    }

    let mut message = format!("worker {name} on node {node} {cause}");
    // An eviction has a cause that the user needs, such as a workspace that has outgrown its volume.
    if let Some(eviction) = worker.and_then(|worker| worker.facts.eviction.as_ref()) {
        message = format!("{message}, which was evicted: {eviction}");
    }
    Some(Event::attempt_lost(attempt.number, message))
}

/// Returns what happened to the attempt's worker, or `None` if the attempt may still report.
fn cause_of_loss(review: Review<'_>, running: &RunningAttempt, worker: Option<&Worker>) -> Option<&'static str> {
    let Review { snapshot, run, .. } = review;
    let attempt = &running.attempt;
    // A pinned step has nowhere else to go, and a worker that was only cut off will bring its result.
    let is_pinned = running.group.is_some_and(|group| run.is_hard(group) && run.frame(group.leader()).is_undecided());
    match worker.filter(|worker| worker.facts.id == attempt.worker_id) {
        None => Some("was removed"),
        Some(worker) if !worker.has_pod_of(attempt) => Some("lost its pod"),
        Some(worker) if !worker.has_agent_of(attempt) => Some("restarted"),
        Some(worker) if worker.is_unresponsive() && !is_pinned => Some("stopped answering"),
        Some(worker) if worker.is_past_drain_deadline(snapshot.now) => Some("reached its pool's drainTimeout"),
        Some(_) => None,
    }
}

/// Returns the event for an attempt whose container may have been killed for lack of memory.
///
/// It becomes a suspect, unless it was already alone in a fresh container. See [`crate::scheduler::isolation`].
fn after_memory_kill(attempt: &Attempt, exit: ExitCause) -> Option<Event> {
    let Location { worker, node } = &attempt.location;
    let cause = format!("worker {worker} on node {node} {}", exit.describe_memory_kill()?);
    if exit == ExitCause::OutOfMemory && attempt.isolation == Some(Isolation::FreshContainer) {
        return Some(Event::AttemptFailed {
            attempt: attempt.number,
            message: format!("{cause} while this step ran alone"),
            retry: Retry::Allowed,
            last_lines: Vec::new(),
        });
    }
    Some(Event::AttemptLost { attempt: attempt.number, cause, is_suspect: true })
}
