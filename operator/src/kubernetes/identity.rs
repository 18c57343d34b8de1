//! Authenticates NATS clients by their Kubernetes service account tokens.
//!
//! NATS forwards each client's token in an auth callout. The leader checks the token with a TokenReview, and grants the
//! client the permissions of one worker or of an event publisher in one namespace.

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
    core::v1::Pod,
};
use kube::{
    Api, ResourceExt,
    api::PostParams,
    runtime::reflector::{ObjectRef, Store},
};
use limpet_crds::{Worker, labels};
use limpet_runtime::Nats;

use super::{api, pods::pod_name, shared::Shared};
use crate::security::{self, Grant};

/// The audience of the token that is projected into a worker's pod.
pub const WORKER_AUDIENCE: &str = "limpet.dev/worker";
const PUBLISHER_AUDIENCE: &str = "limpet.dev/events";
/// Heartbeat timeouts are suspended each time a token check has taken this much longer, so that a worker is not
/// declared lost while its agent waits for a slow API server.
const SLOW_CHECK: Duration = Duration::from_secs(2);

/// The service account that a valid token belongs to.
struct ServiceAccount {
    namespace: String,
    /// What the token was issued for.
    audience: String,
    user: UserInfo,
}

/// Answers the auth callouts of NATS, for as long as the subscription lasts.
pub async fn answer_callouts(shared: Arc<Shared>, nats: Nats) {
    let issuer = &shared.replica.credentials.issuer;
    security::answer_callouts(&nats, issuer, |token| authenticate_or_excuse(&shared, token)).await;
}

/// Authenticates a token. If the API server is slow or fails, workers are not blamed for their missing heartbeats.
async fn authenticate_or_excuse(shared: &Shared, token: String) -> Option<Grant> {
    let mut check = std::pin::pin!(authenticate(shared, &token));
    let verdict = loop {
        match tokio::time::timeout(SLOW_CHECK, &mut check).await {
            Ok(verdict) => break verdict,
            Err(_) => shared.runtime.reset_heartbeat_timeouts(),
        }
    };
    match verdict {
        Ok(grant) => grant,
        Err(error) => {
            tracing::warn!("cannot verify a token, so an agent may be unable to connect: {}", api::describe(&error));
            shared.runtime.reset_heartbeat_timeouts();
            None
        }
    }
}

/// Returns the permissions that a token grants, or `None` if the token is rejected.
async fn authenticate(shared: &Shared, token: &str) -> kube::Result<Option<Grant>> {
    if token.is_empty() {
        return Ok(None);
    }
    let audiences = Some(vec![WORKER_AUDIENCE.into(), PUBLISHER_AUDIENCE.into()]);
    let review = TokenReview { spec: TokenReviewSpec { token: token.into(), audiences }, ..Default::default() };
    let reviews = Api::<TokenReview>::all(shared.replica.client.clone());
    let status = api::with_timeout(reviews.create(&PostParams::default(), &review)).await?.status.unwrap_or_default();
    let Some(ServiceAccount { namespace, audience, user }) = service_account(status) else { return Ok(None) };
    if !shared.replica.options.scope.contains(&namespace) {
        return Ok(None);
    }
    match audience.as_str() {
        WORKER_AUDIENCE => Ok(worker_grant(&shared.cache.pods, &shared.cache.workers, &namespace, &user)),
        PUBLISHER_AUDIENCE => {
            let is_allowed = may_emit(shared, &namespace, &user).await?;
            if is_allowed { Ok(Some(Grant::Publisher(namespace))) } else { Ok(None) }
        }
        _ => Ok(None),
    }
}

/// Reads the result of a TokenReview. Returns `None` unless the token is a valid one of a service account.
fn service_account(review: TokenReviewStatus) -> Option<ServiceAccount> {
    if review.authenticated != Some(true) {
        return None;
    }
    let user = review.user?;
    let (namespace, _) = user.username.as_ref()?.strip_prefix("system:serviceaccount:")?.split_once(':')?;
    let audience = review.audiences?.into_iter().next()?;
    Some(ServiceAccount { namespace: namespace.into(), audience, user })
}

/// Returns a worker's grant, if the token is bound to the exact pod that the operator created for that Worker.
fn worker_grant(pods: &Store<Pod>, workers: &Store<Worker>, namespace: &str, user: &UserInfo) -> Option<Grant> {
    let extra = |key: &str| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{key}"))?.first();
    let pod = pods.get(&ObjectRef::new(extra("pod-name")?).within(namespace))?;
    let worker = workers.get(&ObjectRef::new(pod.labels().get(labels::WORKER)?).within(namespace))?;
    let uid = worker.uid()?;
    let is_its_pod = pod.metadata.uid.as_ref() == Some(extra("pod-uid")?)
        && pod.name_any() == pod_name(&worker)
        && pod.owner_references().iter().any(|owner| owner.uid == uid);
    is_its_pod.then_some(Grant::Worker(uid.parse().ok()?))
}

/// Returns whether the user is authorized to create Emissions in the namespace.
async fn may_emit(shared: &Shared, namespace: &str, user: &UserInfo) -> kube::Result<bool> {
    let attributes = ResourceAttributes {
        group: Some("limpet.dev".into()),
        resource: Some("emissions".into()),
        verb: Some("create".into()),
        namespace: Some(namespace.into()),
        ..Default::default()
    };
    let spec = SubjectAccessReviewSpec {
        user: user.username.clone(),
        groups: user.groups.clone(),
        resource_attributes: Some(attributes),
        ..Default::default()
    };
    let reviews = Api::<SubjectAccessReview>::all(shared.replica.client.clone());
    let review =
        api::with_timeout(reviews.create(&PostParams::default(), &SubjectAccessReview { spec, ..Default::default() }))
            .await?;
    Ok(review.status.is_some_and(|status| status.allowed))
}

#[cfg(test)]
mod tests {
    use kube::runtime::{reflector, watcher::Event};
    use serde_json::{from_value, json};

    use super::*;

    /// Returns the grant for a token that is bound to the pod `name` with the UID `token_uid`. The cache has the Worker
    /// `gpu-0` with the UID `12345678`, and that pod with the UID `pod`, the Worker's label and the owner `owner`.
    fn grant(name: &str, token_uid: &str, owner: &str) -> Option<Grant> {
        let (workers, mut writer) = reflector::store();
        let spec = json!({"pool": "gpu", "revision": "1", "poolSpec": {"template": {}}});
        let worker = json!({"metadata": {"namespace": "team", "name": "gpu-0", "uid": "12345678"}, "spec": spec});
        writer.apply_watcher_event(&Event::Apply(from_value::<Worker>(worker).unwrap()));

        let (pods, mut writer) = reflector::store();
        let metadata = json!({
            "namespace": "team", "name": name, "uid": "pod", "labels": {labels::WORKER: "gpu-0"},
            "ownerReferences": [{"apiVersion": "limpet.dev/v1alpha1", "kind": "Worker", "name": "gpu-0", "uid": owner}],
        });
        writer.apply_watcher_event(&Event::Apply(from_value::<Pod>(json!({"metadata": metadata})).unwrap()));

        let extra = json!({
            "authentication.kubernetes.io/pod-name": [name],
            "authentication.kubernetes.io/pod-uid": [token_uid],
        });
        worker_grant(&pods, &workers, "team", &from_value(json!({"extra": extra})).unwrap())
    }

    #[test]
    fn only_the_current_pod_of_a_worker_logs_in_as_that_worker() {
        assert_eq!(grant("gpu-0-12345", "pod", "12345678"), Some(Grant::Worker("12345678".parse().unwrap())));
        assert_eq!(grant("gpu-0-12345", "an-earlier-pod", "12345678"), None);
        assert_eq!(grant("gpu-0-12345", "pod", "another-owner"), None);
        assert_eq!(grant("a-copy-with-the-same-label-and-owner", "pod", "12345678"), None);
    }

    #[test]
    fn only_a_valid_token_of_a_service_account_has_a_namespace() {
        let namespace = |authenticated: bool, username: &str| {
            let review = json!({"authenticated": authenticated, "user": {"username": username}, "audiences": ["a"]});
            service_account(from_value(review).unwrap()).map(|account| account.namespace)
        };
        assert_eq!(namespace(true, "system:serviceaccount:team:default"), Some("team".into()));
        assert_eq!(namespace(false, "system:serviceaccount:team:default"), None);
        assert_eq!(namespace(true, "team:admin"), None);
    }
}
