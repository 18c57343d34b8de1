//! Sends the requests of `--local` commands to each `run --local` of this user.

use std::{fs, os::unix::fs::MetadataExt, time::Duration};

use anyhow::{Context, bail, ensure};
use http::StatusCode;
use limpet_api::{
    CONTROLS_PATH, ControlRequest, EVENTS_PATH, EventRequest,
    client::{self, ClientError},
};
use limpet_crds::WorkflowSpec;
use serde::Serialize;
use serde_json::Value;
use tokio::{net::UnixStream, time::timeout};

use super::server::{DIRECTORY_PREFIX, SOCKET};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const NO_RESPONSE: &str = "a `kubectl limpet run --local` is not responding";

/// Applies the `cancel`, `paused`, `approvals` and `signals` of `change` to the unfinished run with this name.
pub async fn control(run: &str, change: WorkflowSpec) -> anyhow::Result<()> {
    let accepted = post_to_all(CONTROLS_PATH, &ControlRequest { run: run.into(), spec: change }).await?;
    ensure!(accepted > 0, "no `kubectl limpet run --local` has an unfinished run named {run}");
    Ok(())
}

/// Sends an event.
pub async fn emit(name: &str, data: Value) -> anyhow::Result<()> {
    let accepted = post_to_all(EVENTS_PATH, &EventRequest { name: name.into(), data }).await?;
    ensure!(accepted > 0, "no `kubectl limpet run --local` is running");
    Ok(())
}

/// Posts a request to every socket, and returns how many accepted it. "Not found" is not an error.
async fn post_to_all(path: &str, body: &impl Serialize) -> anyhow::Result<usize> {
    let mut accepted = 0;
    for entry in fs::read_dir(std::env::temp_dir())?.flatten() {
        let is_own = entry.metadata().is_ok_and(|metadata| metadata.uid() == nix::unistd::geteuid().as_raw());
        if !is_own || !entry.file_name().to_string_lossy().starts_with(DIRECTORY_PREFIX) {
            continue;
        }
        // A run that was killed leaves a socket on which nothing listens.
        let Ok(socket) = UnixStream::connect(entry.path().join(SOCKET)).await else { continue };
        match timeout(REQUEST_TIMEOUT, client::post(socket, path, body)).await.context(NO_RESPONSE)? {
            Ok(()) => accepted += 1,
            Err(ClientError::Rejected(error)) if error.status == StatusCode::NOT_FOUND => {}
            Err(ClientError::Rejected(error)) => bail!(error),
            Err(error) => return Err(error).context(NO_RESPONSE),
        }
    }
    Ok(accepted)
}
