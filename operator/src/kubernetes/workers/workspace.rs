//! Builds the volume that holds a worker's workspaces, and makes it writable for a non-root user.

use k8s_openapi::api::core::v1::{
    Container, HostPathVolumeSource, PersistentVolumeClaimVolumeSource, Pod, PodSpec, Volume, VolumeMount,
};
use limpet_crds::{HostPath, WorkerSettings};

use super::{Observed, installer};
use crate::kubernetes::{Options, pods::pod_name};

/// Where the volume is mounted in the worker's container.
pub const MOUNT_PATH: &str = "/limpet/workspaces";
const VOLUME: &str = "limpet-workspaces";

fn host_path(settings: &WorkerSettings) -> Option<&HostPath> {
    settings.spec.workspace.as_ref()?.host_path.as_ref()
}

/// Returns the workspace volume: a hostPath, a PersistentVolumeClaim or, by default, an emptyDir.
pub fn volume(observed: &Observed) -> Volume {
    let mut volume = Volume { name: VOLUME.into(), ..Volume::default() };
    if let Some(HostPath { path, kind }) = host_path(&observed.settings).cloned() {
        volume.host_path = Some(HostPathVolumeSource { path, type_: kind.or(Some("DirectoryOrCreate".into())) });
    } else if observed.settings.claim.is_some() {
        volume.persistent_volume_claim =
            Some(PersistentVolumeClaimVolumeSource { claim_name: pod_name(&observed.worker), read_only: None });
    } else {
        let given = observed.settings.spec.workspace.as_ref().and_then(|workspace| workspace.empty_dir.clone());
        volume.empty_dir = Some(given.and_then(|given| serde_json::from_value(given).ok()).unwrap_or_default());
    }
    volume
}

/// Returns the mount of the workspace volume. On a hostPath, each worker has its own subdirectory.
pub fn mount(observed: &Observed) -> VolumeMount {
    let key = &observed.facts.key;
    let sub_path = host_path(&observed.settings).map(|_| format!("{}/{}", key.namespace, key.name));
    VolumeMount { name: VOLUME.into(), mount_path: MOUNT_PATH.into(), sub_path, ..VolumeMount::default() }
}

/// Returns a copy of the pod that is changed so that any user can write to a new volume. Returns `None` if the pod
/// needs no change, or if no change is safe.
///
/// The Kubernetes API does not show an image's user, so only a template that asks for root is known to need no change.
pub fn with_writable_workspace(pod: &Pod, observed: &Observed, options: &Options) -> Option<Pod> {
    let settings = &observed.settings;
    if installer::user(settings) == Some(0) {
        return None;
    }
    let mut pod = pod.clone();
    let spec = pod.spec.as_mut()?;
    if host_path(settings).is_some() {
        spec.init_containers.get_or_insert_default().insert(0, permissions_init_container(observed, options));
    } else if settings.claim.is_some() && settings.template.spec.as_ref().is_some_and(can_add_fs_group) {
        let context = spec.security_context.get_or_insert_default();
        context.fs_group = Some(context.run_as_group.or(installer::user(settings)).unwrap_or(installer::NON_ROOT));
        context.fs_group_change_policy.get_or_insert("OnRootMismatch".into());
    } else {
        return None;
    }
    Some(pod)
}

/// Returns an init container that makes the worker's hostPath directory writable.
///
/// The kubelet creates that directory as root, and does not apply `fsGroup` to a hostPath.
fn permissions_init_container(observed: &Observed, options: &Options) -> Container {
    let mut container = installer::init_container(&observed.settings, options, ["open-folder", MOUNT_PATH]);
    container.name = "limpet-workspace".into();
    container.volume_mounts = Some(vec![mount(observed)]);
    // Root owns the directory, so it needs no capability to change the permissions.
    let context = container.security_context.get_or_insert_default();
    context.run_as_user = Some(0);
    context.run_as_non_root = Some(false);
    container
}

/// Returns whether it is safe to add an `fsGroup` to the pod.
///
/// An `fsGroup` applies to every volume, and must not change the owner of a team's data or the mode of its keys.
fn can_add_fs_group(template: &PodSpec) -> bool {
    let is_unharmed = |it: &Volume| it.empty_dir.is_some() || it.host_path.is_some() || it.config_map.is_some();
    let has_own = template.security_context.as_ref().is_some_and(|context| context.fs_group.is_some());
    !has_own && template.volumes.iter().flatten().all(is_unharmed)
}
