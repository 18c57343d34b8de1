//! Builds the status of a Workflow from its run.

use limpet_crds::{Condition, Phase, Progress, Reason, StepStatus, Timestamp, WorkflowStatus};
use limpet_protocol::{Content, Reference, encode, has_stored_value};
use serde_json::Value;

use crate::{
    fleet::Fleet,
    history::{Attempt, FrameId, GroupId, StepRef},
    plan::Loop,
    run::{Activity, AttemptStage, Run, StepState},
    scheduler::{WaitReason, explain},
    text::clip,
};

const MAX_MESSAGE_BYTES: usize = 1000;
/// Leaves room after a wait reason for the time at which the run times out.
const MAX_WAIT_MESSAGE_BYTES: usize = 900;
const MAX_PROGRESS_BYTES: usize = 40;
const MAX_SHOWN_OUTPUT_BYTES: usize = 4 * 1024;
const MAX_SHOWN_ARTIFACTS: usize = 20;
/// The total for the outputs and messages of all steps, which keeps the status far below etcd's limit.
const DETAIL_BUDGET_BYTES: usize = 128 * 1024;

/// Returns the status of a Workflow that cannot be run at all.
pub fn failed_status(reason: Reason, message: &str, generation: Option<i64>, at: Timestamp) -> WorkflowStatus {
    let status = WorkflowStatus {
        observed_generation: generation,
        phase: Some(Phase::Failed),
        reason: Some(reason.to_string()),
        message: Some(clip(message, MAX_MESSAGE_BYTES)),
        finished_at: Some(at),
        ..WorkflowStatus::default()
    };
    with_conditions(status, at)
}

pub fn of_run(run: &Run, wait_reason: Option<WaitReason>, generation: Option<i64>, fleet: &Fleet) -> WorkflowStatus {
    let (phase, reason, message) = summary(run, wait_reason);
    let binding = run.bindings.get(&GroupId::ROOT);
    let location = binding.map(|binding| &binding.location).or(run.last_location.as_ref());
    let finished_at = run.ending.as_ref().map(|(at, _)| *at);

    let is_pinned_worker_away = matches!(reason, Some(Reason::WaitingForPinnedNode | Reason::WaitingForPinnedWorker));
    let mut budget = Budget(DETAIL_BUDGET_BYTES);
    let mut steps = Vec::new();
    for step in run.steps(FrameId::ROOT) {
        let mut status = of_step(run, step, &mut budget);
        if has_running_attempt(run, step) && is_pinned_worker_away && run.group_of(step).is_some() {
            status.phase = Phase::Waiting;
        }
        show_stage(run, step, fleet, &mut status);
        if status.progress.is_none() {
            status.progress = reported_progress(run, step, fleet);
        }
        steps.push(status);
    }

    let status = WorkflowStatus {
        observed_generation: generation,
        phase: Some(phase),
        reason: reason.map(|reason| reason.to_string()),
        message: message.map(|message| clip(&message, MAX_MESSAGE_BYTES)),
        sticky: Some(run.plan.root().sticky.unwrap_or_default()),
        worker: location.map(|location| location.worker.clone()),
        node: location.map(|location| location.node.clone()),
        sticky_until: run.sticky_until(GroupId::ROOT),
        progress: Some(steps_done(run, FrameId::ROOT)),
        started_at: run.started_at,
        finished_at,
        steps,
        read_token: None,
        read_service: None,
        expires_at: finished_at.zip(run.plan.ttl).map(|(end, ttl)| end + ttl),
        conditions: Vec::new(),
    };
    with_conditions(status, finished_at.unwrap_or(run.plan.header.created_at))
}

/// Returns the run's phase, reason and message.
fn summary(run: &Run, wait_reason: Option<WaitReason>) -> (Phase, Option<Reason>, Option<String>) {
    if let Some((_, ending)) = &run.ending {
        return (ending.phase, ending.reason, ending.message.clone());
    }
    let Some(WaitReason { reason, message }) = wait_reason else { return (Phase::Running, None, None) };
    let mut message = clip(&message, MAX_WAIT_MESSAGE_BYTES);
    if let Some(deadline) = run.frame(FrameId::ROOT).deadline() {
        message += &format!("; times out at {}", deadline.brief(run.plan.header.created_at));
    }
    let phase = if run.started_at.is_some() { Phase::Waiting } else { Phase::Pending };
    (phase, Some(reason), Some(message))
}

/// The bytes that a status may still spend on outputs and messages.
pub struct Budget(pub usize);

impl Budget {
    /// Spends the bytes if that many are left, and returns whether they were.
    fn try_spend(&mut self, bytes: usize) -> bool {
        let Some(rest) = self.0.checked_sub(bytes) else { return false };
        self.0 = rest;
        true
    }
}

/// Returns the status of a step, as far as the run's history gives it.
pub fn of_step(run: &Run, step: StepRef, budget: &mut Budget) -> StepStatus {
    let state = run.step(step);
    let latest = state.latest_attempt.as_deref();
    let (output, message) = output_and_message(state, budget);
    let is_cached = state.phase == Some(Phase::Succeeded) && state.attempts == 0 && state.reused.is_some();
    let artifacts = Some(&state.artifacts).filter(|artifacts| state.is_finished() && is_shown(artifacts, budget));
    StepStatus {
        name: run.step_plan(step).name.clone(),
        phase: step_phase(run, step),
        attempts: state.attempts,
        progress: step_progress(run, step),
        worker: latest.map(|attempt| attempt.location.worker.clone()),
        node: latest.map(|attempt| attempt.location.node.clone()),
        replay_mode: latest.map(|attempt| attempt.replay_mode.as_str().into()),
        lost: latest.iter().flat_map(|attempt| attempt.lost.names()).map(Into::into).collect(),
        started_at: state.started_at,
        finished_at: if state.is_finished() { state.updated_at } else { None },
        message,
        output,
        artifacts: artifacts.cloned(),
        cached: is_cached.then_some(true),
    }
}

/// Returns whether a step's artifacts are few enough for the status. It stops measuring a long list at once.
fn is_shown(artifacts: &Value, budget: &mut Budget) -> bool {
    let is_short = |artifact: &Value| artifact.as_array().is_none_or(|list| list.len() <= MAX_SHOWN_ARTIFACTS);
    if !artifacts.as_object().is_some_and(|artifacts| artifacts.values().all(is_short)) {
        return false;
    }
    let size = encode(artifacts).len();
    size <= MAX_SHOWN_OUTPUT_BYTES && !has_stored_value(artifacts) && budget.try_spend(size)
}

/// Says in a step's status that it is on a worker without a slot, and why the store holds it back if it does.
fn show_stage(run: &Run, step: StepRef, fleet: &Fleet, status: &mut StepStatus) {
    let attempts = || run.running.values().filter(|running| StepRef::from(running.attempt.unit) == step);
    let is_executing = attempts().any(|running| running.holds_slot());
    if let Some(cause) = attempts().find_map(|running| explain::hold_of(fleet, run, running)) {
        status.message = Some(cause.into());
        status.phase = if is_executing { status.phase } else { Phase::Waiting };
    } else if let Some(running) = attempts().next().filter(|_| !is_executing) {
        if attempts().all(|running| running.is_ahead()) {
            status.phase = Phase::Waiting;
        }
        let activity = match running.stage {
            AttemptStage::Ahead => "it is in its worker's next batch",
            AttemptStage::Saving => "it is storing its files",
            AttemptStage::Fetched { .. } => "it has its files, and waits for a slot",
            _ => "it is fetching its files",
        };
        status.message = Some(activity.into());
    }
}

/// A step that has finished shows as Running again while it is replayed.
fn step_phase(run: &Run, step: StepRef) -> Phase {
    let state = run.step(step);
    let has_child =
        run.ending.is_none() && run.live_units(step).any(|(_, unit)| matches!(unit.activity, Activity::Child(_)));
    match state.phase {
        _ if has_child || has_running_attempt(run, step) => Phase::Running,
        Some(phase) => phase,
        None if state.started_at.is_some() => Phase::Waiting,
        None => Phase::Pending,
    }
}

fn has_running_attempt(run: &Run, step: StepRef) -> bool {
    run.ending.is_none() && run.live_units(step).any(|(_, unit)| unit.activity == Activity::Running)
}

/// Returns how many of the step's items, rounds or child steps are done.
fn step_progress(run: &Run, step: StepRef) -> Option<String> {
    let state = run.step(step);
    if let Some(items) = &state.items {
        return Some(format!("{}/{}", state.finished_units, items.len()));
    }
    if let Loop::Repeat { limit, .. } = run.step_plan(step).looping {
        return Some(format!("{}/{limit}", state.finished_units));
    }
    let Activity::Child(frame) = run.unit(step.unit(0))?.activity else { return None };
    Some(steps_done(run, frame))
}

/// Returns what the step's running attempt has told `ctx.progress`.
fn reported_progress(run: &Run, step: StepRef, fleet: &Fleet) -> Option<String> {
    if run.unit(step.unit(0))?.activity != Activity::Running {
        return None;
    }
    let attempt: &Attempt = run.step(step).latest_attempt.as_ref()?;
    let heartbeat = fleet.by_name(run, &attempt.location.worker)?.heartbeat.as_ref()?;
    let (_, progress) = heartbeat.progress.iter().find(|(token, _)| *token == run.token(attempt.number))?;
    Some(clip(&format!("{}/{}", progress.done, progress.total), MAX_PROGRESS_BYTES))
}

fn steps_done(run: &Run, frame: FrameId) -> String {
    let is_done = |step: &StepRef| match run.step(*step).phase {
        Some(Phase::Failed) => run.step_plan(*step).continue_on_error,
        phase => matches!(phase, Some(Phase::Succeeded | Phase::Skipped)),
    };
    format!("{}/{}", run.steps(frame).filter(is_done).count(), run.frame(frame).steps.len())
}

/// Returns as much of a step's output and message as the limits allow.
fn output_and_message(step: &StepState, budget: &mut Budget) -> (Option<Value>, Option<String>) {
    let mut output = None;
    let mut message = None;
    if let Some(Content { size, .. }) = Reference::stored_value(&step.output) {
        message = Some(format!("its output of {size} bytes is not shown"));
    } else if step.is_finished() && !step.output.is_null() {
        // Each item's place in the list counts too.
        let size = step.bytes + step.items.as_ref().map_or(0, |items| 2 * items.len());
        if size <= MAX_SHOWN_OUTPUT_BYTES && !has_stored_value(&step.output) && budget.try_spend(size) {
            output = Some((*step.output).clone());
        } else {
            message = Some(format!("its output of {size} bytes is not shown"));
        }
    }
    if let Some((count, from)) = &step.reused {
        let reused = match &step.items {
            Some(items) => format!("reused the results of {count} of {} items", items.len()),
            None => format!("reused the result of run {from}"),
        };
        message = Some(reused).filter(|reused| budget.try_spend(reused.len())).or(message);
    }
    if let Some(own) = &step.message
        && budget.try_spend(own.len())
    {
        message = Some(own.clone());
    }
    (output, message)
}

/// Adds the conditions. Each changes its status only once, when the run ends, so `at` is the run's creation or its end.
fn with_conditions(mut status: WorkflowStatus, at: Timestamp) -> WorkflowStatus {
    let phase = status.phase.unwrap_or_default();
    let reason = status.reason.clone().unwrap_or_else(|| phase.to_string());
    let message = status.message.as_deref().unwrap_or_default();
    let succeeded = phase.is_final().then_some(phase == Phase::Succeeded);
    let progress = match succeeded {
        None => Progress::Reconciling,
        Some(true) => Progress::Ready,
        Some(false) => Progress::Stalled,
    };
    status.conditions = vec![
        Condition::new("Finished", Some(phase.is_final()), &reason, message, at),
        Condition::new("Succeeded", succeeded, &reason, message, at),
    ];
    status.conditions.extend(Condition::for_kstatus(progress, &reason, message, at));
    status
}
