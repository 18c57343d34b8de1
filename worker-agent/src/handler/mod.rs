//! The pool's handler: a long-lived process that keeps models in memory, and serves `task` or `http` steps.
//!
//! - `supervisor` starts the handler, checks its health and restarts it with a backoff.
//! - `task` runs a `task` step, as a call on the handler's [`Connection`].
//! - `batch` calls the handler with the items of a batch, and splits one that fails.
//! - `call` stops a call of either kind, and checks the handler afterwards.
//! - `server` is for a handler that is an HTTP server, and runs `http` steps.
//! - `restart` decides when a handler that is still running is reset or restarted.
//! - `python` installs the Python helper.

mod batch;
mod call;
mod python;
mod restart;
mod server;
mod supervisor;
mod task;

use std::time::Duration;

use tokio::time::timeout;

pub use self::{
    batch::BatchRunner,
    restart::restart_if_due,
    server::run_http_step,
    supervisor::supervise,
    task::{run_item, run_task_step},
};
use crate::connection::{Connection, TerminationReason, wire::ToHandler};

/// How long a handler may take to respond to a health check or a reset.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// Sends a health check over the socket, if the handler supports them. Fails with the reason to restart the handler.
async fn check_health(connection: &Connection) -> Result<(), TerminationReason> {
    if !connection.supports("health") {
        return Ok(());
    }
    let mut call = connection.call(|id| ToHandler::Health { id });
    loop {
        let problem = match timeout(RESPONSE_TIMEOUT, call.wait_for_result()).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => format!("failed its health check: {error}"),
            Err(_) if connection.has_no_other_calls() => "did not respond to its health check".into(),
            // A task can keep a whole interpreter busy for minutes, and has a timeout of its own.
            Err(_) => continue,
        };
        return Err(TerminationReason::faulty("HealthCheckFailed", problem));
    }
}
