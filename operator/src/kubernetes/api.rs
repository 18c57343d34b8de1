//! Helpers for requests to the API server.
//!
//! Each write to an existing object names that object's UID, so it cannot affect a later object of the same name.

use std::{fmt::Debug, time::Duration};

use k8s_openapi::{
    NamespaceResourceScope,
    apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference},
};
use kube::{
    Api, Client, Resource,
    api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions},
    core::PartialObjectMeta,
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

/// The field manager of the operator's writes.
pub const MANAGER: &str = "limpet-operator";
/// The timeout of a request. The client has none of its own, and retries for minutes.
const DEADLINE: Duration = Duration::from_secs(15);
/// How many times a write is retried after a conflict.
pub const MAX_CONFLICTS: u32 = 4;
const CONFLICT_DELAY: Duration = Duration::from_millis(50);

/// A namespaced resource type that these helpers can read and write.
pub trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

impl<K> Object for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

/// Whether the object that a write was meant for still existed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Exists,
    /// It was deleted, and perhaps replaced by another of the same name. Nothing was written.
    Gone,
}

/// Returns the API for kind `K` in the namespace of another object.
pub fn in_namespace_of<K: Object>(client: &Client, other: &ObjectMeta) -> Api<K> {
    Api::namespaced(client.clone(), other.namespace.as_deref().unwrap_or_default())
}

/// Returns the owner references that make `owner` the controller of an object.
///
/// They leave out `blockOwnerDeletion`, so that deleting the owner never waits.
pub fn owned_by<K: Object>(owner: &K) -> Option<Vec<OwnerReference>> {
    owner.controller_owner_ref(&()).map(|owner| vec![OwnerReference { block_owner_deletion: None, ..owner }])
}

/// Returns whether the API server says that a specific object does not exist.
///
/// A bare 404 does not prove that: it can also come from a proxy, or mean that the kind is not served at the moment.
pub fn is_not_found(error: &kube::Error) -> bool {
    let kube::Error::Api(status) = error else { return false };
    status.is_not_found() && status.details.as_ref().is_some_and(|details| !details.name.is_empty())
}

/// Returns whether the API server does not know the kind, or this version of it.
pub fn is_not_served(error: &kube::Error) -> bool {
    status_code(error) == Some(404) && !is_not_found(error)
}

/// Returns the HTTP status code, if the error is a response from the API server.
pub fn status_code(error: &kube::Error) -> Option<u16> {
    if let kube::Error::Api(status) = error { Some(status.code) } else { None }
}

/// Returns the API server's own error message, without the text that the client wraps around it.
pub fn describe(error: &kube::Error) -> String {
    if let kube::Error::Api(status) = error { status.message.clone() } else { error.to_string() }
}

/// Awaits a request, and fails if it takes longer than `DEADLINE`.
pub async fn with_timeout<T>(call: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    tokio::time::timeout(DEADLINE, call).await.unwrap_or_else(|elapsed| Err(kube::Error::Service(elapsed.into())))
}

fn name(meta: &ObjectMeta) -> &str {
    meta.name.as_deref().unwrap_or_default()
}

/// Gets an object. Returns `None` only if the API server says that this specific object does not exist.
pub async fn get<K: Object>(api: &Api<K>, name: &str) -> kube::Result<Option<K>> {
    not_found_as_none(with_timeout(api.get(name)).await)
}

/// Gets an object's metadata, with the same meaning of `None` as [`get`].
pub async fn get_metadata<K: Object>(api: &Api<K>, name: &str) -> kube::Result<Option<ObjectMeta>> {
    not_found_as_none(with_timeout(api.get_metadata(name)).await.map(|found| found.metadata))
}

fn not_found_as_none<T>(result: kube::Result<T>) -> kube::Result<Option<T>> {
    match result {
        Err(error) if is_not_found(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Creates an object, and succeeds only if it exists afterwards.
///
/// An object that already exists is not an error, because the caller's cache may be stale.
pub async fn create<K: Object>(api: &Api<K>, object: &K) -> kube::Result<()> {
    let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
    let mut conflicts = 0;
    loop {
        let rejection = match with_timeout(api.create(&params, object)).await {
            Err(kube::Error::Api(status)) => status,
            created => return created.map(drop),
        };
        if rejection.is_already_exists() {
            return Ok(());
        }
        // Quota admission returns a conflict when concurrent creates race to update its count (kubernetes#67761).
        if rejection.is_conflict() && conflicts < MAX_CONFLICTS {
            conflicts += 1;
            tokio::time::sleep(CONFLICT_DELAY * conflicts).await;
            continue;
        }
        // Admission runs before the check for an existing object. If the existing object has itself filled a quota, the
        // request is rejected as if the object were new.
        let exists = get_metadata(api, name(object.meta())).await.is_ok_and(|found| found.is_some());
        return if exists { Ok(()) } else { Err(kube::Error::Api(rejection)) };
    }
}

/// Deletes an object, and succeeds if it is already gone.
///
/// With `if_unchanged`, an object that has changed since `meta` was read is kept, which is not an error.
pub async fn delete<K: Object>(api: &Api<K>, meta: &ObjectMeta, if_unchanged: bool) -> kube::Result<()> {
    let resource_version = if if_unchanged { meta.resource_version.clone() } else { None };
    let params = DeleteParams::background().preconditions(Preconditions { uid: meta.uid.clone(), resource_version });
    match with_timeout(api.delete(name(meta), &params)).await {
        Err(error) if is_not_found(&error) => Ok(()),
        // A 409 comes either from a failed precondition or from admission. Only the latter is an error.
        Err(error) if status_code(&error) == Some(409) => {
            let is_same = |present: ObjectMeta| {
                present.uid == meta.uid && (!if_unchanged || present.resource_version == meta.resource_version)
            };
            let present = get_metadata(api, name(meta)).await?;
            if present.is_some_and(is_same) { Err(error) } else { Ok(()) }
        }
        deleted => deleted.map(drop),
    }
}

/// Returns whether a live object has no controller, as after a restore from a backup.
pub fn is_orphan(meta: &ObjectMeta) -> bool {
    meta.deletion_timestamp.is_none() && meta.owner_references.iter().flatten().all(|it| it.controller != Some(true))
}

/// Makes `owner` the controller of an orphan, unless `owner` is gone or being deleted.
pub async fn adopt<K: Object, O: Object>(client: &Client, orphan: &ObjectMeta, owner: &O) -> kube::Result<()> {
    // An owner that is being deleted may just have orphaned its dependents, and its cached copy would not show that.
    let present = get_metadata(&in_namespace_of::<O>(client, owner.meta()), name(owner.meta())).await?;
    if !present.is_some_and(|it| it.uid == owner.meta().uid && it.deletion_timestamp.is_none()) {
        return Ok(());
    }
    let mut owners = orphan.owner_references.clone().unwrap_or_default();
    owners.extend(owned_by(owner).unwrap_or_default());
    patch_metadata(&in_namespace_of::<K>(client, orphan), orphan, json!({"ownerReferences": owners})).await.map(drop)
}

/// Merges `changes` into an object's metadata, where null removes a label or an annotation.
pub async fn patch_metadata<K: Object>(api: &Api<K>, meta: &ObjectMeta, mut changes: Value) -> kube::Result<Presence> {
    changes["uid"] = json!(meta.uid);
    let patch = Patch::Merge(json!({"metadata": changes}));
    let result = with_timeout(api.patch_metadata(name(meta), &patch_params(), &patch)).await;
    presence_after(api, meta, result.map(drop)).await
}

/// Replaces an object's status, whatever its resource version.
///
/// Use this for objects whose controller notices a stale status and corrects it.
pub async fn replace_status<K: Object>(
    api: &Api<K>,
    meta: &ObjectMeta,
    status: &impl Serialize,
) -> kube::Result<Presence> {
    presence_after(api, meta, patch_status(api, meta, None, status).await.map(drop)).await
}

/// Replaces an object's status, with the resource `version` last seen as a precondition, and updates `version`. After a
/// conflict it retries once with the current version.
///
/// The precondition is needed because a former leader's request can reach the API server minutes late, and must then
/// change nothing.
pub async fn replace_status_at_version<K: Object>(
    api: &Api<K>,
    meta: &ObjectMeta,
    version: &mut Option<String>,
    status: &impl Serialize,
) -> kube::Result<Presence> {
    let mut result = patch_status(api, meta, version.as_deref(), status).await;
    if result.as_ref().is_err_and(|error| status_code(error) == Some(409)) {
        let Some(edited) = get_metadata(api, name(meta)).await? else { return Ok(Presence::Gone) };
        result = patch_status(api, meta, edited.resource_version.as_deref(), status).await;
    }
    match result {
        Ok(written) => {
            *version = written.resource_version;
            Ok(Presence::Exists)
        }
        Err(error) => presence_after(api, meta, Err(error)).await,
    }
}

/// Replaces the status with a JSON patch that requires the same UID and, if given, the same resource `version`. Returns
/// the object's new metadata.
async fn patch_status<K: Object>(
    api: &Api<K>,
    meta: &ObjectMeta,
    version: Option<&str>,
    status: &impl Serialize,
) -> kube::Result<ObjectMeta> {
    let same_object = json!({"op": "test", "path": "/metadata/uid", "value": meta.uid});
    let unchanged = version.map(|it| json!({"op": "add", "path": "/metadata/resourceVersion", "value": it}));
    let change = json!({"op": "add", "path": "/status", "value": status});
    let operations = [Some(same_object), unchanged, Some(change)].into_iter().flatten().collect();
    let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
    let request = kube::core::Request::new(api.resource_url());
    let request =
        request.patch_subresource("status", name(meta), &patch_params(), &patch).map_err(kube::Error::BuildRequest)?;
    // Only the metadata of the response is parsed, since the spec may be too malformed to parse as a `K`.
    let written: PartialObjectMeta<K> = with_timeout(api.clone().into_client().request(request)).await?;
    Ok(written.metadata)
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

/// Turns the result of a patch into whether the object still exists.
///
/// The API server rejects a wrong UID in the same way as an invalid value, so this reads the object to tell the two
/// apart.
async fn presence_after<K: Object>(
    api: &Api<K>,
    meta: &ObjectMeta,
    result: kube::Result<()>,
) -> kube::Result<Presence> {
    match result {
        Ok(()) => Ok(Presence::Exists),
        Err(error) if is_not_found(&error) => Ok(Presence::Gone),
        Err(error) if matches!(status_code(&error), Some(409 | 422)) => match get_metadata(api, name(meta)).await? {
            Some(present) if present.uid == meta.uid => Err(error),
            _ => Ok(Presence::Gone),
        },
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_404_that_names_an_object_says_that_it_is_gone() {
        let error = |details| {
            let status = json!({"code": 404, "reason": "NotFound", "details": details});
            kube::Error::Api(serde_json::from_value(status).unwrap())
        };
        assert!(is_not_found(&error(json!({"name": "run", "kind": "workflows"}))));
        for bare in [error(json!({})), error(Value::Null)] {
            assert!(!is_not_found(&bare) && is_not_served(&bare));
        }
    }
}
