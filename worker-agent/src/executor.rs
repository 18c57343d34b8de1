//! Runs one attempt, from waiting for a slot to building the report. This part is the same for every kind of step.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use limpet_protocol::{Action, Outcome, Report, StatePolicy, Task};
use tokio_util::sync::CancellationToken;

use crate::{
    agent::Agent,
    attempt::{Attempt, ReportDetails},
    attempt_log::AttemptLog,
    command, handler, lock,
    workspaces::{delete_in_background, remove_if_empty},
};

/// Runs an attempt, and returns its report once none of its processes is left.
pub async fn run(agent: &Agent, task: &Task, stop: &CancellationToken) -> Report {
    let log = Arc::new(AttemptLog::new(task));
    let details = Mutex::default();
    let warm_version_before = lock(&agent.warm_keys).version();
    let outcome = execute(agent, task, stop, &log, &details).await;

    let ReportDetails { mut usage, loading } = std::mem::take(&mut *lock(&details));
    let has_succeeded = matches!(outcome, Outcome::Succeeded { .. });
    if has_succeeded
        && agent.config.state == StatePolicy::Keep
        && let Some(key) = &task.key
    {
        lock(&agent.warm_keys).record_use(key, &mut usage);
    }
    let telemetry = log.finish(&agent.operator).await;
    let have_warm_keys_changed = lock(&agent.warm_keys).version() != warm_version_before;
    let warm = if have_warm_keys_changed { Some(lock(&agent.warm_keys).expire_and_snapshot()) } else { None };
    Report {
        telemetry,
        warm,
        last_lines: if has_succeeded { Vec::new() } else { log.last_lines() },
        token: task.token.clone(),
        outcome,
        usage,
        loading,
        is_restart_due: task.incarnation == agent.incarnation() && agent.handler.borrow().is_restart_due(),
    }
}

/// Waits for a slot and for GPUs, runs the step in its workspace, and cleans up after it.
async fn execute(
    agent: &Agent,
    task: &Task,
    stop: &CancellationToken,
    log: &Arc<AttemptLog>,
    details: &Mutex<ReportDetails>,
) -> Outcome {
    let acquire_permits = async {
        let slot = agent.slots.acquire().await;
        let gpu_shares = agent.devices.acquire(task.gpus.as_ref()).await;
        (slot, gpu_shares)
    };
    let Some(_permits) = stop.run_until_cancelled(acquire_permits).await else { return Outcome::Stopped };
    let connection = agent.handler.borrow().connection.clone();
    let uses_handler = match task.action {
        Action::Task(_) | Action::Http { .. } => true,
        Action::Command(_) | Action::Script(_) => false,
    };
    if let Some(connection) = connection
        && uses_handler
    {
        let was_stopped = stop.run_until_cancelled(connection.wait_for_pending_restart()).await.is_none();
        if was_stopped {
            return Outcome::Stopped;
        }
    }
    if task.incarnation != agent.incarnation() || agent.shutdown.is_cancelled() {
        return Outcome::Declined;
    }
    let workspace = match agent.workspaces.prepare(task) {
        Ok(workspace) => workspace,
        Err(error) => {
            let failure = Outcome::failed(format!("cannot create the workspace: {error}"));
            return add_full_volume_cause(agent, failure).await;
        }
    };
    let attempt = Attempt::new(agent, task, &workspace, log, details, stop);

    let run_step = async {
        match &task.action {
            Action::Task(name) => handler::run_task_step(&attempt, name).await,
            Action::Http { method, path, stream } => handler::run_http_step(&attempt, method, path, *stream).await,
            Action::Command(argv) => command::run(&attempt, command::Source::Argv(argv)).await,
            Action::Script(text) => command::run(&attempt, command::Source::Script(text)).await,
        }
    };
    let outcome = tokio::select! {
        outcome = run_step => outcome,
        never = attempt.save_checkpoints_forever() => match never {},
        never = log.send_batches_forever(&agent.operator) => match never {},
    };
    let outcome = add_full_volume_cause(agent, outcome).await;
    if !matches!(outcome, Outcome::Succeeded { .. } | Outcome::Stopped) {
        // The next attempt needs the checkpoint, and may be sent as soon as this one is reported.
        attempt.flush_checkpoint().await;
    }

    let mut deletions = Vec::new();
    if task.binding.is_none() {
        let was_empty = remove_if_empty(&workspace);
        if !was_empty {
            deletions.push(delete_in_background(workspace.clone()));
        }
    }
    // Only a stateless pool waits for the deletions, because its next step must find nothing of this one.
    if let Some(tmp_dir) = agent.stateless_tmp_dir() {
        deletions.push(delete_in_background(tmp_dir.clone()));
        futures::future::join_all(deletions).await;
        if let Err(error) = fs::create_dir_all(tmp_dir) {
            tracing::warn!(%error, "cannot create the steps' TMPDIR");
        }
    }
    outcome
}

/// Prefixes the message of a failed or lost attempt with the fact that the workspace volume is full, if it is.
///
/// Programs report a full disk in many ways, or not at all.
async fn add_full_volume_cause(agent: &Agent, outcome: Outcome) -> Outcome {
    let with_prefix = |prefix: Option<String>, message: String| match prefix {
        Some(prefix) => format!("{prefix}: {message}"),
        None => message,
    };
    match outcome {
        Outcome::Failed { message, retry } => {
            Outcome::Failed { message: with_prefix(agent.workspaces.full_volume_message(), message), retry }
        }
        Outcome::Lost(cause) if agent.shutdown.is_cancelled() => {
            Outcome::Lost(with_prefix(agent.workspaces.over_size_limit_message().await, cause))
        }
        Outcome::Lost(cause) => Outcome::Lost(with_prefix(agent.workspaces.full_volume_message(), cause)),
        other => other,
    }
}
