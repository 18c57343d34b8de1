//! Simulates how an agent runs batches, and checks what the handler finds in them.

use std::{collections::BTreeMap, ops::AddAssign, time::Duration};

use limpet_protocol::{Action, Batch, BatchId, Batching, LaneId, Outcome, Report, Task, Token};

use super::{World, world::SimEvent};

/// The name of the task that takes batches. They are formed by the input `model`.
pub const BATCHED_TASK: &str = "batched";

/// What a workload has led to, so that a test can tell that it is not too tame.
#[derive(Clone, Copy, Debug, Default)]
pub struct BatchCoverage {
    pub shared_by_runs: usize,
    pub shared_by_sticky_runs: usize,
    pub sent_ahead: usize,
    pub recalled: usize,
    pub withdrawn: usize,
    pub lost: usize,
}

impl AddAssign for BatchCoverage {
    fn add_assign(&mut self, other: Self) {
        self.shared_by_runs += other.shared_by_runs;
        self.shared_by_sticky_runs += other.shared_by_sticky_runs;
        self.sent_ahead += other.sent_ahead;
        self.recalled += other.recalled;
        self.withdrawn += other.withdrawn;
        self.lost += other.lost;
    }
}

/// An agent's batches.
#[derive(Default)]
pub struct Batches {
    /// Those that wait for their lane.
    waiting: BTreeMap<BatchId, Batch>,
    /// The lane of each item that is running.
    pub lanes: BTreeMap<Token, LaneId>,
}

impl Batches {
    pub fn waiting_tasks(&self) -> impl Iterator<Item = &Task> {
        self.waiting.values().flat_map(|batch| &batch.tasks)
    }

    /// Removes an item, if it has not started.
    pub fn remove(&mut self, token: &Token) {
        for batch in self.waiting.values_mut() {
            batch.tasks.retain(|task| task.token != *token);
        }
    }
}

impl World {
    /// Makes a worker's handler announce the task [`BATCHED_TASK`].
    pub fn take_batches(&mut self, machine: usize, size: u32, wait: Duration) {
        let batching = Batching { size, by: vec!["model".into()], wait_ms: wait.as_millis() as u64 };
        self.machines[machine].batching = Some(batching);
    }

    pub(super) fn receive_batch(&mut self, index: usize, mut batch: Batch) {
        let agent = self.machines[index].agent.as_mut().unwrap();
        batch
            .tasks
            .retain(|task| task.incarnation.session == agent.incarnation.session && !agent.seen.contains(&task.token));
        agent.seen.extend(batch.tasks.iter().map(|task| task.token.clone()));
        let Batch { id, lane, tasks } = batch;
        agent.batches.waiting.entry(id).or_insert(Batch { id, lane, tasks: Vec::new() }).tasks.extend(tasks);
        self.start_due_batches(index);
    }

    pub(super) fn recall_batch(&mut self, index: usize, id: BatchId) {
        let recalled = self.machines[index].agent.as_mut().unwrap().batches.waiting.remove(&id);
        for task in recalled.into_iter().flat_map(|batch| batch.tasks) {
            self.audit.batches.recalled += 1;
            self.report(index, Report::from_outcome(task.token, Outcome::Recalled));
        }
    }

    /// Starts each batch whose lane is free.
    pub(super) fn start_due_batches(&mut self, index: usize) {
        while let Some(agent) = &mut self.machines[index].agent {
            let Batches { waiting, lanes } = &mut agent.batches;
            lanes.retain(|token, _| agent.running.contains_key(token));
            let is_due = |_: &BatchId, batch: &mut Batch| lanes.values().all(|lane| *lane != batch.lane);
            let Some((_, batch)) = waiting.extract_if(.., is_due).next() else { return };
            lanes.extend(batch.tasks.iter().map(|task| (task.token.clone(), batch.lane)));
            self.check_batch(index, &batch);
            let first = self.executions.len();
            for task in batch.tasks {
                // A simulated download takes its time, so the batch leaves such an item behind.
                if task.files.as_ref().is_some_and(|files| files.has_references || files.persists_workspace) {
                    let token = task.token.clone();
                    self.machines[index].agent.as_mut().unwrap().batches.lanes.remove(&token);
                    self.begin_fetch(index, task);
                    self.yield_slot(index, &token);
                } else {
                    self.begin_step_if_current(index, task);
                }
            }
            for execution in &mut self.executions[first..] {
                execution.batch = Some(batch.id);
            }
        }
    }

    pub(super) fn start_due_batches_soon(&mut self, index: usize) {
        self.after(Duration::ZERO, SimEvent::LaneFreed(index));
    }

    fn check_batch(&mut self, index: usize, Batch { tasks, .. }: &Batch) {
        let size = self.machines[index].batching.as_ref().expect("the handler takes no batches").size;
        assert!(tasks.len() <= size as usize, "a batch is too large");
        let Some(first) = tasks.first() else { return };
        for task in tasks {
            assert_eq!(task.action, Action::Task(BATCHED_TASK.into()));
            assert_eq!(task.input["model"], first.input["model"], "a batch mixes models");
            assert_eq!((&task.gpus, task.incarnation), (&first.gpus, first.incarnation));
        }
        let mut of_others = tasks.iter().filter(|task| task.token.run != first.token.run).peekable();
        self.audit.batches.shared_by_runs += usize::from(of_others.peek().is_some());
        self.audit.batches.shared_by_sticky_runs += usize::from(of_others.any(|task| task.binding.is_some()));
    }
}
