//! A Worker's status.

use kube::ResourceExt;
use limpet_crds::{Condition, Progress, WorkerPhase, WorkerStatus};
use limpet_engine::{WorkerView, clip};

use super::{Observed, claims::Allocation, nodes::CORDONED};
use crate::now;

pub const POD_REFUSED: &str = "PodRefused";

/// `refusal` is the API server's answer, if it would not create the pod.
pub fn of(seen: &Observed, view: &WorkerView, refusal: Option<String>, allocation: &Allocation) -> WorkerStatus {
    let before = seen.worker.status.clone().unwrap_or_default();
    let is_undecided = view.phase.is_none();
    let (phase, reason, message) = match view.phase {
        _ if refusal.is_some() => (WorkerPhase::Pending, Some(POD_REFUSED.into()), refusal),
        Some(WorkerPhase::Draining) => (WorkerPhase::Draining, None, seen.drain.clone()),
        // The engine's view may be a moment behind the pod, and the message must go with the reason.
        Some(WorkerPhase::Pending) => {
            let problem = seen.facts.pod_problem.clone().or_else(|| view.message.clone());
            (WorkerPhase::Pending, seen.pod_fault.clone(), problem)
        }
        Some(phase) => (phase, view.reason.clone(), view.message.clone()),
        // A restart of the operator must not make every worker look new.
        None => match before.phase {
            Some(WorkerPhase::Pending | WorkerPhase::Lost) | None => (WorkerPhase::Starting, None, None),
            Some(phase) => (phase, before.reason, before.message),
        },
    };
    let remark = match allocation {
        Allocation::NotServed => {
            Some("its claimed GPUs are unknown, because that needs Kubernetes 1.34 or later".into())
        }
        _ => seen.protected_until.map(|_| format!("{CORDONED}; it serves until there is room on another")),
    };
    let message = message.or(remark.filter(|_| phase == WorkerPhase::Ready));
    let message = message.map(|message| clip(&message, 1000));
    let progress = match (phase, &reason) {
        (WorkerPhase::Ready, _) => Progress::Ready,
        (_, Some(_)) => Progress::Stalled,
        _ => Progress::Reconciling,
    };
    let word = reason.clone().unwrap_or_else(|| phase.to_string());
    let conditions = Condition::for_kstatus(progress, &word, message.as_deref().unwrap_or_default(), now());
    let warm = Some(clip(&view.warm.join(","), 200)).filter(|keys| !keys.is_empty());
    WorkerStatus {
        observed_generation: seen.worker.metadata.generation,
        phase: Some(phase),
        summary: Some(reason.as_ref().map_or_else(|| phase.to_string(), |reason| format!("{phase}:{reason}"))),
        reason,
        message,
        pod: seen.pod.as_ref().map(|pod| pod.name_any()),
        node: seen.facts.node.clone(),
        gpu: if let Allocation::Gpus(gpus) = allocation { Some(gpus.clone()) } else { seen.facts.gpu.clone() },
        slots: Some(format!("{}/{}", view.slots_used, seen.facts.slots)),
        runs: view.runs,
        cache: Some(view.cache),
        tasks: if is_undecided { before.tasks } else { view.tasks.clone() },
        warm: if is_undecided { before.warm } else { warm },
        draining_since: seen.draining_since,
        conditions: Condition::keep_times(conditions, &before.conditions),
    }
}

/// The reason for an Event, and whether it is a warning, if the change is worth one.
pub fn news(before: &WorkerStatus, after: &WorkerStatus) -> Option<(String, bool)> {
    let phase = after.phase.filter(|_| before.summary != after.summary)?;
    match (phase, &after.reason) {
        (_, Some(reason)) => Some((reason.clone(), true)),
        (WorkerPhase::Lost | WorkerPhase::Draining, _) => Some((phase.to_string(), phase == WorkerPhase::Lost)),
        _ => None,
    }
}
