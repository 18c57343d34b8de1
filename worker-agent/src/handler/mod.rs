//! The pool's handler: a long-lived process that serves `task` steps from warm memory.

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
    restart::when_allowed as restart_when_allowed,
    server::{call as request, secret_variables},
    supervisor::supervise,
    task::call,
    wire::parse as parse_line,
};

/// How long a handler may take over a health check or a reset.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct HandlerState {
    pub restarts: u32,
    pub health: Health,
    pub tasks: Vec<String>,
    /// Absent once it has been ready.
    pub failed_starts: Option<u32>,
    pub connection: Option<Arc<Connection>>,
}

impl HandlerState {
    pub fn new(has_handler: bool) -> Self {
        let health = if has_handler { Health::Starting } else { Health::Ready };
        Self { restarts: 0, health, tasks: Vec::new(), failed_starts: has_handler.then_some(0), connection: None }
    }

    /// A handler that waits to be restarted takes no new steps, however well it answers its checks.
    pub fn reported_health(&self) -> Health {
        match self.connection.as_ref().and_then(|connection| connection.hold_that_others_delay()) {
            Some(cause) => Health::Unhealthy {
                reason: "Restarting".into(),
                message: format!("the handler restarts once its other steps have ended, because {cause}"),
            },
            None if self.connection.as_ref().is_some_and(|connection| connection.is_held()) => Health::Starting,
            None => self.health.clone(),
        }
    }

    pub fn is_restart_due(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.worn_out.get().is_some())
    }
}

/// Why a handler process ends.
#[derive(Clone, Debug)]
pub struct Departure {
    /// The word for the Worker's status, if the handler is at fault. A faulty one is restarted with a back-off.
    fault: Option<&'static str>,
    /// Completes "the handler …". Absent if its exit is all there is to say.
    cause: Option<String>,
}

impl Departure {
    fn planned(cause: impl Into<String>) -> Self {
        Self { fault: None, cause: Some(cause.into()) }
    }

    fn faulty(fault: &'static str, cause: impl Into<String>) -> Self {
        Self { fault: Some(fault), cause: Some(cause.into()) }
    }

    fn exited(fault: &'static str) -> Self {
        Self { fault: Some(fault), cause: None }
    }
}

async fn check_health(connection: &Connection) -> Result<(), Departure> {
    if !connection.supports("health") {
        return Ok(());
    }
    let mut call = connection.call(|id| ToHandler::Health { id });
    loop {
        let problem = match timeout(PATIENCE, call.verdict()).await {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(message)) => format!("failed its health check: {message}"),
            Err(_) if connection.is_idle() => "did not answer its health check".into(),
            // A task can keep a whole interpreter busy for minutes, and has a timeout of its own.
            Err(_) => continue,
        };
        return Err(Departure::faulty("HealthCheckFailed", problem));
    }
}
