//! A handler that is an HTTP server in the same pod: whether it is ready, and the `http` steps that call it.

mod client;
mod events;
mod step;

use std::time::Duration;

use anyhow::Context;
use http::Request;
use tokio::time::{sleep, timeout};

pub use self::{
    client::{Client, secret_variables},
    step::call,
};
use super::{Departure, PATIENCE, connection::Connection};

const POLL: Duration = Duration::from_millis(100);
/// One failure can be a hiccup, and a restart costs the model.
const FAILED_CHECKS: u32 = 3;
const RECHECK_DELAY: Duration = Duration::from_millis(500);

pub async fn wait_until_ready(client: &Client) {
    while probe(client).await.is_err() {
        sleep(POLL).await;
    }
}

/// Returns once a check has passed, or three in a row have failed with no request open.
///
/// A server that takes one request at a time cannot answer a check during one, and steps have timeouts of their own.
pub async fn check_health(client: &Client, connection: &Connection) -> Result<(), Departure> {
    let mut failures = 0;
    loop {
        let mut running = connection.watch_running();
        let was_idle = *running.borrow_and_update() == 0;
        let Err(error) = probe(client).await else { return Ok(()) };
        let has_stayed_idle = was_idle && !running.has_changed().unwrap_or(false);
        failures = if has_stayed_idle { failures + 1 } else { 0 };
        if failures == FAILED_CHECKS {
            return Err(Departure::faulty("HealthCheckFailed", format!("failed its health check: {error:#}")));
        }
        sleep(RECHECK_DELAY).await;
    }
}

async fn probe(client: &Client) -> anyhow::Result<()> {
    let Some(path) = &client.ready_path else {
        timeout(PATIENCE, client.connect()).await.context("no answer")??;
        return Ok(());
    };
    let status = async {
        let mut answer = client.send(Request::get(path), Vec::new()).await?;
        answer.read_to_end().await?;
        anyhow::Ok(answer.head.status)
    };
    let status = timeout(PATIENCE, status).await.context("no answer")??;
    anyhow::ensure!(status.is_success(), "{path} answered {status}");
    Ok(())
}
