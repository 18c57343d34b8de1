//! Shows the progress of runs on standard error. In a terminal this is the live view, a table that is redrawn in place.
//! Elsewhere, each change is printed as a line.

use std::{
    collections::{BTreeMap, HashMap},
    io::{Write, stderr},
    time::Duration,
};

use console::{Term, strip_ansi_codes, truncate_str};
use limpet_crds::{Phase, StepStatus, WorkflowStatus};

use super::{WorkerOutput, format_duration, run, sanitize};

/// The progress display of `run` and `retry`.
pub struct Progress {
    /// The last line printed about each run, step and worker, to avoid repeating it.
    last_printed: HashMap<String, String>,
    /// Whether the live view is in use.
    is_live: bool,
    /// The unfinished runs in the live view, by name.
    live_runs: BTreeMap<String, WorkflowStatus>,
    /// Output lines from workers that have not been printed yet.
    pending_lines: Vec<String>,
    /// Lines that are still being written, by their label.
    unfinished: BTreeMap<String, String>,
    /// How many lines of the live view are on the screen.
    drawn_lines: usize,
}

impl Progress {
    /// How often [`Self::redraw`] should be called.
    pub const TICK: Duration = Duration::from_millis(100);

    pub fn new() -> Self {
        Self {
            last_printed: HashMap::new(),
            is_live: Self::can_redraw(),
            live_runs: BTreeMap::new(),
            pending_lines: Vec::new(),
            unfinished: BTreeMap::new(),
            drawn_lines: 0,
        }
    }

    /// Returns whether standard error is a terminal that supports the live view.
    pub fn can_redraw() -> bool {
        let is_capable = std::env::var("TERM").is_ok_and(|name| name != "dumb");
        is_capable && Term::stderr().size_checked().is_some()
    }

    /// Adds output from a local worker. Complete lines are printed above the live view, which would otherwise draw over
    /// them. Unfinished lines, such as progress bars, are part of the live view.
    pub fn add_worker_output(&mut self, output: WorkerOutput) {
        let (WorkerOutput::Line(text) | WorkerOutput::Unfinished(text)) = &output;
        let (label, content) = text.split_once("] ").unwrap_or_default();
        self.unfinished.remove(label);
        match &output {
            WorkerOutput::Line(line) => self.pending_lines.push(line.clone()),
            WorkerOutput::Unfinished(_) if content.is_empty() => {}
            WorkerOutput::Unfinished(line) => {
                self.unfinished.insert(label.into(), sanitize(&strip_ansi_codes(line)));
            }
        }
    }

    /// Shows a new status of a run. A finished run leaves the live view and is printed in full.
    pub fn show(&mut self, name: &str, status: &WorkflowStatus) {
        if !self.is_live {
            return self.print_changes(name, status);
        }
        self.live_runs.insert(name.into(), status.clone());
        if status.is_finished() {
            self.live_runs.remove(name);
            self.write(&render_run(name, status, usize::MAX));
        }
    }

    /// Prints a line about `subject`, unless it is the same as the last line about that subject.
    pub fn print_if_changed(&mut self, subject: String, line: String) {
        if self.last_printed.get(&subject) != Some(&line) {
            self.write(&[sanitize(&format!("{subject:<24} {line}"))]);
            self.last_printed.insert(subject, line);
        }
    }

    /// Redraws the live view, if it is in use.
    pub fn redraw(&mut self) {
        if self.is_live {
            self.write(&[]);
        }
    }

    /// Erases the live view, prints the `permanent` lines, and draws the live view again below them.
    fn write(&mut self, permanent: &[String]) {
        let (rows, columns) = Term::stderr().size();
        let available_rows = usize::from(rows).saturating_sub(2);
        let rows_per_run = available_rows / self.live_runs.len().max(1);
        let max_bars = if self.live_runs.is_empty() { 0 } else { available_rows / 2 };
        let bars = self.unfinished.values().take(max_bars).cloned();
        let runs = self.live_runs.iter().flat_map(|(name, status)| render_run(name, status, rows_per_run));
        let live: Vec<_> = bars.chain(runs).take(available_rows).collect();
        let mut text = if self.drawn_lines > 0 { format!("\x1b[{}F\x1b[J", self.drawn_lines) } else { String::new() };
        text.extend(self.pending_lines.drain(..).map(|line| format!("{line}\n")));
        text.extend(permanent.iter().map(|line| format!("{line}\n")));
        text.extend(live.iter().map(|line| format!("{}\n", truncate_str(line, columns.into(), "…"))));
        self.drawn_lines = live.len();
        // A closed pipe is no reason to abandon the runs.
        let _ = stderr().write_all(text.as_bytes());
    }

    /// Prints a line for each step that has changed, and one for the run if it has finished or has a reason.
    fn print_changes(&mut self, name: &str, status: &WorkflowStatus) {
        let mut steps: Vec<_> = status.steps.iter().filter(|step| step.phase != Phase::Pending).collect();
        steps.sort_by_key(|step| (step.finished_at.is_none(), step.finished_at));
        for step in steps {
            self.print_if_changed(format!("{name}/{}", step.name), describe(step));
        }
        let Some(phase) = status.phase.filter(|phase| phase.is_final() || status.reason.is_some()) else { return };
        let line = match (&status.reason, &status.message, status.started_at.zip(status.finished_at)) {
            (Some(reason), Some(message), _) => format!("{phase:<9}  {reason}: {message}"),
            (.., Some((start, end))) => format!("{phase:<9}  in {}", format_duration(end.since(start))),
            _ => phase.to_string(),
        };
        self.print_if_changed(name.into(), line);
    }
}

/// Renders a run in about `height` lines. If the steps do not fit, the finished ones at the top are left out first.
fn render_run(name: &str, status: &WorkflowStatus, height: usize) -> Vec<String> {
    let mut lines = run::heading(name, status);
    let available_rows = height.saturating_sub(lines.len() + 1);
    let done = status.steps.iter().take_while(|step| step.phase.is_final()).count();
    let overflow = status.steps.len().saturating_sub(available_rows);
    let mut table = run::step_table();
    for step in status.steps.iter().skip(done.min(overflow)).take(available_rows) {
        run::add_step(&mut table, &format!("  {}", step.name), step);
    }
    let (_, columns) = Term::stderr().size();
    // Skip the table's header row.
    lines.extend(table.render(Some(columns.into())).into_iter().skip(1));
    lines
}

/// Describes a step in one line: its phase, worker, duration and details.
fn describe(step: &StepStatus) -> String {
    let duration =
        step.started_at.zip(step.finished_at).map(|(start, end)| format!("in {}", format_duration(end.since(start))));
    let parts =
        [Some(format!("{:<9}", step.phase)), step.worker.as_ref().map(|worker| format!("on {worker}")), duration];
    parts.into_iter().flatten().chain(run::details(step)).collect::<Vec<_>>().join("  ").trim_end().into()
}
