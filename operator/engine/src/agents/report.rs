//! Turns the report of an attempt's outcome into an event.

use std::{sync::Arc, time::Duration};

use limpet_crds::{Timestamp, format_duration};
use limpet_protocol::{
    JsonLimitError, MAX_OUTPUT_BYTES, Outcome, Report, Retry, Stored, WorkerId, check_json, check_output, encode,
};

use super::{MAX_MESSAGE_BYTES, ownership::running_attempt};
use crate::{
    history::Event,
    run::{Run, RunningAttempt, Runs},
    scheduler::Scheduler,
    text::clip,
};

/// How many lines of a failed attempt's log go into history.
const MAX_LAST_LINES: usize = 20;

/// Returns whether a report must come again, with its output and artifacts in the artifact store.
pub fn must_store(runs: &Runs, id: &WorkerId, report: &Report) -> bool {
    let (Outcome::Succeeded { output, .. }, Some((run, running))) =
        (&report.outcome, running_attempt(runs, id, &report.token))
    else {
        return false;
    };
    let size = || report.stored.artifacts.values().chain([output]).map(|value| encode(value).len()).sum();
    // The output of a replay is discarded.
    let is_kept = run.unit(running.attempt.unit).is_some_and(|unit| !unit.is_replay);
    report.can_store && is_kept && !run.is_within_budget(running.attempt.unit, size())
}

/// Updates the worker from a report, and returns the event to record. A stale or repeated report has none.
pub fn on_report(
    runs: &Runs,
    scheduler: &mut Scheduler,
    id: &WorkerId,
    report: Report,
    now: Timestamp,
) -> Option<Event> {
    let Report { token, outcome, usage, warm, last_lines, loading, stored, is_restart_due, oversized_batch, .. } =
        report;
    let (run, running) = running_attempt(runs, id, &token)?;
    let worker = scheduler.worker_mut(id)?;
    let incarnation = running.attempt.incarnation;

    worker.active_at = now;
    worker.in_transit.remove(&token);
    if let Some(batch) = running.attempt.batch.filter(|_| running.is_ahead())
        && matches!(outcome, Outcome::Recalled | Outcome::Stopped)
    {
        worker.note_given_back(batch);
    }
    if worker.session() == Some(incarnation.session) {
        if let Some(keys) = warm {
            worker.warmth.update(keys);
        }
        if is_restart_due {
            worker.incarnation_to_restart = worker.incarnation_to_restart.max(Some(incarnation));
        }
    }

    if let (Some(size), Some(task)) = (oversized_batch, run.task_name(running.attempt.unit)) {
        worker.batches.shrink(task, size, now);
    }

    let attempt = token.number;
    let failed = |message: &str, retry| {
        let kept_lines = last_lines.iter().skip(last_lines.len().saturating_sub(MAX_LAST_LINES));
        let last_lines = kept_lines.map(|line| clip(line, MAX_MESSAGE_BYTES)).collect();
        Event::AttemptFailed { attempt, message: clip(message, MAX_MESSAGE_BYTES), retry, last_lines }
    };
    Some(match outcome {
        Outcome::Succeeded { output, memory, workspace } => {
            match check_output(&output).and_then(|()| check_stored(run, running, stored)) {
                Ok(stored) => {
                    let items = running.attempt.batch.map_or(1, |batch| batch.size);
                    worker.warmth.record_attempt(usage, now.since(running.started_at), items);
                    Event::AttemptSucceeded { attempt, output: Arc::new(output), memory, workspace, usage, stored }
                }
                Err(problem) => failed(&problem.to_string(), Retry::Never),
            }
        }
        Outcome::Failed { message, retry } => failed(&message, retry),
        Outcome::TimedOut => {
            let timeout = run.step_plan(running.attempt.unit).timeout.unwrap_or_default();
            failed(&describe_timeout(timeout, loading), Retry::Allowed)
        }
        Outcome::Lost(cause) => Event::attempt_lost(attempt, clip(&cause, MAX_MESSAGE_BYTES)),
        Outcome::Recalled if running.attempt.batch.is_some_and(|batch| batch.is_ahead) => {
            Event::AttemptDeclined { attempt }
        }
        Outcome::Stopped if running.is_ahead() => Event::AttemptDeclined { attempt },
        Outcome::Recalled | Outcome::Stopped => Event::attempt_lost(attempt, "its agent stopped it".into()),
        Outcome::Declined => {
            worker.ended_incarnation = worker.ended_incarnation.max(Some(incarnation));
            Event::AttemptDeclined { attempt }
        }
    })
}

/// Keeps later batches smaller if an item is about to be recorded as lost, although its pod is still there. Its batch
/// may have been too large for the memory of the handler or of the container.
pub fn shrink_after_loss(scheduler: &mut Scheduler, run: &Run, number: u32, is_suspect: bool, now: Timestamp) {
    let Some(RunningAttempt { attempt, .. }) = run.running.get(&number).map(Box::as_ref) else { return };
    if let (Some(batch), Some(task)) = (attempt.batch, run.task_name(attempt.unit))
        && let Some(worker) = scheduler.worker_mut(&attempt.worker_id)
        && worker.has_pod_of(attempt)
        && (is_suspect || !worker.is_unresponsive())
    {
        worker.batches.shrink(task, batch.size, now);
    }
}

/// Keeps only what the attempt was asked to store, and checks its size.
fn check_stored(run: &Run, running: &RunningAttempt, mut stored: Stored) -> Result<Stored, JsonLimitError> {
    let work = run.step_plan(running.attempt.unit).work();
    stored.artifacts.retain(|name, _| work.is_some_and(|work| work.artifact_names().any(|declared| declared == name)));
    for artifact in stored.artifacts.values() {
        check_json("an artifact", artifact, MAX_OUTPUT_BYTES)?;
    }
    stored.save = stored.save.filter(|_| running.group.is_some_and(|group| run.persists_workspace(group)));
    Ok(stored)
}

fn describe_timeout(timeout: Duration, loading: Option<String>) -> String {
    let passed = format!("the step's timeout of {} passed", format_duration(timeout));
    match loading {
        Some(key) => format!("{passed} while loading {key:?}; allow more time, or load it in a step of its own"),
        None => passed,
    }
}
