//! The volume of a worker's workspaces, and what lets a user other than root write to it.

use k8s_openapi::api::core::v1::{
    Container, HostPathVolumeSource, PersistentVolumeClaimVolumeSource, Pod, PodSpec, Volume, VolumeMount,
};
use kube::ResourceExt;
use limpet_crds::{HostPath, WorkerSettings, labels};

use super::{Observed, installer, observe::pod_name};
use crate::kubernetes::Options;

pub const FOLDER: &str = "/limpet/workspaces";
const VOLUME: &str = "limpet-workspaces";

fn host_path(settings: &WorkerSettings) -> Option<&HostPath> {
    settings.spec.workspace.as_ref()?.host_path.as_ref()
}

pub fn volume(seen: &Observed) -> Volume {
    let mut volume = Volume { name: VOLUME.into(), ..Volume::default() };
    if let Some(HostPath { path, kind }) = host_path(&seen.settings).cloned() {
        volume.host_path = Some(HostPathVolumeSource { path, type_: kind.or(Some("DirectoryOrCreate".into())) });
    } else if seen.settings.claim.is_some() {
        volume.persistent_volume_claim =
            Some(PersistentVolumeClaimVolumeSource { claim_name: pod_name(&seen.worker), read_only: None });
    } else {
        let given = seen.settings.spec.workspace.as_ref().and_then(|workspace| workspace.empty_dir.clone());
        volume.empty_dir = Some(given.and_then(|given| serde_json::from_value(given).ok()).unwrap_or_default());
    }
    volume
}

pub fn mount(seen: &Observed) -> VolumeMount {
    let key = &seen.facts.key;
    let sub_path = host_path(&seen.settings).map(|_| format!("{}/{}", key.namespace, key.name));
    VolumeMount { name: VOLUME.into(), mount_path: FOLDER.into(), sub_path, ..VolumeMount::default() }
}

/// The pod, changed so that any user can write to a new volume. Absent if it needs no change, or none is safe.
///
/// The API does not tell an image's user, so only a template that asks for root is known to need nothing.
pub fn made_writable(pod: &Pod, seen: &Observed, options: &Options) -> Option<Pod> {
    let settings = &seen.settings;
    if installer::user(settings) == Some(0) {
        return None;
    }
    let mut pod = pod.clone();
    let spec = pod.spec.as_mut()?;
    if host_path(settings).is_some() {
        spec.init_containers.get_or_insert_default().insert(0, folder_opener(seen, options));
    } else if settings.claim.is_some() && settings.template.spec.as_ref().is_some_and(may_get_fs_group) {
        let context = spec.security_context.get_or_insert_default();
        context.fs_group = Some(context.run_as_group.or(installer::user(settings)).unwrap_or(installer::NON_ROOT));
        context.fs_group_change_policy.get_or_insert("OnRootMismatch".into());
    } else {
        return None;
    }
    Some(pod)
}

/// The kubelet makes the worker's folder for root, and applies no `fsGroup` to a hostPath.
fn folder_opener(seen: &Observed, options: &Options) -> Container {
    let mut container = installer::init_container(&seen.settings, options, ["open-folder", FOLDER]);
    container.name = "limpet-workspace".into();
    container.volume_mounts = Some(vec![mount(seen)]);
    // The folder's owner needs no capability for this.
    let context = container.security_context.get_or_insert_default();
    context.run_as_user = Some(0);
    context.run_as_non_root = Some(false);
    container
}

/// An `fsGroup` applies to every volume, and must not change the owner of a team's data or the mode of its keys.
fn may_get_fs_group(template: &PodSpec) -> bool {
    let is_unharmed = |it: &Volume| it.empty_dir.is_some() || it.host_path.is_some() || it.config_map.is_some();
    let has_own = template.security_context.as_ref().is_some_and(|context| context.fs_group.is_some());
    !has_own && template.volumes.iter().flatten().all(is_unharmed)
}

/// What to change if the agent could not write all the same. It follows a sentence that names the agent's user.
pub fn advice(pod: &Pod, settings: &WorkerSettings) -> String {
    let spec = pod.spec.clone().unwrap_or_default();
    if let Some(HostPath { path, .. }) = host_path(settings) {
        let worker = pod.labels().get(labels::WORKER).cloned().unwrap_or_default();
        let folder = format!("{}/{}/{worker}", path.trim_end_matches('/'), pod.namespace().unwrap_or_default());
        let node = spec.node_name.unwrap_or_default();
        return format!("on node {node}, make that user the owner of {folder}, or use another kind of workspace");
    }
    match spec.security_context.and_then(|context| context.fs_group) {
        None => "set spec.template.spec.securityContext.fsGroup in the pool to that group".into(),
        Some(_) => {
            "the volume ignores fsGroup, so use another storage class, or make that user the volume's owner".into()
        }
    }
}
