//! Builds a Worker's status.

use kube::ResourceExt;
use limpet_crds::{Condition, Progress, WorkerPhase, WorkerStatus};
use limpet_engine::{WorkerView, clip};

use super::{Observed, nodes::CORDONED, observe::POD_REFUSED, resource_claims::Allocation};
use crate::now;

/// Builds a Worker's status. `rejection` is the API server's message, if it rejected the pod.
pub fn build(
    observed: &Observed,
    view: &WorkerView,
    rejection: Option<String>,
    allocation: &Allocation,
) -> WorkerStatus {
    let before = observed.worker.status.clone().unwrap_or_default();
    let is_undecided = view.phase.is_none();
    let (phase, reason, message) = match view.phase {
        _ if rejection.is_some() => (WorkerPhase::Pending, Some(POD_REFUSED.into()), rejection),
        Some(WorkerPhase::Draining) => (WorkerPhase::Draining, None, observed.drain.clone()),
        // Prefer the pod's problem: the engine's view may lag behind the pod, and the message must match the reason.
        Some(WorkerPhase::Pending) => {
            let problem = observed.facts.pod_problem.clone().or_else(|| view.message.clone());
            (WorkerPhase::Pending, observed.pod_fault.clone(), problem)
        }
        Some(phase) => (phase, view.reason.clone(), view.message.clone()),
        // The engine cannot tell yet. Keep the previous phase, so that a restart of the operator does not make every
        // worker look new.
        None => match before.phase {
            Some(WorkerPhase::Pending | WorkerPhase::Lost) | None => (WorkerPhase::Starting, None, None),
            Some(phase) => (phase, before.reason, before.message),
        },
    };
    let remark = match allocation {
        Allocation::NotServed => {
            Some("its claimed GPUs are unknown, because that needs Kubernetes 1.34 or later".into())
        }
        _ => observed.protected_until.map(|_| format!("{CORDONED}; it serves until there is room on another")),
    };
    let message = if phase == WorkerPhase::Ready { message.or(remark) } else { message };
    let message = message.map(|message| clip(&message, 1000));
    let progress = match (phase, &reason) {
        (WorkerPhase::Ready, _) => Progress::Ready,
        (_, Some(_)) => Progress::Stalled,
        _ => Progress::Reconciling,
    };
    let condition_reason = reason.clone().unwrap_or_else(|| phase.to_string());
    let conditions = Condition::for_kstatus(progress, &condition_reason, message.as_deref().unwrap_or_default(), now());
    let warm = Some(clip(&view.warm.join(","), 200)).filter(|keys| !keys.is_empty());
    WorkerStatus {
        observed_generation: observed.worker.metadata.generation,
        phase: Some(phase),
        summary: Some(reason.as_ref().map_or_else(|| phase.to_string(), |reason| format!("{phase}:{reason}"))),
        reason,
        message,
        pod: observed.pod.as_ref().map(|pod| pod.name_any()),
        node: observed.facts.node.clone(),
        gpu: if let Allocation::Gpus(gpus) = allocation { Some(gpus.clone()) } else { observed.facts.gpu.clone() },
        slots: Some(format!("{}/{}", view.slots_used, observed.facts.slots)),
        runs: view.runs,
        cache: Some(view.cache),
        tasks: if is_undecided { before.tasks } else { view.tasks.clone() },
        warm: if is_undecided { before.warm } else { warm },
        draining_since: observed.draining_since,
        conditions: Condition::keep_times(conditions, &before.conditions),
    }
}

/// Returns the reason for an Event and whether it is a warning, if the status change deserves an Event.
pub fn event_for_change(before: &WorkerStatus, after: &WorkerStatus) -> Option<(String, bool)> {
    if before.summary == after.summary {
        return None;
    }
    let phase = after.phase?;
    match (phase, &after.reason) {
        (_, Some(reason)) => Some((reason.clone(), true)),
        (WorkerPhase::Lost | WorkerPhase::Draining, _) => Some((phase.to_string(), phase == WorkerPhase::Lost)),
        _ => None,
    }
}
