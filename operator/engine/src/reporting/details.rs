//! Reads from a run's history what its status leaves out: children, attempts, dead letters and full outputs.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::{StepStatus, Timestamp, did_you_mean};
use limpet_protocol::{BatchId, Located, Root, encode, locate_references};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::status::{self, Budget};
use crate::{
    history::{Attempt, Entry, Event, FrameId, StepRef, StepResult, Unit},
    run::{HistoryError, Run},
};

/// A larger input is left out of a dead letter. Its retry works all the same.
const MAX_INPUT_BYTES: usize = 1 << 20;

/// All that `kubectl limpet get` and `dead-letters` show beyond the status.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RunDetails {
    pub steps: Vec<StepNode>,
    pub attempts: Vec<AttemptRecord>,
    pub dead_letters: Vec<DeadLetter>,
}

/// A step, with the steps of the children that it ran.
#[derive(Debug, Serialize, Deserialize)]
pub struct StepNode {
    pub step: StepStatus,
    /// Each under the label of its item or round.
    pub children: Vec<(String, Vec<StepNode>)>,
}

/// One attempt, for a timeline.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttemptRecord {
    pub path: String,
    pub worker: String,
    pub ready_at: Timestamp,
    pub started_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    pub load_ms: u32,
    /// Running, Succeeded, Failed, Lost or Cancelled.
    pub outcome: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<BatchRecord>,
}

/// The batch that an attempt ran in.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BatchRecord {
    pub id: BatchId,
    /// How many items it had, of any runs.
    pub size: u32,
}

/// A step, item or round that failed with no retry left.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetter {
    pub path: String,
    pub at: Timestamp,
    pub error: String,
    pub input: Option<Value>,
    pub last_lines: Vec<String>,
}

/// The references in the results of one step.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StepResults {
    pub artifacts: Vec<Located>,
    pub of_output: Vec<Located>,
}

/// Why an output cannot be returned.
#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error(transparent)]
    History(#[from] HistoryError),
    #[error("the run has no step named {name:?}{suggestion}")]
    UnknownStep { name: String, suggestion: String },
    #[error("step {0} has not finished")]
    NotFinished(String),
}

pub fn of_run(history: &[Entry]) -> Result<RunDetails, HistoryError> {
    let mut collector = Collector::default();
    let run = Run::rebuild(history, |run, entry| collector.add(run, entry))?;
    let mut children = BTreeMap::<StepRef, Vec<(Unit, FrameId)>>::new();
    for (id, frame) in run.frames() {
        if let Some(parent) = frame.parent {
            children.entry(parent.into()).or_default().push((parent, id));
        }
    }
    Ok(RunDetails {
        steps: step_tree(&run, FrameId::ROOT, &children),
        attempts: collector.attempts.into_values().collect(),
        dead_letters: collector.dead_letters,
    })
}

/// Returns the output of one step, or with no step an object with the outputs of all.
pub fn output(history: &[Entry], step: Option<&str>) -> Result<Value, OutputError> {
    let run = Run::from_history(history)?;
    let Some(name) = step else { return Ok(run.outputs_of(FrameId::ROOT)) };
    Ok((*run.step(finished_step(&run, name)?).output).clone())
}

/// Returns the run's namespace, and the values that hold the files of one step, or of each step that has finished.
pub fn results(history: &[Entry], step: Option<&str>) -> Result<(String, BTreeMap<String, StepResults>), OutputError> {
    let run = Run::from_history(history)?;
    let steps = match step {
        Some(name) => vec![finished_step(&run, name)?],
        None => run.steps(FrameId::ROOT).filter(|step| run.step(*step).is_finished()).collect(),
    };
    let results_of = |step: StepRef| {
        let state = run.step(step);
        let [artifacts, of_output] = [&state.artifacts, &*state.output].map(|value| locate_references(value, &[]));
        (run.step_plan(step).name.clone(), StepResults { artifacts, of_output })
    };
    Ok((run.namespace().into(), steps.into_iter().map(results_of).collect()))
}

/// Returns a run's namespace and what it keeps in the artifact store, and whether that is final.
pub fn roots(history: &[Entry]) -> Result<(String, BTreeSet<Root>, bool), HistoryError> {
    let run = Run::from_history(history)?;
    Ok((run.namespace().into(), run.roots(), run.ending.is_some()))
}

fn finished_step(run: &Run, name: &str) -> Result<StepRef, OutputError> {
    let ids = &run.plan.root().ids_by_name;
    let Some(id) = ids.get(name) else {
        let suggestion = did_you_mean(name, ids.keys().map(String::as_str));
        return Err(OutputError::UnknownStep { name: name.into(), suggestion });
    };
    let step = StepRef { frame: FrameId::ROOT, step: *id };
    if run.step(step).is_finished() { Ok(step) } else { Err(OutputError::NotFinished(name.into())) }
}

/// Collects attempts and dead letters while a history is read.
#[derive(Default)]
struct Collector {
    attempts: BTreeMap<u32, AttemptRecord>,
    dead_letters: Vec<DeadLetter>,
    /// The end of the log of each unit's latest failed attempt.
    last_lines: BTreeMap<Unit, Vec<String>>,
}

impl Collector {
    /// `run` is as it was before the entry.
    fn add(&mut self, run: &Run, entry: &Entry) {
        let at = entry.at;
        match &entry.event {
            Event::AttemptStarted(attempt) if attempt.batch.is_none_or(|batch| !batch.is_ahead) => {
                self.start_attempt(run, attempt, at)
            }
            Event::BatchStarted { batch } => {
                for running in run.running.values().filter(|running| running.is_ahead() && running.is_in(*batch)) {
                    self.start_attempt(run, &running.attempt, at);
                }
            }
            Event::AttemptSucceeded { attempt, usage, .. } => {
                self.end_attempt(*attempt, at, "Succeeded", usage.load_ms)
            }
            Event::AttemptLost { attempt, .. } => self.end_attempt(*attempt, at, "Lost", 0),
            Event::AttemptFailed { attempt, last_lines, .. } => {
                self.end_attempt(*attempt, at, "Failed", 0);
                if let Some(running) = run.running.get(attempt) {
                    self.last_lines.insert(running.attempt.unit, last_lines.clone());
                }
            }
            Event::AttemptDeclined { attempt } | Event::AttemptWithdrawn { attempt } => {
                self.attempts.remove(attempt);
            }
            Event::Finished(_) | Event::Restarted { .. } => {
                for number in run.running.keys() {
                    self.end_attempt(*number, at, "Cancelled", 0);
                }
            }
            Event::Concluded { frame, .. } | Event::ChildEnded { frame, .. } => {
                for (number, _) in run.running.iter().filter(|(_, running)| running.frame == *frame) {
                    self.end_attempt(*number, at, "Cancelled", 0);
                }
            }
            Event::Settled { unit, result: StepResult::Failed { message, .. }, .. } => {
                let last_lines = self.last_lines.remove(unit).unwrap_or_default();
                self.dead_letters.push(dead_letter(run, *unit, at, message, last_lines));
            }
            Event::Closed { frame, step, result: StepResult::Failed { message, .. } } => {
                let unit = Unit { frame: *frame, step: *step, index: 0 };
                self.dead_letters.push(dead_letter(run, unit, at, message, Vec::new()));
            }
            _ => {}
        }
    }

    fn start_attempt(&mut self, run: &Run, attempt: &Attempt, at: Timestamp) {
        let record = AttemptRecord {
            path: run.path(attempt.unit),
            worker: attempt.location.worker.clone(),
            ready_at: attempt.ready_at,
            started_at: at,
            ended_at: None,
            load_ms: 0,
            outcome: "Running".into(),
            batch: attempt.batch.map(|batch| BatchRecord { id: batch.id, size: batch.size }),
        };
        self.attempts.insert(attempt.number, record);
    }

    fn end_attempt(&mut self, number: u32, at: Timestamp, outcome: &str, load_ms: u32) {
        if let Some(record) = self.attempts.get_mut(&number) {
            record.ended_at = Some(at);
            record.outcome = outcome.into();
            record.load_ms = load_ms;
        }
    }
}

fn dead_letter(run: &Run, unit: Unit, at: Timestamp, error: &str, last_lines: Vec<String>) -> DeadLetter {
    let work = run.render_work(unit).ok();
    let input = work.map(|work| json!({"action": work.action, "input": work.input, "env": work.env}));
    DeadLetter {
        path: run.path(unit),
        at,
        error: error.strip_prefix("failed: ").unwrap_or(error).into(),
        input: input.filter(|input| encode(input).len() <= MAX_INPUT_BYTES),
        last_lines,
    }
}

/// Returns the steps of a frame, with those of their children. `children` has each child frame and its parent unit.
fn step_tree(run: &Run, frame: FrameId, children: &BTreeMap<StepRef, Vec<(Unit, FrameId)>>) -> Vec<StepNode> {
    let child = |(parent, child): &(Unit, FrameId)| (run.label(*parent), step_tree(run, *child, children));
    let node = |step| StepNode {
        step: StepStatus { output: None, artifacts: None, ..status::of_step(run, step, &mut Budget(usize::MAX)) },
        children: children.get(&step).into_iter().flatten().map(child).collect(),
    };
    run.steps(frame).map(node).collect()
}
