//! What the agent holds. Each heartbeat is a copy of this.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use limpet_protocol::{Progress, Task, Tenancy, Token};
use tokio_util::sync::CancellationToken;

/// A task is repeated only while it is unanswered, and its queue keeps order, so a copy is never far behind.
const REMEMBERED_TOKENS: usize = 4096;

#[derive(Default)]
pub struct Ledger {
    pub running: BTreeMap<Token, Running>,
    /// Attempts whose reports the engine has not yet recorded.
    pub finished: BTreeSet<Token>,
    pub tenancies: BTreeSet<Tenancy>,
    released: BTreeSet<Tenancy>,
    /// The attempts that were recorded last, and the same by age.
    past: BTreeSet<Token>,
    past_in_order: VecDeque<Token>,
}

pub struct Running {
    pub progress: Option<Progress>,
    stop: CancellationToken,
    tenancy: Option<Tenancy>,
}

impl Ledger {
    /// Returns the signal that stops the attempt, unless it has been here before.
    pub fn admit(&mut self, task: &Task) -> Option<CancellationToken> {
        let token = &task.token;
        if self.running.contains_key(token) || self.finished.contains(token) || self.past.contains(token) {
            return None;
        }
        let stop = CancellationToken::new();
        self.running
            .insert(token.clone(), Running { progress: None, stop: stop.clone(), tenancy: task.tenancy.clone() });
        self.tenancies.extend(task.tenancy.clone());
        Some(stop)
    }

    /// Returns whether the caller must report, because no attempt here is going to.
    pub fn stop(&mut self, token: &Token) -> bool {
        match self.running.get(token) {
            Some(running) => {
                running.stop.cancel();
                false
            }
            None => self.finished.insert(token.clone()),
        }
    }

    pub fn finish(&mut self, token: &Token) {
        self.running.remove(token);
        self.finished.insert(token.clone());
    }

    pub fn recorded(&mut self, token: Token) {
        self.finished.remove(&token);
        if self.past.insert(token.clone()) {
            self.past_in_order.push_back(token);
        }
        if self.past.len() > REMEMBERED_TOKENS
            && let Some(oldest) = self.past_in_order.pop_front()
        {
            self.past.remove(&oldest);
        }
    }

    pub fn release(&mut self, tenancy: Tenancy) {
        self.released.insert(tenancy);
    }

    /// The released tenancies in which nothing runs any more.
    pub fn take_vacated(&mut self) -> Vec<Tenancy> {
        let is_vacated =
            |tenancy: &Tenancy| self.running.values().all(|running| running.tenancy.as_ref() != Some(tenancy));
        let vacated: Vec<_> = self.released.extract_if(.., is_vacated).collect();
        self.tenancies.retain(|tenancy| !vacated.contains(tenancy));
        vacated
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
            tenancy: Some(Tenancy { run, number: 1 }),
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
        }
    }

    #[test]
    fn a_repeated_task_is_refused_at_every_stage() {
        let (mut ledger, task) = (Ledger::default(), task());
        assert!(ledger.admit(&task).is_some());
        assert!(ledger.admit(&task).is_none());
        ledger.finish(&task.token);
        assert!(ledger.admit(&task).is_none());
        ledger.recorded(task.token.clone());
        assert!(ledger.admit(&task).is_none());
    }

    #[test]
    fn a_task_that_was_stopped_before_it_arrived_never_starts() {
        let (mut ledger, task) = (Ledger::default(), task());
        assert!(ledger.stop(&task.token));
        ledger.recorded(task.token.clone());
        assert!(ledger.admit(&task).is_none());
    }

    #[test]
    fn a_workspace_stays_until_its_last_step_is_dead() {
        let (mut ledger, task) = (Ledger::default(), task());
        ledger.admit(&task);
        ledger.release(task.tenancy.clone().unwrap());
        assert_eq!(ledger.take_vacated(), []);
        ledger.finish(&task.token);
        assert_eq!(ledger.take_vacated(), [task.tenancy.unwrap()]);
    }
}
