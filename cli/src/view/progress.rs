//! Follows runs on standard error: as a table that redraws itself in a terminal, and else a line for each change.

use std::{
    collections::{BTreeMap, HashMap},
    io::{Write, stderr},
    time::Duration,
};

use console::{Term, strip_ansi_codes, truncate_str};
use limpet_crds::{Phase, StepStatus, WorkflowStatus};

use super::{WorkerOutput, length, plain, run};

pub struct Progress {
    /// The last line about each run, step and worker.
    said: HashMap<String, String>,
    is_live: bool,
    live_runs: BTreeMap<String, WorkflowStatus>,
    /// Lines of the workers that are yet to be printed.
    unprinted: Vec<String>,
    /// Lines that are still being written, by their label.
    unfinished: BTreeMap<String, String>,
    /// How many lines of the live view are on the screen.
    drawn: usize,
}

impl Progress {
    /// How often [`Self::redraw`] should be called.
    pub const TICK: Duration = Duration::from_millis(100);

    pub fn new() -> Self {
        Self {
            said: HashMap::new(),
            is_live: Self::can_redraw(),
            live_runs: BTreeMap::new(),
            unprinted: Vec::new(),
            unfinished: BTreeMap::new(),
            drawn: 0,
        }
    }

    pub fn can_redraw() -> bool {
        let is_capable = std::env::var("TERM").is_ok_and(|name| name != "dumb");
        is_capable && Term::stderr().size_checked().is_some()
    }

    /// A worker's lines go above the live view, which would otherwise draw over them. Its bars are part of the view.
    pub fn relay(&mut self, output: WorkerOutput) {
        let (WorkerOutput::Line(text) | WorkerOutput::Unfinished(text)) = &output;
        let (label, content) = text.split_once("] ").unwrap_or_default();
        self.unfinished.remove(label);
        match &output {
            WorkerOutput::Line(line) => self.unprinted.push(line.clone()),
            WorkerOutput::Unfinished(_) if content.is_empty() => {}
            WorkerOutput::Unfinished(line) => _ = self.unfinished.insert(label.into(), plain(&strip_ansi_codes(line))),
        }
    }

    pub fn show(&mut self, name: &str, status: &WorkflowStatus) {
        if !self.is_live {
            return self.tell_changes(name, status);
        }
        self.live_runs.insert(name.into(), status.clone());
        if status.is_finished() {
            self.live_runs.remove(name);
            self.write(&block(name, status, usize::MAX));
        }
    }

    pub fn say(&mut self, subject: String, line: String) {
        if self.said.get(&subject) != Some(&line) {
            self.write(&[plain(&format!("{subject:<24} {line}"))]);
            self.said.insert(subject, line);
        }
    }

    pub fn redraw(&mut self) {
        if self.is_live {
            self.write(&[]);
        }
    }

    /// Prints lines that stay, and the live view below them.
    fn write(&mut self, lasting: &[String]) {
        let (rows, columns) = Term::stderr().size();
        let room = usize::from(rows).saturating_sub(2);
        let share = room / self.live_runs.len().max(1);
        let bars = self.unfinished.values().take(room / 2).filter(|_| !self.live_runs.is_empty()).cloned();
        let runs = self.live_runs.iter().flat_map(|(name, status)| block(name, status, share));
        let live: Vec<_> = bars.chain(runs).take(room).collect();
        let mut text = if self.drawn > 0 { format!("\x1b[{}F\x1b[J", self.drawn) } else { String::new() };
        text.extend(self.unprinted.drain(..).map(|line| format!("{line}\n")));
        text.extend(lasting.iter().map(|line| format!("{line}\n")));
        text.extend(live.iter().map(|line| format!("{}\n", truncate_str(line, columns.into(), "…"))));
        self.drawn = live.len();
        // A closed pipe is no reason to abandon the runs.
        let _ = stderr().write_all(text.as_bytes());
    }

    fn tell_changes(&mut self, name: &str, status: &WorkflowStatus) {
        let mut steps: Vec<_> = status.steps.iter().filter(|step| step.phase != Phase::Pending).collect();
        steps.sort_by_key(|step| (step.finished_at.is_none(), step.finished_at));
        for step in steps {
            self.say(format!("{name}/{}", step.name), describe(step));
        }
        let Some(phase) = status.phase.filter(|phase| phase.is_final() || status.reason.is_some()) else { return };
        let line = match (&status.reason, &status.message, status.started_at.zip(status.finished_at)) {
            (Some(reason), Some(message), _) => format!("{phase:<9}  {reason}: {message}"),
            (.., Some((start, end))) => format!("{phase:<9}  in {}", length(end.since(start))),
            _ => phase.to_string(),
        };
        self.say(name.into(), line);
    }
}

/// A run in about `height` lines. Steps that are done give way first.
fn block(name: &str, status: &WorkflowStatus, height: usize) -> Vec<String> {
    let mut lines = run::heading(name, status);
    let room = height.saturating_sub(lines.len() + 1);
    let done = status.steps.iter().take_while(|step| step.phase.is_final()).count();
    let mut table = run::step_table();
    for step in status.steps.iter().skip(done.min(status.steps.len().saturating_sub(room))).take(room) {
        run::add_step(&mut table, &format!("  {}", step.name), step);
    }
    lines.extend(table.lines(Some(Term::stderr().size().1.into())).into_iter().skip(1));
    lines
}

fn describe(step: &StepStatus) -> String {
    let took = step.started_at.zip(step.finished_at).map(|(start, end)| format!("in {}", length(end.since(start))));
    let parts = [Some(format!("{:<9}", step.phase)), step.worker.as_ref().map(|worker| format!("on {worker}")), took];
    parts.into_iter().flatten().chain(run::details(step)).collect::<Vec<_>>().join("  ").trim_end().into()
}
