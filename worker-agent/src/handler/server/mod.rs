//! Supports a handler that is an HTTP server in the same pod: its readiness and health checks, and `http` steps.

mod events;
mod step;

use std::time::Duration;

use anyhow::Context;
use http::Request;
use tokio::time::{sleep, timeout};

pub use self::step::run_http_step;
use super::RESPONSE_TIMEOUT;
use crate::connection::{Connection, TerminationReason, http_client::Client};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many checks in a row must fail for a restart. One failure can be transient, and a restart loses the model.
const FAILURE_THRESHOLD: u32 = 3;
const RECHECK_DELAY: Duration = Duration::from_millis(500);

/// Probes the server until a probe succeeds.
pub async fn wait_until_ready(client: &Client) {
    loop {
        let is_ready = probe(client).await.is_ok();
        if is_ready {
            return;
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Checks the server's health. Succeeds once a probe passes, and fails once three in a row fail with no request open.
///
/// A failure during a request does not count: a server that takes one request at a time cannot respond to a probe then,
/// and steps have timeouts of their own.
pub async fn check_health(client: &Client, connection: &Connection) -> Result<(), TerminationReason> {
    let mut failures = 0;
    loop {
        let mut running = connection.watch_running();
        let was_idle = *running.borrow_and_update() == 0;
        let Err(error) = probe(client).await else { return Ok(()) };
        let has_stayed_idle = was_idle && !running.has_changed().unwrap_or(false);
        failures = if has_stayed_idle { failures + 1 } else { 0 };
        if failures == FAILURE_THRESHOLD {
            return Err(TerminationReason::faulty("HealthCheckFailed", format!("failed its health check: {error:#}")));
        }
        sleep(RECHECK_DELAY).await;
    }
}

/// Requests the server's `ready` path, or only opens a connection if it has none.
async fn probe(client: &Client) -> anyhow::Result<()> {
    let Some(path) = &client.ready_path else {
        timeout(RESPONSE_TIMEOUT, client.connect()).await.context("timed out")??;
        return Ok(());
    };
    let status = async {
        let mut response = client.send(Request::get(path), Vec::new()).await?;
        response.read_to_end().await?;
        anyhow::Ok(response.head.status)
    };
    let status = timeout(RESPONSE_TIMEOUT, status).await.context("timed out")??;
    anyhow::ensure!(status.is_success(), "{path} returned {status}");
    Ok(())
}
