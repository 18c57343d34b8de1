//! Runs one attempt, from fetching its files to building the report. This part is the same for every kind of step.

use std::{
    mem::take,
    path::Path,
    pin::pin,
    sync::{Arc, Mutex},
};

use limpet_artifacts::{Error, Fingerprint, Lease, fingerprint};
use limpet_protocol::{
    Action, MAX_OUTPUT_BYTES, MAX_UNSTORED_BYTES, Outcome, Report, StatePolicy, Stored, Task, encode,
};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use crate::{
    agent::{Agent, Permits},
    attempt::{Attempt, ReportDetails, deadline_of},
    attempt_log::AttemptLog,
    checkpoints::Checkpoints,
    command,
    files::{
        inputs::{self, Inputs},
        results::{self, Results},
        slot,
    },
    handler, lock,
    persistence::{PersistentWorkspace, Snapshot},
    reporter::outcome_of_failed_save,
    seat::Seat,
    workspaces::{delete_in_background, remove_if_empty},
};

/// What lets an attempt's step run.
enum Turn<'a> {
    Alone(#[expect(dead_code, reason = "they are held until dropped")] Permits<'a>),
    InBatch(Seat),
}

/// One attempt, and what its stages share.
struct Execution<'a> {
    agent: &'a Agent,
    stop: &'a CancellationToken,
    lease: &'a Arc<Lease>,
    log: Arc<AttemptLog>,
    details: Mutex<ReportDetails>,
    persistent: Option<Arc<PersistentWorkspace>>,
}

/// The copies of a successful step's files, which are still to be stored.
struct Captured {
    results: Option<Results>,
    snapshot: Option<Snapshot>,
}

/// Runs an attempt, and returns its report once none of its processes is left. `lease` covers what it has stored.
///
/// An item of a batch has a `seat` in it.
pub async fn run(
    agent: &Agent,
    mut task: Task,
    stop: &CancellationToken,
    lease: &Arc<Lease>,
    mut seat: Option<Seat>,
) -> Report {
    let log = Arc::new(AttemptLog::new(&task));
    let persistent = agent.persistent_workspace(&task);
    let execution = Execution { agent, stop, lease, log, details: Mutex::default(), persistent };
    let warm_version_before = lock(&agent.warm_keys).version();
    let outcome = match execution.fetch(&mut task, &mut seat).await {
        Ok(inputs) => execution.execute(&task, inputs, seat).await,
        Err(outcome) => {
            drop(seat);
            add_full_volume_cause(agent, outcome).await
        }
    };

    let Execution { log, details, .. } = execution;
    let ReportDetails { mut usage, loading, stored, can_store, has_side_effects, .. } = take(&mut *lock(&details));
    if task.files.is_some() || lease.time_left().is_some() {
        agent.store.trim_cache();
    }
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
        token: task.token,
        outcome,
        usage,
        loading,
        stored,
        can_store,
        is_reusable: has_succeeded && task.is_memoized && !has_side_effects,
        is_restart_due: task.incarnation == agent.incarnation() && agent.handler.borrow().is_restart_due(),
        oversized_batch: None,
        takes_orders: true,
    }
}

impl<'a> Execution<'a> {
    /// Restores the workspace and fetches the inputs, if the task has any. Fails with the attempt's outcome.
    async fn fetch(&self, task: &mut Task, seat: &mut Option<Seat>) -> Result<Inputs, Outcome> {
        if task.files.is_none() {
            return Ok(Inputs::default());
        }
        let agent = self.agent;
        let token = task.token.clone();
        let mut gpus = task.gpus.clone();
        let fetch = async {
            if let Some(workspace) = &self.persistent {
                workspace
                    .prepare(&agent.store, &agent.workspaces, task)
                    .await
                    .map_err(|error| error.about("the saved workspace"))?;
            }
            inputs::fetch(agent, task).await
        };
        let recalled = seat.as_ref().map(|seat| seat.signals.recalled.clone()).unwrap_or_default();
        let fetched = tokio::select! {
            // On the heap, because most attempts have no files, and a batch holds many attempts at once.
            fetched = Box::pin(slot::fetching(agent, &token, &mut gpus, seat, fetch)) => fetched,
            () = recalled.cancelled() => return Err(Outcome::Recalled),
            () = self.stop.cancelled() => return Err(Outcome::Stopped),
            () = agent.shutdown.cancelled() => return Err(Outcome::Declined),
        };
        task.gpus = gpus;
        fetched.map_err(|error| match error.cause() {
            Error::Disk { .. } => Outcome::failed(format!("cannot fetch {error}")),
            _ => Outcome::failed_permanently(format!("cannot fetch {error}")),
        })
    }

    /// Runs the step in its workspace, cleans up after it, and stores its files.
    async fn execute(&self, task: &Task, inputs: Inputs, seat: Option<Seat>) -> Outcome {
        let Self { agent, stop, log, details, .. } = self;
        let turn = match seat {
            Some(seat) => Some(Turn::InBatch(seat)),
            None => stop.run_until_cancelled(self.wait_for_turn(task)).await,
        };
        let Some(mut turn) = turn else { return Outcome::Stopped };
        if task.incarnation != agent.incarnation() || agent.shutdown.is_cancelled() {
            return Outcome::Declined;
        }
        let prepared = match (&turn, &task.binding) {
            // Few items use a workspace of their own, so the handler creates it.
            (Turn::InBatch(_), None) => Ok(agent.workspaces.new_temporary_path()),
            _ => agent.workspaces.prepare(task),
        };
        let workspace = match prepared {
            Ok(workspace) => workspace,
            Err(error) => {
                let failure = Outcome::failed(format!("cannot create the workspace: {error}"));
                return add_full_volume_cause(agent, failure).await;
            }
        };
        // A memoized step must leave its run's workspace as it is.
        let watches_workspace = task.is_memoized && task.binding.is_some();
        let fingerprint_before = if watches_workspace { self.fingerprint(task, &workspace).await } else { None };
        let checkpoints = Checkpoints::new(agent, task, log, self.persistent.as_deref());
        let attempt = Attempt {
            agent,
            task,
            workspace: &workspace,
            inputs: &inputs,
            log,
            checkpoints: &checkpoints,
            details,
            stop,
            deadline: deadline_of(task),
        };

        let mut saving_checkpoints = Box::pin(checkpoints.save_until_closed());
        let mut sending_logs = pin!(log.send_batches_forever(&agent.operator));
        let mut outcome = tokio::select! {
            outcome = run_step(&attempt, &mut turn) => outcome,
            () = &mut saving_checkpoints => Outcome::Lost("its checkpoints were no longer being saved".into()),
            never = &mut sending_logs => match never {},
        };
        checkpoints.close();

        let Outcome::Succeeded { output, .. } = &mut outcome else {
            self.clean_up(task, &workspace, inputs, turn).await;
            // The next attempt needs the checkpoint, and may be sent as soon as this one is reported.
            if outcome != Outcome::Stopped {
                match self.persistent {
                    Some(_) => {
                        stop.run_until_cancelled(slot::saving(agent, &task.token, saving_checkpoints)).await;
                    }
                    None => saving_checkpoints.await,
                }
            }
            return outcome;
        };
        drop(saving_checkpoints);
        if watches_workspace {
            let after = self.fingerprint(task, &workspace).await;
            lock(details).has_side_effects |= after.is_none() || after != fingerprint_before;
        }

        // The slot is kept for the copies, because the next step in it may overwrite the files.
        let captured = stop.run_until_cancelled(self.capture(task, &workspace, &inputs, output)).await;
        self.clean_up(task, &workspace, inputs, turn).await;
        let storing = async {
            let captured = captured.unwrap_or(Err(Error::Stopped))?;
            slot::saving(agent, &task.token, self.store(task, captured, output)).await
        };
        let stored = tokio::select! {
            biased;
            stored = storing => stored,
            () = stop.cancelled() => Err(Error::Stopped),
            never = &mut sending_logs => match never {},
        };
        stored.map_or_else(outcome_of_failed_save, |()| outcome)
    }

    /// Waits for a slot, for the attempt's GPUs, and for a restart of the handler if one is pending.
    async fn wait_for_turn(&self, task: &Task) -> Turn<'a> {
        let permits = self.agent.acquire(task.gpus.as_ref()).await;
        let connection = self.agent.handler.borrow().connection.clone();
        if let (Some(connection), Action::Task(_) | Action::Http { .. }) = (connection, &task.action) {
            connection.wait_for_pending_restart().await;
        }
        Turn::Alone(permits)
    }

    /// Returns the fingerprint of the workspace, unless it cannot be read.
    async fn fingerprint(&self, task: &Task, workspace: &Path) -> Option<Fingerprint> {
        let workspace = workspace.to_path_buf();
        self.agent.store.run(&task.token, move |_, _| fingerprint(&workspace)).await.ok()
    }

    async fn capture(
        &self,
        task: &Task,
        workspace: &Path,
        inputs: &Inputs,
        output: &mut Value,
    ) -> Result<Captured, Error> {
        let pointers = take(&mut lock(&self.details).artifact_pointers);
        let results = results::capture(self.agent, task, workspace, inputs, output, pointers).await?;
        if let Some(notice) = results.as_ref().and_then(Results::notice) {
            self.log.add_line(notice);
        }
        let has_passed_files_on = inputs.restore_references(output);
        if has_passed_files_on {
            lock(&self.details).output_bytes = encode(output).len();
        }
        let Some(persistent) = &self.persistent else { return Ok(Captured { results, snapshot: None }) };
        let snapshot =
            persistent.capture(&self.agent.store, &task.token).await.map_err(|error| error.about("the workspace"))?;
        if let Some(notice) = snapshot.notice() {
            self.log.add_line(notice);
        }
        Ok(Captured { results, snapshot: Some(snapshot) })
    }

    /// Uploads what has been captured, and the output too if it is too large for the history.
    async fn store(
        &self,
        task: &Task,
        Captured { results, snapshot }: Captured,
        output: &mut Value,
    ) -> Result<(), Error> {
        let Self { agent, lease, .. } = self;
        let mut stored = Stored::default();
        let mut size = lock(&self.details).output_bytes;
        let mut can_store = size > MAX_UNSTORED_BYTES;
        if let Some(results) = results {
            let storing = results.store(agent, &task.token, lease, output, &mut stored);
            storing.await.map_err(|error| error.about("its artifacts"))?;
            let values = || stored.artifacts.values().chain([&*output]);
            size = values().map(|value| encode(value).len()).sum();
            can_store = values().any(results::is_worth_storing);
        }
        if size > MAX_OUTPUT_BYTES {
            let storing = results::store_values(agent, &task.token, lease, output, &mut stored);
            storing.await.map_err(|error| error.about("its output"))?;
            can_store = false;
        }
        if let (Some(persistent), Some(snapshot)) = (&self.persistent, snapshot) {
            let save = persistent.store(&agent.store, task, snapshot, lease).await;
            stored.save = Some(save.map_err(|error| error.about("the workspace"))?);
        }
        let mut details = lock(&self.details);
        details.stored = stored;
        details.can_store = can_store;
        Ok(())
    }

    /// Deletes what the step has left that belongs to no run, and then frees its slot.
    async fn clean_up(&self, task: &Task, workspace: &Path, inputs: Inputs, turn: Turn<'_>) {
        let mut deletions = Vec::from_iter(inputs.delete());
        if task.binding.is_none() {
            let was_empty = remove_if_empty(workspace);
            if !was_empty {
                deletions.push(delete_in_background(workspace.into()));
            }
        }
        // Only a stateless pool waits for the deletions, because its next step must find nothing of this one.
        if self.agent.config.state != StatePolicy::Keep {
            futures::future::join_all(deletions).await;
            // Other items of a batch may still be using it.
            if let Turn::Alone(_) = turn {
                self.agent.wipe_tmp_dir().await;
            }
        }
        drop(turn);
    }
}

async fn run_alone(attempt: &Attempt<'_>) -> Outcome {
    match &attempt.task.action {
        Action::Task(name) => handler::run_task_step(attempt, name).await,
        Action::Http { method, path, stream } => handler::run_http_step(attempt, method, path, *stream).await,
        Action::Command(argv) => command::run(attempt, command::Source::Argv(argv)).await,
        Action::Script(text) => command::run(attempt, command::Source::Script(text)).await,
    }
}

async fn run_step(attempt: &Attempt<'_>, turn: &mut Turn<'_>) -> Outcome {
    let outcome = match turn {
        Turn::Alone(_) => Box::pin(run_alone(attempt)).await,
        Turn::InBatch(seat) => handler::run_item(attempt, seat).await,
    };
    // The cause must be looked for before the step's files are deleted.
    add_full_volume_cause(attempt.agent, outcome).await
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
