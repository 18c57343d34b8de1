//! Renders one run: its state and the tree of its steps.

use indicatif::HumanBytes;
use limpet_crds::{Phase, StepStatus, WorkflowStatus};
use limpet_engine::{
    clip,
    details::{RunDetails, StepNode},
};
use limpet_protocol::replace_references;
use serde_json::Value;

use super::{Table, format_duration, style_of, width, wrap};

/// How many children of each step are shown without `-o wide`.
const MAX_CHILDREN: usize = 5;

/// Renders the run's phase, worker and duration, followed by its reason and message if it has a reason.
pub fn heading(name: &str, status: &WorkflowStatus) -> Vec<String> {
    let phase = status.phase.map_or_else(|| "not started".into(), |phase| phase.to_string());
    let mut line = format!("{name}: {}", style_of(&phase).apply_to(&phase));
    if let Some((worker, node)) = status.worker.as_ref().zip(status.node.as_ref()) {
        line += &format!(" on {worker} (node {node})");
    }
    if let Some((start, end)) = status.started_at.zip(status.finished_at) {
        line += &format!(" in {}", format_duration(end.since(start)));
    }
    let mut lines = vec![line];
    if let Some(reason) = &status.reason {
        lines.extend(wrap(&format!("{reason}: {}", status.message.as_deref().unwrap_or_default())));
    }
    lines
}

/// Renders the table of steps after a blank line. With a `history`, each step's children are listed below it.
pub fn steps(status: &WorkflowStatus, history: Option<&RunDetails>, is_wide: bool) -> Vec<String> {
    if status.steps.is_empty() {
        return Vec::new();
    }
    let mut table = step_table();
    for step in &status.steps {
        add_step(&mut table, &step.name, step);
        if let Some(history) = history
            && let Some(branch) = history.steps.iter().find(|branch| branch.step.name == step.name)
        {
            add_children(&mut table, "  ", branch, is_wide);
        }
    }
    let max_width = if is_wide { None } else { width() };
    let mut lines = vec![String::new()];
    lines.extend(table.render(max_width));
    lines
}

/// Returns an empty table with the columns that [`add_step`] fills.
pub fn step_table() -> Table {
    Table::new(&["STEP", "PHASE", "WORKER", "TIME", "DETAIL"])
}

/// Adds a row for the step, with `label` in the STEP column.
pub fn add_step(table: &mut Table, label: &str, step: &StepStatus) {
    let time =
        step.started_at.map(|start| format_duration(step.finished_at.unwrap_or_else(limpet_runtime::now).since(start)));
    table.add_row([
        Some(label.into()),
        Some(step.phase.to_string()),
        step.worker.clone(),
        time,
        Some(details(step).join("  ")),
    ]);
}

/// Returns the parts of a step's DETAIL column: its progress, attempt, lost state, and message or output.
pub fn details(step: &StepStatus) -> Vec<String> {
    let mut parts = Vec::new();
    if let Some(progress) = &step.progress
        && !matches!(step.phase, Phase::Pending | Phase::Succeeded)
    {
        parts.push(progress.clone());
    }
    if step.attempts > 1 && step.progress.is_none() {
        parts.push(format!("attempt {}", step.attempts));
    }
    if step.cached == Some(true) {
        parts.push("cached".into());
    }
    if !step.lost.is_empty() {
        parts.push(format!("lost {}", step.lost.join(" and ")));
    }
    if let Some(message) = &step.message
        && step.phase != Phase::Running
    {
        // The row already shows the step's name and phase.
        let prefix = format!("step {} failed: ", step.name);
        parts.push(message.strip_prefix(&prefix).unwrap_or(message).to_string());
    } else if let Some(output) = &step.output {
        parts.push(clip(&abbreviate_references(output).to_string(), 100));
    } else if let Some(artifacts) = &step.artifacts {
        parts.push(clip(&abbreviate_references(artifacts).to_string(), 100));
    }
    parts
}

/// Returns the value with a name and a size in place of each reference.
fn abbreviate_references(value: &Value) -> Value {
    let mut value = value.clone();
    replace_references(&mut value, &mut |reference| {
        Some(format!("{} ({})", reference.name().unwrap_or("a stored value"), HumanBytes(reference.size())).into())
    });
    value
}

/// Adds indented rows for the children of a step, recursively.
fn add_children(table: &mut Table, indent: &str, parent: &StepNode, is_wide: bool) {
    let shown = if is_wide { usize::MAX } else { MAX_CHILDREN };
    for (label, branches) in parent.children.iter().take(shown) {
        let index = label.rsplit_once('.').map(|(_, index)| format!("{index}.")).unwrap_or_default();
        for branch in branches {
            add_step(table, &format!("{indent}{index}{}", branch.step.name), &branch.step);
            add_children(table, &format!("{indent}  "), branch, is_wide);
        }
    }
    let rest = parent.children.len().saturating_sub(shown);
    if rest > 0 {
        table.add_row([Some(format!("{indent}and {rest} more")), None, None, None, None]);
    }
}
