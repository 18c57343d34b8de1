//! The operator's HTTP servers. Every replica runs them, whether it is the leader or a standby.
//!
//! The routes of the API are in `limpet-api`. This module is their [`Backend`] on Kubernetes.

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use anyhow::Context;
use kube::Api;
use limpet_api::{ApiError, Backend, StoreService, Webhook, WebhookError};
use limpet_crds::{
    Trigger, Workflow,
    labels::{self, is_object_name},
};
use limpet_protocol::RunId;
use limpet_runtime::{LoopHealth, Storage};
use tokio::net::TcpListener;

use super::{
    api, monitoring,
    replica::Replica,
    webhook_key::{self, KeyError},
};

/// Serves the API on its two ports, and the probes and metrics on a third. Returns only with an error.
pub async fn serve(replica: Arc<Replica>) -> anyhow::Result<Infallible> {
    let options = &replica.options;
    let api = limpet_api::router(Arc::clone(&replica));
    let alternate = axum::serve(listen(options.alternate_api_address).await?, api.clone());
    let primary = axum::serve(listen(options.api_address).await?, api);
    let monitoring = axum::serve(listen(options.metrics_address).await?, monitoring::routes(Arc::clone(&replica)));
    tokio::try_join!(primary.into_future(), alternate.into_future(), monitoring.into_future())?;
    anyhow::bail!("the HTTP server has ended")
}

/// Binds to `address`. If that is a wildcard address and cannot be bound, falls back to the IPv4 wildcard.
pub async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = match TcpListener::bind(address).await {
        // The node has no IPv6.
        Err(_) if address.ip().is_unspecified() => TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await,
        bound => bound,
    };
    listener.with_context(|| format!("cannot listen on {address}"))
}

impl Backend for Replica {
    fn storage(&self) -> Option<&Storage> {
        self.storage.get()
    }

    fn loop_health(&self) -> &LoopHealth {
        &self.loop_health
    }

    fn may_read(&self, run: &RunId, token: &[u8]) -> bool {
        self.credentials.read_key.verify(run, token)
    }

    async fn webhook(&self, namespace: &str, name: &str) -> Result<Webhook, WebhookError> {
        if !(is_object_name(namespace) && is_object_name(name) && self.options.scope.contains(namespace)) {
            return Err(WebhookError::NotFound);
        }
        let triggers = Api::<Trigger>::namespaced(self.client.clone(), namespace);
        let found = api::get(&triggers, name).await.map_err(|_| WebhookError::Unavailable)?;
        let trigger = found.ok_or(WebhookError::NotFound)?;
        let event = trigger.spec.event.as_ref().ok_or(WebhookError::NotFound)?;
        let secret = webhook_key::secret_of(&trigger).ok_or(WebhookError::NotFound)?;
        match webhook_key::read(&self.client, &trigger, secret).await {
            Ok(key) => Ok(Webhook { event: event.name.clone(), key }),
            Err(KeyError::Unavailable(_)) => Err(WebhookError::Unavailable),
            Err(_) => Err(WebhookError::SecretUnreadable),
        }
    }

    fn store(&self) -> Option<StoreService> {
        let service = format!("{}/{}", self.options.namespace, self.options.store_service.as_ref()?);
        Some(StoreService { service, link: self.store_link()? })
    }

    async fn has_upload_ticket(&self, namespace: &str, name: &str) -> Result<bool, ApiError> {
        if !(is_object_name(namespace) && self.options.scope.contains(namespace)) {
            return Ok(false);
        }
        let workflows = Api::<Workflow>::namespaced(self.client.clone(), namespace);
        let found = api::get_metadata(&workflows, name)
            .await
            .map_err(|_| ApiError::unavailable("the API server is not responding"))?;
        Ok(found
            .and_then(|ticket| ticket.labels)
            .is_some_and(|of_ticket| of_ticket.contains_key(labels::UPLOAD_TICKET)))
    }

    /// Anyone in the cluster can reach these ports, so writes go through the API server and its RBAC instead.
    fn writable_namespace(&self) -> Option<&str> {
        None
    }
}
