//! Tracks the attempts and the bindings on this worker. Each heartbeat carries a copy of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use limpet_protocol::{BindingId, Gpus, Progress, Task, Token};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

/// How many tokens of recorded attempts are kept to detect duplicate run orders.
///
/// A run order is repeated only while it is unanswered, and its queue keeps order, so a duplicate is never far behind.
const MAX_RECORDED_TOKENS: usize = 4096;

/// The attempts and the bindings on this worker. An attempt is first running, then finished, then recorded.
#[derive(Default)]
pub struct AttemptRegistry {
    /// Attempts that are waiting to start, running or being stopped.
    pub running: BTreeMap<Token, RunningAttempt>,
    /// Attempts that have ended, and whose reports the engine has not yet recorded.
    pub finished: BTreeSet<Token>,
    /// The bindings that have a workspace or state on this worker.
    pub bindings: BTreeSet<BindingId>,
    /// Bindings that the operator has released, and that are not yet cleaned up.
    released: BTreeSet<BindingId>,
    /// The latest attempts whose reports the engine has recorded.
    recorded: BTreeSet<Token>,
    /// The tokens in `recorded`, oldest first.
    recorded_by_age: VecDeque<Token>,
}

/// The registry's entry for an attempt that has not ended.
pub struct RunningAttempt {
    pub progress: Option<Progress>,
    stop: CancellationToken,
    binding: Option<BindingId>,
    /// Set while the attempt has fetched its files, and waits for a slot.
    start: Option<oneshot::Sender<Option<Gpus>>>,
}

impl AttemptRegistry {
    /// Registers an attempt as running, and returns the signal that stops it. Returns `None` for a duplicate.
    pub fn admit(&mut self, task: &Task) -> Option<CancellationToken> {
        let token = &task.token;
        if self.running.contains_key(token) || self.finished.contains(token) || self.recorded.contains(token) {
            return None;
        }
        let stop = CancellationToken::new();
        let attempt = RunningAttempt { progress: None, stop: stop.clone(), binding: task.binding.clone(), start: None };
        self.running.insert(token.clone(), attempt);
        if let Some(binding) = &task.binding {
            self.bindings.insert(binding.clone());
        }
        Some(stop)
    }

    /// Registers a finished attempt as running again, and returns the signal that stops it.
    pub fn resume(&mut self, token: &Token) -> CancellationToken {
        let stop = CancellationToken::new();
        self.finished.remove(token);
        self.running
            .insert(token.clone(), RunningAttempt { progress: None, stop: stop.clone(), binding: None, start: None });
        stop
    }

    /// Marks an attempt as waiting for [`Self::start`], which gives it its devices.
    pub fn await_start(&mut self, token: &Token) -> oneshot::Receiver<Option<Gpus>> {
        let (sender, receiver) = oneshot::channel();
        if let Some(running) = self.running.get_mut(token) {
            running.start = Some(sender);
        }
        receiver
    }

    pub fn awaiting_start(&self) -> Vec<Token> {
        self.running.iter().filter(|(_, running)| running.start.is_some()).map(|(token, _)| token.clone()).collect()
    }

    /// Lets an attempt start, if it is waiting to.
    pub fn start(&mut self, token: &Token, gpus: Option<Gpus>) {
        if let Some(start) = self.running.get_mut(token).and_then(|running| running.start.take()) {
            // The attempt may have been stopped meanwhile.
            let _ = start.send(gpus);
        }
    }

    /// Signals a running attempt to stop, or marks any other attempt as finished so that it never starts.
    ///
    /// Returns whether the caller must send the report, because no attempt on this worker is going to.
    pub fn stop(&mut self, token: &Token) -> bool {
        match self.running.get(token) {
            Some(running) => {
                running.stop.cancel();
                false
            }
            None => self.finished.insert(token.clone()),
        }
    }

    /// Marks an attempt as ended, with its report still to be recorded.
    pub fn mark_finished(&mut self, token: &Token) {
        self.running.remove(token);
        self.finished.insert(token.clone());
    }

    /// Marks an attempt's report as recorded by the engine. Only the token is kept, to detect duplicates.
    pub fn mark_recorded(&mut self, token: Token) {
        self.finished.remove(&token);
        let is_new = self.recorded.insert(token.clone());
        if is_new {
            self.recorded_by_age.push_back(token);
        }
        if self.recorded.len() <= MAX_RECORDED_TOKENS {
            return;
        }
        if let Some(oldest) = self.recorded_by_age.pop_front() {
            self.recorded.remove(&oldest);
        }
    }

    /// Marks a binding as released. [`Self::take_idle_released`] returns it once its attempts have ended.
    pub fn release(&mut self, binding: BindingId) {
        self.released.insert(binding);
    }

    /// Removes and returns the released bindings that have no running attempt.
    pub fn take_idle_released(&mut self) -> Vec<BindingId> {
        let is_idle =
            |binding: &BindingId| self.running.values().all(|running| running.binding.as_ref() != Some(binding));
        let idle: Vec<_> = self.released.extract_if(.., is_idle).collect();
        self.bindings.retain(|binding| !idle.contains(binding));
        idle
    }
}

#[cfg(test)]
mod tests {
    use limpet_protocol::{Action, ReplayMode};

    use super::*;

    fn task() -> Task {
        let run: limpet_protocol::RunId = "run".parse().unwrap();
        Task {
            token: Token { run: run.clone(), number: 1 },
            binding: Some(BindingId { run, number: 1 }),
            incarnation: Default::default(),
            run_name: "run".into(),
            step: "step".into(),
            attempt: 1,
            replay_mode: ReplayMode::ColdReplay,
            lost: Default::default(),
            action: Action::Script("true".into()),
            input: Default::default(),
            env: Default::default(),
            output_format: None,
            timeout_ms: None,
            checkpoint: None,
            path: "step".into(),
            round: 0,
            key: None,
            gpus: None,
            traceparent: None,
            files: None,
            is_memoized: false,
        }
    }

    #[test]
    fn a_repeated_task_is_rejected_at_every_stage() {
        let mut registry = AttemptRegistry::default();
        let task = task();
        assert!(registry.admit(&task).is_some());
        assert!(registry.admit(&task).is_none());
        registry.mark_finished(&task.token);
        assert!(registry.admit(&task).is_none());
        registry.mark_recorded(task.token.clone());
        assert!(registry.admit(&task).is_none());
    }

    #[test]
    fn a_task_that_was_stopped_before_it_arrived_never_starts() {
        let mut registry = AttemptRegistry::default();
        let task = task();
        assert!(registry.stop(&task.token));
        registry.mark_recorded(task.token.clone());
        assert!(registry.admit(&task).is_none());
    }

    #[test]
    fn a_workspace_stays_until_its_last_step_is_dead() {
        let mut registry = AttemptRegistry::default();
        let task = task();
        registry.admit(&task);
        registry.release(task.binding.clone().unwrap());
        assert_eq!(registry.take_idle_released(), []);
        registry.mark_finished(&task.token);
        assert_eq!(registry.take_idle_released(), [task.binding.unwrap()]);
    }
}
