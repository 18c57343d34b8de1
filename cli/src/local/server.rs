//! Serves the HTTP API of a `run --local` on a Unix socket.
//!
//! The socket is in a directory that only its owner can enter, so every caller is trusted.

use std::{convert::Infallible, path::Path, sync::Arc};

use anyhow::{Context, bail};
use limpet_api::{ApiError, Backend, Webhook, WebhookError};
use limpet_crds::WorkflowSpec;
use limpet_protocol::RunId;
use limpet_runtime::{LoopHealth, Storage};
use tokio::{
    net::UnixListener,
    sync::{mpsc, oneshot},
};

/// How the name of a local run's temporary directory starts.
pub const DIRECTORY_PREFIX: &str = "limpet-";
/// The name of the socket in that directory.
pub const SOCKET: &str = "control.sock";

/// A request to change an unfinished run.
pub struct Control {
    /// The name of the Workflow.
    pub run: String,
    pub change: WorkflowSpec,
    pub reply: oneshot::Sender<Result<(), ApiError>>,
}

/// The API's backend in the local mode.
pub struct LocalBackend {
    pub namespace: String,
    pub storage: Storage,
    pub loop_health: Arc<LoopHealth>,
    pub controls: mpsc::UnboundedSender<Control>,
}

impl LocalBackend {
    /// Serves the API on a new socket in `directory`. Returns only with an error.
    pub async fn serve(self, directory: &Path) -> anyhow::Result<Infallible> {
        let path = directory.join(SOCKET);
        let listener = UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
        axum::serve(listener, limpet_api::router(Arc::new(self))).await?;
        bail!("the HTTP server has ended")
    }
}

impl Backend for LocalBackend {
    fn storage(&self) -> Option<&Storage> {
        Some(&self.storage)
    }

    fn loop_health(&self) -> &LoopHealth {
        &self.loop_health
    }

    fn may_read(&self, _run: &RunId, _token: &[u8]) -> bool {
        true
    }

    /// A webhook's key is in a Secret, which the local mode does not have.
    async fn webhook(&self, _namespace: &str, _trigger: &str) -> Result<Webhook, WebhookError> {
        Err(WebhookError::NotFound)
    }

    fn writable_namespace(&self) -> Option<&str> {
        Some(&self.namespace)
    }

    async fn control(&self, run: String, change: WorkflowSpec) -> Result<(), ApiError> {
        let (reply, result) = oneshot::channel();
        // If the receiver is gone, so is `reply`, which the next line reports.
        let _ = self.controls.send(Control { run, change, reply });
        result.await.unwrap_or_else(|_| Err(ApiError::not_found("all runs have finished")))
    }
}
