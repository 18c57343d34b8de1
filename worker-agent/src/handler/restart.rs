//! Restarts of a handler that is still running, which spare its other steps as far as they can.

use std::time::Duration;

use limpet_protocol::StatePolicy;
use tokio::time::timeout;

use super::{Departure, PATIENCE, connection::Connection, wire::ToHandler};
use crate::{agent::Agent, attempt::Attempt, process::Moment};

/// How long the steps in the other slots have to finish, once the handler must be restarted.
const NEIGHBOUR_GRACE: Duration = Duration::from_secs(30);

/// Lets no new step in, waits for the others, and restarts the handler.
///
/// If this is dropped while it waits, the handler goes on as before.
pub async fn after_neighbours(attempt: &Attempt<'_>, connection: &Connection, cause: &str) {
    let _hold = Hold::new(attempt.agent, connection, cause);
    attempt.notify([format!("[limpet] the handler must be restarted, because {cause}")]).await;
    let _ = timeout(NEIGHBOUR_GRACE, connection.steps_have_ended()).await;
    connection.dismiss(Departure::planned(format!("was restarted, because {cause}"))).await;
}

/// Keeps new steps out of the handler while it lasts.
struct Hold<'a> {
    agent: &'a Agent,
    connection: &'a Connection,
    cause: &'a str,
}

impl<'a> Hold<'a> {
    fn new(agent: &'a Agent, connection: &'a Connection, cause: &'a str) -> Self {
        connection.holds.send_modify(|holds| holds.push(cause.into()));
        agent.beat_now();
        Self { agent, connection, cause }
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.connection.holds.send_modify(|holds| {
            if let Some(position) = holds.iter().position(|cause| cause == self.cause) {
                holds.remove(position);
            }
        });
        self.agent.beat_now();
    }
}

/// Applies the pool's `state` and `restartAfter`, once a step has ended.
pub async fn after_step(attempt: &Attempt<'_>, connection: &Connection, began: Moment) {
    let agent = attempt.agent;
    wipe(agent.config.state, connection, began).await;
    let served = connection.count_served();
    let Some(limits) = agent.config.handler.as_ref().and_then(|handler| handler.restart_after) else { return };
    let cause = if limits.tasks.is_some_and(|limit| served >= limit) {
        format!("it has served {served} tasks")
    } else if let Some(limit) = limits.memory_bytes
        && let Some(resident) = connection.tree.resident_bytes_from(limit)
    {
        format!("it uses {} MiB of memory", resident >> 20)
    } else {
        return;
    };
    let notice = format!("[limpet] the handler is due to restart, because {cause} (restartAfter)");
    if connection.worn_out.set(cause).is_ok() {
        agent.beat_now();
        attempt.notify([notice]).await;
    }
}

/// The engine has allowed the restart that is due.
pub fn when_allowed(connection: &Connection) {
    if let Some(cause) = connection.worn_out.get() {
        let _ = connection.dismissal.set(Departure::planned(format!("was restarted, because {cause}")));
    }
}

/// Leaves nothing of the step for the next one, in a stateless pool.
async fn wipe(policy: StatePolicy, connection: &Connection, began: Moment) {
    let is_clean = match policy {
        StatePolicy::Keep => true,
        StatePolicy::Reset if connection.supports("reset") => {
            let reset = timeout(PATIENCE, connection.call(|id| ToHandler::Reset { id }).verdict()).await;
            reset == Ok(Ok(())) && connection.tree.started_since(began).is_empty()
        }
        StatePolicy::Reset | StatePolicy::Restart => false,
    };
    if !is_clean {
        connection.dismiss(Departure::planned("was restarted to wipe its state")).await;
    }
}
