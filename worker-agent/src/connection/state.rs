//! The state of the handler across its restarts.

use std::{collections::BTreeMap, sync::Arc};

use limpet_protocol::{Batching, Health};

use super::Connection;

/// The state of the handler, as the supervisor publishes it to attempts and heartbeats.
pub struct HandlerState {
    /// How many handler processes have ended since the agent started.
    pub restarts: u32,
    pub health: Health,
    pub announced: Announced,
    /// How often the handler has failed to start. It is `None` once the handler has been ready.
    pub failed_starts: Option<u32>,
    /// The connection to the current incarnation, once that is ready.
    pub connection: Option<Arc<Connection>>,
}

/// What the handler has said that it serves.
#[derive(Debug, Default)]
pub struct Announced {
    pub tasks: Vec<String>,
    pub batches: BTreeMap<String, Batching>,
}

impl HandlerState {
    pub fn new(has_handler: bool) -> Self {
        let health = if has_handler { Health::Starting } else { Health::Ready };
        let failed_starts = if has_handler { Some(0) } else { None };
        Self { restarts: 0, health, announced: Announced::default(), failed_starts, connection: None }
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
