//! What a call of a task and a call of a batch share: stopping it, and looking after the handler when it has ended.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use limpet_protocol::MAX_KEY_BYTES;
use tokio::time::{Instant, sleep, timeout};

use super::{RESPONSE_TIMEOUT, check_health, restart};
use crate::{
    attempt::Caller,
    connection::{
        Connection,
        wire::{FromHandler, ToHandler},
    },
    process::{GRACE_PERIOD, Uptime},
    truncate_chars,
};

const LEFTOVER_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the processes of a stopped task may take to end by themselves.
const LEFTOVER_GRACE_PERIOD: Duration = Duration::from_secs(1);
const MAX_REASON_CHARS: usize = 200;
const MAX_LINE_CHARS: usize = 16 << 10;

/// What the handler has said about a call so far.
#[derive(Default)]
pub struct CallState {
    /// The cache key that the task is loading, or waiting for.
    pub loading: Option<String>,
    /// Processes that the handler has declared as its own, which do not count as left behind by the task.
    kept_processes: BTreeSet<i32>,
    /// Whether this call was the first to ask for a restart.
    has_damaged_handler: bool,
}

impl CallState {
    /// Handles a message that any call may get. Others are ignored.
    pub fn handle(&mut self, caller: Caller<'_>, connection: &Connection, message: FromHandler) {
        match message {
            FromHandler::Log { line, .. } => {
                for log in caller.logs {
                    log.add_line(truncate_chars(&line, MAX_LINE_CHARS));
                }
            }
            FromHandler::Print { stream, text, .. } => {
                for log in caller.logs {
                    log.write_output(stream, text.as_bytes());
                }
            }
            FromHandler::Loading { key, .. } => self.loading = key.map(|key| truncate_chars(&key, MAX_KEY_BYTES)),
            FromHandler::Keep { pids, .. } => self.kept_processes = pids,
            FromHandler::Restart { reason, .. } => {
                let cause = format!("step {} {}", caller.step, truncate_chars(&reason, MAX_REASON_CHARS));
                let is_first = connection.damage_cause.set(cause).is_ok();
                self.has_damaged_handler |= is_first;
            }
            _ => {}
        }
    }

    /// Restarts the handler if it is damaged or unhealthy after the call has ended, and the call has been dropped.
    ///
    /// Returns a cause if the call has failed, perhaps through no fault of its own. It then counts as lost.
    pub async fn check_handler(&self, caller: Caller<'_>, connection: &Connection, has_failed: bool) -> Option<String> {
        match connection.damage_cause.get() {
            Some(cause) if self.has_damaged_handler => {
                restart::drain_and_restart(caller, connection, cause).await;
                None
            }
            Some(_) if has_failed => Some(connection.termination.wait().await.message.clone()),
            // An unhealthy handler fails every step at once. A check after each failure keeps it from failing the whole
            // queue.
            None if has_failed => match timeout(RESPONSE_TIMEOUT, check_health(connection)).await {
                Ok(Err(reason)) if connection.termination.get().is_none() => Some(connection.terminate(reason).await),
                _ => None,
            },
            _ => None,
        }
    }

    /// Returns once no work or process is left of a call that has been through [`cancel`], and has been dropped.
    pub async fn clean_up(&self, caller: Caller<'_>, connection: &Connection, started_at: Uptime) {
        if connection.termination_request.get().is_some() {
            connection.termination.wait().await;
            return;
        }
        if self.has_damaged_handler
            && let Some(cause) = connection.damage_cause.get()
        {
            restart::drain_and_restart(caller, connection, cause).await;
            return;
        }
        let have_exited = wait_for_leftover_processes(connection, started_at, &self.kept_processes).await;
        if !have_exited {
            // The processes may hold the GPU, and killing them alone could break what the handler has cached.
            let cause = format!("step {} left processes behind", caller.step);
            restart::drain_and_restart(caller, connection, &cause).await;
        }
    }
}

/// Asks the handler to cancel a call, because a restart would lose the loaded model. Returns what `ended` gives, or
/// `None` if the handler had to be restarted after all.
pub async fn cancel<T>(
    caller: Caller<'_>,
    connection: &Connection,
    id: u64,
    ended: impl Future<Output = T>,
) -> Option<T> {
    let mut ended = pin!(ended);
    connection.send(&ToHandler::Cancel { id });
    if let Ok(end) = timeout(GRACE_PERIOD, &mut ended).await {
        return Some(end);
    }
    let cause = format!("step {} would not stop", caller.step);
    tokio::select! {
        // The task may yet end by itself, and then no restart is needed.
        end = ended => Some(end),
        () = restart::drain_and_restart(caller, connection, &cause) => None,
    }
}

/// Waits for the processes that started during a stopped task to exit, and returns whether they all did.
///
/// A process may belong to a task in another slot, so it counts as left behind only once it has outlived those tasks.
async fn wait_for_leftover_processes(connection: &Connection, started_at: Uptime, kept: &BTreeSet<i32>) -> bool {
    let candidates = &connection.tree.pids_started_since(started_at) - kept;
    let other_calls = connection.open_call_ids();
    let deadline = Instant::now() + LEFTOVER_GRACE_PERIOD;
    while !connection.tree.pids_started_since(started_at).is_disjoint(&candidates) {
        let have_other_calls_ended = connection.open_call_ids().is_disjoint(&other_calls);
        if have_other_calls_ended && Instant::now() >= deadline {
            return false;
        }
        sleep(LEFTOVER_POLL_INTERVAL).await;
    }
    true
}
