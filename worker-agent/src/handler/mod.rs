//! The pool's handler: a long-lived process that keeps models in memory, and serves `task` or `http` steps.
//!
//! - `supervisor` starts the handler, checks its health and restarts it with a backoff.
//! - `connection` holds the state of one incarnation, and matches requests with their responses.
//! - `wire` defines the messages on the Unix socket, and `task` runs a `task` step with them.
//! - `server` is for a handler that is an HTTP server, and runs `http` steps.
//! - `restart` decides when a handler that is still running is reset or restarted.
//! - `python` installs the Python helper.

mod connection;
mod python;
mod restart;
mod server;
mod supervisor;
mod task;
mod wire;

use std::{sync::Arc, time::Duration};

use limpet_protocol::Health;
use tokio::time::timeout;

use self::{connection::Connection, wire::ToHandler};
pub use self::{
    restart::restart_if_due,
    server::{run_http_step, secret_variables},
    supervisor::supervise,
    task::run_task_step,
    wire::parse as parse_line,
};

/// How long a handler may take to respond to a health check or a reset.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// The state of the handler, as the supervisor publishes it to attempts and heartbeats.
pub struct HandlerState {
    /// How many handler processes have ended since the agent started.
    pub restarts: u32,
    pub health: Health,
    /// The names of the tasks that the handler has announced.
    pub tasks: Vec<String>,
    /// How often the handler has failed to start. It is `None` once the handler has been ready.
    pub failed_starts: Option<u32>,
    /// The connection to the current incarnation, once that is ready.
    pub connection: Option<Arc<Connection>>,
}

impl HandlerState {
    pub fn new(has_handler: bool) -> Self {
        let health = if has_handler { Health::Starting } else { Health::Ready };
        let failed_starts = if has_handler { Some(0) } else { None };
        Self { restarts: 0, health, tasks: Vec::new(), failed_starts, connection: None }
    }

    /// Returns the health to send in a heartbeat.
    ///
    /// A handler with a pending restart takes no new steps, so it is not ready even if it passes its health checks.
    pub fn reported_health(&self) -> Health {
        let Some(connection) = &self.connection else { return self.health.clone() };
        if let Some(cause) = connection.blocked_restart_cause() {
            Health::Unhealthy {
                reason: "Restarting".into(),
                message: format!("the handler restarts once its other steps have ended, because {cause}"),
            }
        } else if connection.has_pending_restart() {
            Health::Starting
        } else {
            self.health.clone()
        }
    }

    /// Returns whether the handler has reached a limit of its pool's `restartAfter`.
    pub fn is_restart_due(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.restart_due_cause.get().is_some())
    }
}

/// Why a handler process ends.
#[derive(Clone, Debug)]
pub struct TerminationReason {
    /// The reason for the Worker's status, if the handler is at fault. Such a handler is restarted with a backoff.
    fault: Option<&'static str>,
    /// The text that completes "the handler …". It is `None` if the handler exited by itself, and its exit status is
    /// all that is known.
    cause: Option<String>,
}

impl TerminationReason {
    /// The agent stops a handler that is not at fault.
    fn planned(cause: impl Into<String>) -> Self {
        Self { fault: None, cause: Some(cause.into()) }
    }

    /// The agent stops a handler that is at fault.
    fn faulty(fault: &'static str, cause: impl Into<String>) -> Self {
        Self { fault: Some(fault), cause: Some(cause.into()) }
    }

    /// The handler has exited by itself.
    fn exited(fault: &'static str) -> Self {
        Self { fault: Some(fault), cause: None }
    }
}

/// Sends a health check over the socket, if the handler supports them. Fails with the reason to restart the handler.
async fn check_health(connection: &Connection) -> Result<(), TerminationReason> {
    if !connection.supports("health") {
        return Ok(());
    }
    let mut call = connection.call(|id| ToHandler::Health { id });
    loop {
        let problem = match timeout(RESPONSE_TIMEOUT, call.wait_for_result()).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(message)) => format!("failed its health check: {message}"),
            Err(_) if connection.has_no_other_calls() => "did not respond to its health check".into(),
            // A task can keep a whole interpreter busy for minutes, and has a timeout of its own.
            Err(_) => continue,
        };
        return Err(TerminationReason::faulty("HealthCheckFailed", problem));
    }
}
