//! Builds Limpet's init containers.
//!
//! They take their user and their resources from the worker's container, so that a namespace that admits the worker's
//! container admits them too.

use k8s_openapi::api::core::v1::{Capabilities, Container, ResourceRequirements, SecurityContext};
use limpet_crds::WorkerSettings;

use crate::{kubernetes::Options, projection::Quantities};

/// The user and group of Limpet's image.
pub const NON_ROOT: i64 = 65532;

/// Returns an init container that runs the agent binary with these arguments. The caller adds its name and mounts.
pub fn init_container(settings: &WorkerSettings, options: &Options, arguments: [&str; 2]) -> Container {
    Container {
        image: Some(options.agent_image.clone()),
        image_pull_policy: Some(options.agent_pull_policy.clone()),
        command: Some(["/limpet-agent"].into_iter().chain(arguments).map(Into::into).collect()),
        resources: Some(resources(&settings.container)),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        security_context: Some(security_context(settings)),
        ..Container::default()
    }
}

/// Returns the user ID that the template sets for the worker, if it sets one.
pub fn user(settings: &WorkerSettings) -> Option<i64> {
    let own = settings.container.security_context.as_ref().and_then(|context| context.run_as_user);
    own.or_else(|| settings.template.spec.as_ref()?.security_context.as_ref()?.run_as_user)
}

/// Returns the worker's requests and limits, without devices.
///
/// An init container exits before the worker's container starts, so these add nothing to the pod's request or its
/// quota.
fn resources(worker: &Container) -> ResourceRequirements {
    let without_devices = |mut amounts: Quantities| {
        amounts.retain(|name, _| ["cpu", "memory", "ephemeral-storage"].contains(&name.as_str()));
        amounts
    };
    let ResourceRequirements { limits, requests, .. } = worker.resources.clone().unwrap_or_default();
    ResourceRequirements { limits: limits.map(without_devices), requests: requests.map(without_devices), claims: None }
}

/// Returns a security context that meets the restricted Pod Security Standard wherever the worker's container does.
fn security_context(settings: &WorkerSettings) -> SecurityContext {
    let worker = settings.container.security_context.clone().unwrap_or_default();
    SecurityContext {
        run_as_non_root: Some(true),
        // If this is unset, the user is the image's own, or the one that admission picks from the namespace's range.
        run_as_user: user(settings).map(|user| if user == 0 { NON_ROOT } else { user }),
        run_as_group: worker.run_as_group,
        seccomp_profile: worker.seccomp_profile,
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
        ..SecurityContext::default()
    }
}

#[cfg(test)]
mod tests {
    use limpet_crds::WorkerPoolSpec;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn it_names_a_user_only_if_the_template_does_and_never_root() {
        for (of_pod, container_gpus, expected) in [
            (None, None, None),
            (Some(1000), None, Some(1000)),
            (Some(0), Some(7), Some(7)),
            (Some(0), None, Some(NON_ROOT)),
        ] {
            let container = json!({"name": "main", "securityContext": {"runAsUser": container_gpus}});
            let pod = json!({"securityContext": {"runAsUser": of_pod}, "containers": [container]});
            let spec: WorkerPoolSpec = from_value(json!({"template": {"spec": pod}})).unwrap();
            assert_eq!(security_context(&spec.settings().unwrap()).run_as_user, expected);
        }
    }
}
