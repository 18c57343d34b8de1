//! Writes to the API server. Each names its object's UID, so that none can reach a successor of the same name.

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

pub const MANAGER: &str = "limpet-operator";
/// The client has no limit of its own, and retries for minutes.
const DEADLINE: Duration = Duration::from_secs(15);
pub const MAX_CONFLICTS: u32 = 4;
const CONFLICT_DELAY: Duration = Duration::from_millis(50);

pub trait Object:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

impl<K> Object for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

/// The API of a kind, in the namespace of another object.
pub fn beside<K: Object>(client: &Client, other: &ObjectMeta) -> Api<K> {
    Api::namespaced(client.clone(), other.namespace.as_deref().unwrap_or_default())
}

/// Without `blockOwnerDeletion`, so that deleting the owner never waits.
pub fn owned_by<K: Object>(owner: &K) -> Option<Vec<OwnerReference>> {
    owner.controller_owner_ref(&()).map(|owner| vec![OwnerReference { block_owner_deletion: None, ..owner }])
}

/// Whether the API server says that a certain object does not exist. A bare 404 proves nothing: it also comes from a
/// proxy, and for a kind that is not served at the moment.
pub fn is_not_found(error: &kube::Error) -> bool {
    let kube::Error::Api(status) = error else { return false };
    status.is_not_found() && status.details.as_ref().is_some_and(|details| !details.name.is_empty())
}

/// Whether the server does not know the kind, or this version of it.
pub fn is_not_served(error: &kube::Error) -> bool {
    code(error) == Some(404) && !is_not_found(error)
}

pub fn code(error: &kube::Error) -> Option<u16> {
    if let kube::Error::Api(status) = error { Some(status.code) } else { None }
}

/// The server's own words, without the client's wrapping.
pub fn describe(error: &kube::Error) -> String {
    if let kube::Error::Api(status) = error { status.message.clone() } else { error.to_string() }
}

pub async fn in_time<T>(call: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    tokio::time::timeout(DEADLINE, call).await.unwrap_or_else(|elapsed| Err(kube::Error::Service(elapsed.into())))
}

fn name(meta: &ObjectMeta) -> &str {
    meta.name.as_deref().unwrap_or_default()
}

/// Absent only if the API server says so of this very object.
pub async fn get<K: Object>(api: &Api<K>, name: &str) -> kube::Result<Option<K>> {
    unless_not_found(in_time(api.get(name)).await)
}

pub async fn get_metadata<K: Object>(api: &Api<K>, name: &str) -> kube::Result<Option<ObjectMeta>> {
    unless_not_found(in_time(api.get_metadata(name)).await.map(|found| found.metadata))
}

fn unless_not_found<T>(result: kube::Result<T>) -> kube::Result<Option<T>> {
    match result {
        Err(error) if is_not_found(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// Succeeds only if the object exists afterwards. A cache lags, so one that existed already is no error.
pub async fn create<K: Object>(api: &Api<K>, object: &K) -> kube::Result<()> {
    let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
    let mut conflicts = 0;
    loop {
        let refusal = match in_time(api.create(&params, object)).await {
            Err(kube::Error::Api(status)) => status,
            created => return created.map(drop),
        };
        if refusal.is_already_exists() {
            return Ok(());
        }
        // Quota admission answers so when creates race for its count (kubernetes#67761).
        if refusal.is_conflict() && conflicts < MAX_CONFLICTS {
            conflicts += 1;
            tokio::time::sleep(CONFLICT_DELAY * conflicts).await;
            continue;
        }
        // Admission comes first, so a quota that the object itself has filled refuses it as if it were new.
        let exists = get_metadata(api, name(object.meta())).await.is_ok_and(|found| found.is_some());
        return if exists { Ok(()) } else { Err(kube::Error::Api(refusal)) };
    }
}

/// With `if_unchanged`, an object that has changed since it was read stays.
pub async fn delete<K: Object>(api: &Api<K>, meta: &ObjectMeta, if_unchanged: bool) -> kube::Result<()> {
    let resource_version = meta.resource_version.clone().filter(|_| if_unchanged);
    let params = DeleteParams::background().preconditions(Preconditions { uid: meta.uid.clone(), resource_version });
    match in_time(api.delete(name(meta), &params)).await {
        Err(error) if is_not_found(&error) => Ok(()),
        // Either a precondition has failed, or admission has answered so.
        Err(error) if code(&error) == Some(409) => {
            let is_same = |present: ObjectMeta| {
                present.uid == meta.uid && (!if_unchanged || present.resource_version == meta.resource_version)
            };
            if get_metadata(api, name(meta)).await?.is_some_and(is_same) { Err(error) } else { Ok(()) }
        }
        deleted => deleted.map(drop),
    }
}

/// Whether no controller owns the object, as after a restore from a backup.
pub fn is_orphan(meta: &ObjectMeta) -> bool {
    meta.deletion_timestamp.is_none() && meta.owner_references.iter().flatten().all(|it| it.controller != Some(true))
}

/// Makes `owner` the controller of an orphan.
pub async fn adopt<K: Object, O: Object>(client: &Client, orphan: &ObjectMeta, owner: &O) -> kube::Result<()> {
    // An owner that is being deleted may just have let its objects go, and its cached copy would not show that.
    let present = get_metadata(&beside::<O>(client, owner.meta()), name(owner.meta())).await?;
    if !present.is_some_and(|it| it.uid == owner.meta().uid && it.deletion_timestamp.is_none()) {
        return Ok(());
    }
    let owners: Vec<_> = orphan.owner_references.clone().into_iter().chain(owned_by(owner)).flatten().collect();
    patch_metadata(&beside::<K>(client, orphan), orphan, json!({"ownerReferences": owners})).await.map(drop)
}

/// Merges labels and annotations, where null removes one. Returns whether the object still exists.
pub async fn patch_metadata<K: Object>(api: &Api<K>, meta: &ObjectMeta, mut changes: Value) -> kube::Result<bool> {
    changes["uid"] = json!(meta.uid);
    let patch = Patch::Merge(json!({"metadata": changes}));
    let result = in_time(api.patch_metadata(name(meta), &manager(), &patch)).await;
    unless_gone(api, meta, result.map(drop)).await
}

/// Returns whether the object still exists. For objects whose controller sees, and mends, a status that is out of date.
pub async fn replace_status<K: Object>(api: &Api<K>, meta: &ObjectMeta, status: &impl Serialize) -> kube::Result<bool> {
    unless_gone(api, meta, patch_status(api, meta, None, status).await.map(drop)).await
}

/// The same, but only over the `version` last seen, which it keeps current. A deposed leader's request can reach the
/// server minutes late, and must then change nothing.
pub async fn advance_status<K: Object>(
    api: &Api<K>,
    meta: &ObjectMeta,
    version: &mut Option<String>,
    status: &impl Serialize,
) -> kube::Result<bool> {
    let mut result = patch_status(api, meta, version.as_deref(), status).await;
    if result.as_ref().is_err_and(|error| code(error) == Some(409)) {
        let Some(edited) = get_metadata(api, name(meta)).await? else { return Ok(false) };
        result = patch_status(api, meta, edited.resource_version.as_deref(), status).await;
    }
    unless_gone(api, meta, result.map(|written| *version = written.resource_version)).await
}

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
        request.patch_subresource("status", name(meta), &manager(), &patch).map_err(kube::Error::BuildRequest)?;
    // The answer is not read as a `K`, since its spec may be one that cannot be.
    let written: PartialObjectMeta<K> = in_time(api.clone().into_client().request(request)).await?;
    Ok(written.metadata)
}

fn manager() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

/// A wrong UID is refused in the same way as a wrong value.
async fn unless_gone<K: Object>(api: &Api<K>, meta: &ObjectMeta, result: kube::Result<()>) -> kube::Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(error) if is_not_found(&error) => Ok(false),
        Err(error) if matches!(code(&error), Some(409 | 422)) => match get_metadata(api, name(meta)).await? {
            Some(present) if present.uid == meta.uid => Err(error),
            _ => Ok(false),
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
