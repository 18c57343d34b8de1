//! Checks an approval or a signal before it is added to a Workflow, on a cluster or in the local mode.

use anyhow::{bail, ensure};
use limpet_crds::{StepKind, Workflow, WorkflowSpec, did_you_mean};

/// Checks the approvals and signals in `change`. They cannot be withdrawn, so one that no step could use is rejected.
pub fn check_answers(Workflow { spec, status, .. }: &Workflow, change: &WorkflowSpec) -> anyhow::Result<()> {
    for key in change.signals.keys() {
        ensure!(!spec.signals.contains_key(key), "the signal {key} has already been sent");
    }
    for key in change.approvals.keys() {
        ensure!(!spec.approvals.contains_key(key), "step {key} has already been answered");
        let name = key.split('.').next().unwrap_or_default();
        let steps: Vec<_> = status.iter().flat_map(|status| &status.steps).map(|step| step.name.as_str()).collect();
        if !steps.is_empty() && !steps.contains(&name) {
            bail!("the run has no step named {name:?}{}", did_you_mean(name, steps));
        }
        if let Some(step) = spec.steps.iter().chain(&spec.finally).find(|step| step.name == name) {
            ensure!(step.kind().is_ok_and(can_take_approval), "step {name} is not an approval");
        }
    }
    Ok(())
}

fn can_take_approval(kind: StepKind<'_>) -> bool {
    match kind {
        // A child workflow may have approval steps of its own.
        StepKind::Approval(_) | StepKind::Workflow(_) => true,
        StepKind::Command(_)
        | StepKind::Script(_)
        | StepKind::Task(_)
        | StepKind::Http(_)
        | StepKind::Sleep(_)
        | StepKind::WaitFor(_) => false,
    }
}
