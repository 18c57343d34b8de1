//! Builds a WorkerPool's status.

use kube::ResourceExt;
use limpet_crds::{Condition, Progress, Worker, WorkerPhase, WorkerPool, WorkerPoolStatus};
use limpet_engine::clip;

use crate::now;

/// Builds a pool's status from its Workers, except for `last_minute` and `last_seen`. `problem` is a reason and a
/// message, if the pool cannot be reconciled.
pub fn build(
    pool: &WorkerPool,
    revision: &str,
    desired: u32,
    workers: &[&Worker],
    problem: Option<(&str, String)>,
) -> WorkerPoolStatus {
    let is_ready =
        |worker: &Worker| worker.status.as_ref().is_some_and(|status| status.phase == Some(WorkerPhase::Ready));
    let count = |is_match: &dyn Fn(&Worker) -> bool| {
        workers.iter().filter(|it| is_match(it)).count().try_into().unwrap_or(u32::MAX)
    };
    let replicas = count(&|_| true);
    let ready = count(&is_ready);
    let updated = count(&|it| it.spec.revision == revision);

    let unready =
        workers.iter().filter(|worker| !is_ready(worker)).filter_map(|it| Some((it.name_any(), it.status.as_ref()?)));
    // Report the unready worker that explains the most: one with a reason, or else one with a message.
    let worst = unready.min_by_key(|(name, status)| (status.reason.is_none(), status.message.is_none(), name.clone()));
    let (progress, reason, message) = match (problem, worst) {
        (Some((reason, message)), _) => (Progress::Stalled, reason, Some(message)),
        (_, Some((name, status))) => {
            let detail = status.message.as_ref().map(|message| format!(": {message}")).unwrap_or_default();
            let message = Some(format!("{name} is {}{detail}", status.phase.unwrap_or_default()));
            match status.reason.as_deref() {
                Some(reason) => (Progress::Stalled, reason, message),
                None => (Progress::Reconciling, "WorkersNotReady", message),
            }
        }
        _ if [replicas, ready, updated] == [desired; 3] => (Progress::Ready, "WorkersReady", None),
        _ => (Progress::Reconciling, "WorkersNotReady", None),
    };
    let message = message.map(|message| clip(&message, 1000));
    let conditions = Condition::for_kstatus(progress, reason, message.as_deref().unwrap_or_default(), now());
    WorkerPoolStatus {
        observed_generation: pool.metadata.generation,
        desired_replicas: desired,
        last_minute: None,
        last_seen: None,
        replicas,
        ready_replicas: ready,
        updated_replicas: updated,
        selector: Some(super::selector(pool)),
        message,
        conditions: Condition::keep_times(conditions, pool.status.as_ref().map_or(&[], |status| &status.conditions)),
    }
}
