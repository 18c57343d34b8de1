//! Reads from a pod's status how the worker's container last exited, and why it is not running.

use k8s_openapi::{
    api::core::v1::{ContainerStateTerminated, ContainerStatus, Pod},
    apimachinery::pkg::apis::meta::v1::Time,
};
use kube::ResourceExt;
use limpet_crds::{HostPath, WorkerSettings, labels};
use limpet_engine::{ContainerExit, ExitCause};
use limpet_protocol::EXIT_WORKSPACE_NOT_WRITABLE;

use crate::kubernetes::pods::{has_terminated, node_of};

const OOM_KILLED: &str = "OOMKilled";
/// The exit code of a process that SIGKILL ended: 128 plus the signal's number.
const KILLED: i32 = 137;
const MICROSECONDS: u64 = 1_000_000;

/// Returns the status of the worker's container. It is found by name, since admission may put a service mesh's proxy
/// first.
fn status_of<'a>(pod: &'a Pod, settings: &WorkerSettings) -> Option<&'a ContainerStatus> {
    let all = pod.status.as_ref()?.container_statuses.as_ref()?;
    all.iter().find(|container| container.name == settings.container.name)
}

fn last_termination(container: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    [&container.state, &container.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref())
}

/// Returns why the worker's container last exited, and the time range in which the agents of that container can have
/// started.
pub fn last_exit(pod: &Pod, settings: &WorkerSettings) -> Option<ContainerExit> {
    let status = status_of(pod, settings)?;
    let end = last_termination(status)?;
    let second = |time: &Option<Time>| u64::try_from(time.as_ref()?.0.as_second()).ok();
    let cause = match (end.reason.as_deref(), end.exit_code) {
        (Some(OOM_KILLED), _) => ExitCause::OutOfMemory,
        // The kubelet gives the same code, under other reasons, to a container that it has lost track of.
        (Some("Error"), KILLED) => ExitCause::Killed,
        _ => ExitCause::Other,
    };
    // Both times are truncated to whole seconds, and the container runtime may record the start slightly later than the
    // agent does.
    let first = second(&end.started_at)?.saturating_sub(1);
    let next_start = status.state.as_ref().and_then(|state| second(&state.running.as_ref()?.started_at));
    let after_last = (second(&end.finished_at)? + 1).min(next_start.unwrap_or(u64::MAX));
    Some(ContainerExit { sessions: first * MICROSECONDS..after_last * MICROSECONDS, cause })
}

/// Returns why the agent's container is not running, or `None` if it is running. The result is a reason, which is set
/// only if waiting will not help, and a message.
pub fn not_running_cause(pod: &Pod, settings: &WorkerSettings) -> Option<(Option<String>, String)> {
    let status = pod.status.clone().unwrap_or_default();
    if pod.metadata.deletion_timestamp.is_some() {
        return Some((None, "its pod is being deleted".into()));
    }
    if has_terminated(pod) {
        let detail = [status.reason, status.message].into_iter().flatten().collect::<Vec<_>>().join(": ");
        return Some((None, format!("its pod has ended: {detail}")));
    }
    if node_of(pod).is_none() {
        let scheduled = status.conditions.into_iter().flatten().find(|condition| condition.type_ == "PodScheduled");
        let detail = scheduled.and_then(|condition| condition.message).map(|message| format!(": {message}"));
        return Some((None, format!("its pod is not scheduled{}", detail.unwrap_or_default())));
    }
    let main = status_of(pod, settings);
    if main.is_some_and(|main| main.state.as_ref().is_some_and(|state| state.running.is_some())) {
        return None;
    }
    if let Some(end) = main.and_then(last_termination)
        && end.exit_code == i32::from(EXIT_WORKSPACE_NOT_WRITABLE)
    {
        let cause = last_message_line(end).trim_start_matches("limpet-agent: ");
        return Some((Some("WorkspaceNotWritable".into()), format!("{cause}; {}", permission_advice(pod, settings))));
    }
    let fault = status.init_container_statuses.iter().flatten().chain(main).find_map(fault);
    Some(fault.map_or_else(|| (None, "its pod is starting".into()), |(reason, message)| (Some(reason), message)))
}

/// Returns what the user should change if the agent still cannot write to the volume. The text follows a sentence that
/// names the agent's user.
fn permission_advice(pod: &Pod, settings: &WorkerSettings) -> String {
    let spec = pod.spec.clone().unwrap_or_default();
    if let Some(HostPath { path, .. }) =
        settings.spec.workspace.as_ref().and_then(|workspace| workspace.host_path.as_ref())
    {
        let worker = pod.labels().get(labels::WORKER).cloned().unwrap_or_default();
        let directory = format!("{}/{}/{worker}", path.trim_end_matches('/'), pod.namespace().unwrap_or_default());
        let node = spec.node_name.unwrap_or_default();
        return format!("on node {node}, make that user the owner of {directory}, or use another kind of workspace");
    }
    match spec.security_context.and_then(|context| context.fs_group) {
        None => "set spec.template.spec.securityContext.fsGroup in the pool to that group".into(),
        Some(_) => {
            "the volume ignores fsGroup, so use another storage class, or make that user the volume's owner".into()
        }
    }
}

/// Returns the kubelet's reason and a message, if the container has failed or cannot start.
fn fault(container: &ContainerStatus) -> Option<(String, String)> {
    let state = container.state.as_ref()?;
    let waiting = state.waiting.as_ref();
    let reason = match (waiting, &state.terminated) {
        (Some(waiting), _) => {
            waiting.reason.clone().filter(|reason| reason != "ContainerCreating" && reason != "PodInitializing")?
        }
        // The kubelet reports `Unknown` for a container that was running when its node lost power.
        (_, Some(end)) if end.exit_code != 0 => end.reason.clone().filter(|reason| reason != "Unknown")?,
        _ => return None,
    };
    let detail = match last_termination(container) {
        Some(end) if end.reason.as_deref() == Some(OOM_KILLED) => format!("ran out of memory ({OOM_KILLED})"),
        Some(end) => format!("exited with code {}: {}", end.exit_code, last_message_line(end)),
        None => format!("cannot start: {}", waiting?.message.as_deref().unwrap_or(&reason)),
    };
    Some((reason, format!("container {} {detail}", container.name)))
}

/// Returns the last line of a container's termination message, or else its termination reason.
fn last_message_line(end: &ContainerStateTerminated) -> &str {
    end.message.as_deref().and_then(|log| log.trim().lines().last()).or(end.reason.as_deref()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use limpet_crds::WorkerPoolSpec;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn an_exit_covers_no_agent_of_a_container_that_started_in_the_same_second() {
        let at = |second| format!("1970-01-01T00:00:{second}Z");
        let end = json!({"exitCode": KILLED, "reason": OOM_KILLED, "startedAt": at(10), "finishedAt": at(20)});
        let main =
            json!({"name": "main", "state": {"running": {"startedAt": at(20)}}, "lastState": {"terminated": end}});
        let pod = from_value(json!({"status": {"containerStatuses": [main]}})).unwrap();
        let pool = json!({"template": {"spec": {"containers": [{"name": "main"}]}}});
        let settings = from_value::<WorkerPoolSpec>(pool).unwrap().settings().unwrap();

        let exit = ContainerExit { sessions: 9 * MICROSECONDS..20 * MICROSECONDS, cause: ExitCause::OutOfMemory };
        assert_eq!(last_exit(&pod, &settings), Some(exit));
    }
}
