//! Resets or restarts a handler that is still running, while disturbing its other steps as little as possible.

use std::time::Duration;

use limpet_protocol::StatePolicy;
use tokio::time::timeout;

use super::RESPONSE_TIMEOUT;
use crate::{
    agent::Agent,
    attempt::Caller,
    connection::{Connection, TerminationReason, wire::ToHandler},
    process::Uptime,
};

/// How long the steps in the other slots have to finish, once the handler must be restarted.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Blocks new steps, waits for the running ones, and restarts the handler.
///
/// If the future is dropped while it waits for the running steps, the restart is called off.
pub async fn drain_and_restart(caller: Caller<'_>, connection: &Connection, cause: &str) {
    let _pending = PendingRestart::new(caller.agent, connection, cause);
    caller.log_notice(format!("[limpet] the handler must be restarted, because {cause}")).await;
    let _ = timeout(DRAIN_TIMEOUT, connection.wait_for_running_steps()).await;
    connection.terminate(TerminationReason::planned(format!("was restarted, because {cause}"))).await;
}

/// A guard that keeps new steps out of the handler until it is dropped.
struct PendingRestart<'a> {
    agent: &'a Agent,
    connection: &'a Connection,
    cause: &'a str,
}

impl<'a> PendingRestart<'a> {
    fn new(agent: &'a Agent, connection: &'a Connection, cause: &'a str) -> Self {
        connection.pending_restarts.send_modify(|causes| causes.push(cause.into()));
        agent.trigger_heartbeat();
        Self { agent, connection, cause }
    }
}

impl Drop for PendingRestart<'_> {
    fn drop(&mut self) {
        self.connection.pending_restarts.send_modify(|causes| {
            if let Some(position) = causes.iter().position(|cause| cause == self.cause) {
                causes.remove(position);
            }
        });
        self.agent.trigger_heartbeat();
    }
}

/// Applies the pool's `state` and `restartAfter` settings, once a step or a batch has ended.
pub async fn apply_pool_policies(caller: Caller<'_>, connection: &Connection, started_at: Uptime) {
    let agent = caller.agent;
    wipe_state(agent.config.state, connection, started_at).await;
    let served = connection.increment_served();
    let Some(limits) = agent.config.handler.as_ref().and_then(|handler| handler.restart_after) else { return };
    let cause = if limits.tasks.is_some_and(|limit| served >= limit) {
        format!("it has served {served} tasks")
    } else if let Some(limit) = limits.memory_bytes
        && let Some(resident) = connection.tree.resident_bytes_if_at_least(limit)
    {
        format!("it uses {} MiB of memory", resident >> 20)
    } else {
        return;
    };
    let notice = format!("[limpet] the handler is due to restart, because {cause} (restartAfter)");
    let is_newly_due = connection.restart_due_cause.set(cause).is_ok();
    if is_newly_due {
        agent.trigger_heartbeat();
        caller.log_notice(notice).await;
    }
}

/// Restarts a handler that has reached a limit of `restartAfter`. Call it once the engine has allowed the restart.
pub fn restart_if_due(connection: &Connection) {
    if let Some(cause) = connection.restart_due_cause.get() {
        let reason = TerminationReason::planned(format!("was restarted, because {cause}"));
        let _ = connection.termination_request.set(reason);
    }
}

/// Resets or restarts the handler of a stateless pool, so that the next step finds nothing of the last one.
async fn wipe_state(policy: StatePolicy, connection: &Connection, started_at: Uptime) {
    let is_clean = match policy {
        StatePolicy::Keep => true,
        StatePolicy::Reset if connection.supports("reset") => {
            let mut call = connection.call(|id| ToHandler::Reset { id });
            let reset = timeout(RESPONSE_TIMEOUT, call.wait_for_result()).await;
            reset == Ok(Ok(())) && connection.tree.pids_started_since(started_at).is_empty()
        }
        StatePolicy::Reset | StatePolicy::Restart => false,
    };
    if !is_clean {
        connection.terminate(TerminationReason::planned("was restarted to wipe its state")).await;
    }
}
