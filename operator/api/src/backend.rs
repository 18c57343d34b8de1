//! What the API needs from the program that serves it.

use limpet_crds::WorkflowSpec;
use limpet_protocol::RunId;
use limpet_runtime::{LoopHealth, Storage};
use limpet_store::StoreLink;

use crate::error::ApiError;

/// The part of the API that differs between Kubernetes and the local mode.
pub trait Backend: Send + Sync + 'static {
    /// Returns the storage in NATS, once it has been opened.
    fn storage(&self) -> Option<&Storage>;

    /// Returns the health of this process's event loop.
    fn loop_health(&self) -> &LoopHealth;

    /// Returns whether a caller who presents `token` may read a run.
    fn may_read(&self, run: &RunId, token: &[u8]) -> bool;

    /// Looks up the webhook of a Trigger.
    fn webhook(&self, namespace: &str, trigger: &str) -> impl Future<Output = Result<Webhook, WebhookError>> + Send;

    /// Returns the artifact store, if callers can reach it through a Service.
    fn store(&self) -> Option<StoreService> {
        None
    }

    /// Returns whether a namespace has an upload ticket with this name.
    fn has_upload_ticket(&self, _namespace: &str, _name: &str) -> impl Future<Output = Result<bool, ApiError>> + Send {
        async { Ok(false) }
    }

    /// Returns the namespace for callers' events, if callers may send events and control runs.
    ///
    /// The API does not know who its callers are, so a backend must return `None` unless it trusts them all.
    fn writable_namespace(&self) -> Option<&str>;

    /// Applies the `cancel`, `paused`, `approvals` and `signals` of `change` to the unfinished run with this name.
    ///
    /// This is called only if there is a [`Self::writable_namespace`].
    fn control(&self, _run: String, _change: WorkflowSpec) -> impl Future<Output = Result<(), ApiError>> + Send {
        async { Err(ApiError::read_only()) }
    }
}

/// The artifact store of a cluster.
pub struct StoreService {
    /// Its Service, as NAMESPACE/NAME.
    pub service: String,
    pub link: StoreLink,
}

/// The settings of a Trigger's webhook.
pub struct Webhook {
    /// The name of the event that a call sends.
    pub event: String,
    /// The secret with which callers sign.
    pub key: Vec<u8>,
}

/// Why a webhook cannot be used.
#[derive(Debug, PartialEq, Eq)]
pub enum WebhookError {
    /// There is no such Trigger, or it has no webhook.
    NotFound,
    SecretUnreadable,
    /// The lookup got no answer, so the webhook may well exist.
    Unavailable,
}

/// Returns the backend's storage, or an error while NATS is not connected.
pub fn connected_storage(backend: &impl Backend) -> Result<&Storage, ApiError> {
    let storage = backend.storage().filter(|storage| storage.nats.is_connected());
    storage.ok_or_else(|| ApiError::unavailable("the operator cannot reach NATS"))
}
