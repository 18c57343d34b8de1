//! Authenticates NATS clients by their Kubernetes service account tokens.
//!
//! NATS forwards each client's token in an auth callout. The leader checks the token with a TokenReview, and grants the
//! client the permissions of one worker or of an event publisher in one namespace.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, UserInfo},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, ResourceExt, api::PostParams, runtime::reflector::ObjectRef};
use limpet_crds::labels;

use super::{api, leader::Shared, workers::pod_name};
use crate::{
    runtime::Nats,
    security::{Callout, Grant},
};

/// The audience of the token that is projected into a worker's pod.
pub const WORKER_AUDIENCE: &str = "limpet.dev/worker";
const PUBLISHER_AUDIENCE: &str = "limpet.dev/events";
const CALLOUT_SUBJECT: &str = "$SYS.REQ.USER.AUTH";
/// Heartbeat timeouts are suspended each time a token check has taken this much longer, so that a worker is not
/// declared lost while its agent waits for a slow API server.
const SLOW_CHECK: Duration = Duration::from_secs(2);

/// Answers the auth callouts of NATS, for as long as the subscription lasts.
pub async fn answer_callouts(shared: Arc<Shared>, nats: Nats) {
    let Ok(requests) = nats.client.subscribe(CALLOUT_SUBJECT).await else { return };
    let answer = async |request: async_nats::Message| {
        let (Some(callout), Some(reply)) = (Callout::read(&request.payload), request.reply) else { return };
        let mut check = std::pin::pin!(authenticate(&shared, &callout.token));
        let verdict = loop {
            match tokio::time::timeout(SLOW_CHECK, &mut check).await {
                Ok(verdict) => break verdict,
                Err(_) => shared.runtime.excuse_silence(),
            }
        };
        let grant = match verdict {
            Ok(grant) => grant,
            Err(error) => {
                tracing::warn!(
                    "cannot verify a token, so an agent may be unable to connect: {}",
                    api::describe(&error)
                );
                shared.runtime.excuse_silence();
                None
            }
        };
        match callout.answer(grant, &shared.replica.credentials.issuer) {
            Ok(answer) => nats.tell(reply, answer.into()).await,
            Err(error) => tracing::error!("cannot sign the response to a NATS auth callout: {error:#}"),
        }
    };
    requests.for_each_concurrent(64, answer).await;
}

/// Returns the permissions that a token grants, or `None` if the token is rejected.
async fn authenticate(shared: &Shared, token: &str) -> kube::Result<Option<Grant>> {
    if token.is_empty() {
        return Ok(None);
    }
    let audiences = Some(vec![WORKER_AUDIENCE.into(), PUBLISHER_AUDIENCE.into()]);
    let review = TokenReview { spec: TokenReviewSpec { token: token.into(), audiences }, ..Default::default() };
    let reviews = Api::<TokenReview>::all(shared.replica.client.clone());
    let status = api::in_time(reviews.create(&PostParams::default(), &review)).await?.status.unwrap_or_default();
    if status.authenticated != Some(true) {
        return Ok(None);
    }
    let Some(user) = status.user else { return Ok(None) };
    let account =
        user.username.as_deref().and_then(|name| name.strip_prefix("system:serviceaccount:")?.split_once(':'));
    let Some((namespace, _)) = account.filter(|(namespace, _)| shared.replica.options.scope.contains(namespace)) else {
        return Ok(None);
    };
    match status.audiences.unwrap_or_default().first().map(String::as_str) {
        Some(WORKER_AUDIENCE) => Ok(worker_grant(shared, namespace, &user)),
        Some(PUBLISHER_AUDIENCE) => {
            let is_allowed = may_emit(shared, namespace, &user).await?;
            if is_allowed { Ok(Some(Grant::Publisher(namespace.into()))) } else { Ok(None) }
        }
        _ => Ok(None),
    }
}

/// Returns a worker's grant, if the token is bound to the exact pod that the operator created for that Worker.
fn worker_grant(shared: &Shared, namespace: &str, user: &UserInfo) -> Option<Grant> {
    let extra = |key: &str| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{key}"))?.first();
    let pod = shared.cache.pods.get(&ObjectRef::new(extra("pod-name")?).within(namespace))?;
    let worker = shared.cache.workers.get(&ObjectRef::new(pod.labels().get(labels::WORKER)?).within(namespace))?;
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
        api::in_time(reviews.create(&PostParams::default(), &SubjectAccessReview { spec, ..Default::default() }))
            .await?;
    Ok(review.status.is_some_and(|status| status.allowed))
}
