//! Turns the report of an attempt's outcome into an event.

use std::{sync::Arc, time::Duration};

use limpet_crds::{Timestamp, format_duration};
use limpet_protocol::{Outcome, Report, Retry, WorkerId, check_output};

use super::{MAX_MESSAGE_BYTES, ownership::running_attempt};
use crate::{history::Event, run::Runs, scheduler::Scheduler, text::clip};

/// How many lines of a failed attempt's log go into history.
const MAX_LAST_LINES: usize = 20;

/// Updates the worker from a report, and returns the event to record. A stale or repeated report has none.
pub fn on_report(
    runs: &Runs,
    scheduler: &mut Scheduler,
    id: &WorkerId,
    report: Report,
    now: Timestamp,
) -> Option<Event> {
    let Report { token, outcome, usage, warm, last_lines, loading, is_restart_due, .. } = report;
    let (run, running) = running_attempt(runs, id, &token)?;
    let worker = scheduler.worker_mut(id)?;
    let incarnation = running.attempt.incarnation;

    worker.active_at = now;
    if worker.session() == Some(incarnation.session) {
        if let Some(keys) = warm {
            worker.warmth.update(keys);
        }
        if is_restart_due {
            worker.incarnation_to_restart = worker.incarnation_to_restart.max(Some(incarnation));
        }
    }

    let attempt = token.number;
    let failed = |message: &str, retry| {
        let kept_lines = last_lines.iter().skip(last_lines.len().saturating_sub(MAX_LAST_LINES));
        let last_lines = kept_lines.map(|line| clip(line, MAX_MESSAGE_BYTES)).collect();
        Event::AttemptFailed { attempt, message: clip(message, MAX_MESSAGE_BYTES), retry, last_lines }
    };
    Some(match outcome {
        Outcome::Succeeded { output, memory, workspace } => match check_output(&output) {
            Ok(()) => {
                worker.warmth.record_attempt(usage, now.since(running.started_at));
                Event::AttemptSucceeded { attempt, output: Arc::new(output), memory, workspace, usage }
            }
            Err(problem) => failed(&problem.to_string(), Retry::Never),
        },
        Outcome::Failed { message, retry } => failed(&message, retry),
        Outcome::TimedOut => {
            let timeout = run.step_plan(running.attempt.unit).timeout.unwrap_or_default();
            failed(&describe_timeout(timeout, loading), Retry::Allowed)
        }
        Outcome::Lost(cause) => Event::attempt_lost(attempt, clip(&cause, MAX_MESSAGE_BYTES)),
        Outcome::Stopped => Event::attempt_lost(attempt, "its agent stopped it".into()),
        Outcome::Declined => {
            worker.ended_incarnation = worker.ended_incarnation.max(Some(incarnation));
            Event::AttemptDeclined { attempt }
        }
    })
}

fn describe_timeout(timeout: Duration, loading: Option<String>) -> String {
    let passed = format!("the step's timeout of {} passed", format_duration(timeout));
    match loading {
        Some(key) => format!("{passed} while loading {key:?}; allow more time, or load it in a step of its own"),
        None => passed,
    }
}
