//! Tracks the files and memory that a sticky group has on its worker, and what it has lost.

use std::collections::VecDeque;

use limpet_protocol::{Incarnation, Save, StateKinds};

use crate::history::{Attempt, Unit};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalState {
    /// Whether the group has ever had a binding.
    pub was_bound: bool,
    /// How often the group has started again under `onStateLoss: restart`.
    pub restarts: u32,
    /// The incarnation that holds the group's `ctx.state`, unless that is empty.
    memory: Option<Incarnation>,
    /// The disk that holds the group's files, unless it has none or they are saved.
    files: Option<String>,
    /// The latest save of the workspace, under `persistWorkspace`.
    pub save: Option<Save>,
    /// The state that the group left on a worker that it is no longer bound to, and how that happened.
    abandoned: Option<(StateKinds, String)>,
    /// The loss that new attempts are told of, until a step other than a replay succeeds.
    pub loss_to_report: Option<StateKinds>,
    /// In the order of their first success, which is the order in which they are replayed.
    replayable: Vec<Replayable>,
    /// The units that must run again, in order, before any other sticky step.
    pub pending_replays: VecDeque<Unit>,
}

/// A unit of a `replay: true` step that has succeeded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Replayable {
    pub unit: Unit,
    /// The state that the group had after it.
    pub state_after: StateKinds,
    pub uses_handler: bool,
    pub attempts: u32,
}

impl Replayable {
    /// Returns whether it can have built any of the lost state. A command cannot have built memory.
    fn is_needed_after(&self, lost: StateKinds) -> bool {
        lost.workspace || self.uses_handler
    }
}

impl LocalState {
    /// Returns the state that the group had, and would not find on a worker with this incarnation and disk.
    pub fn missing_on(&self, incarnation: Incarnation, disk: &str) -> StateKinds {
        let here = StateKinds {
            memory: self.memory.is_some_and(|holder| holder != incarnation),
            workspace: self.files.as_ref().is_some_and(|holder| holder != disk),
        };
        here.union(self.missing_everywhere())
    }

    /// Returns the state that the group had, and would find on no worker.
    pub fn missing_everywhere(&self) -> StateKinds {
        self.abandoned.as_ref().map(|(kinds, _)| *kinds).unwrap_or_default()
    }

    /// Returns the session of the agent that holds, or held, the group's memory.
    pub fn memory_session(&self) -> Option<u64> {
        self.memory.map(|holder| holder.session)
    }

    /// Returns the end of the sentence "the run lost its state …", if the group left state behind.
    pub fn abandonment(&self) -> Option<&str> {
        self.abandoned.as_ref().map(|(_, how)| how.as_str())
    }

    /// Returns the part of `lost` that no replay step rebuilds.
    pub fn not_rebuilt_by_replay(&self, lost: StateKinds) -> StateKinds {
        let replays = self.replayable.iter().filter(|replay| replay.is_needed_after(lost));
        replays.fold(lost, |rest, replay| rest.without(replay.state_after))
    }

    /// Records that the group left its worker, and so all of its state.
    pub(super) fn leave_worker(&mut self, how: &str) {
        let had = StateKinds { memory: self.memory.is_some(), workspace: self.files.is_some() };
        self.memory = None;
        self.files = None;
        self.abandon(had, how);
        self.loss_to_report.get_or_insert_default();
    }

    pub(super) fn abandon(&mut self, state: StateKinds, how: &str) {
        if state.any() {
            self.abandoned = Some((self.missing_everywhere().union(state), how.into()));
        }
    }

    /// Records that the group continues without `lost`. Returns the units that must be replayed.
    pub(super) fn accept_loss(&mut self, lost: StateKinds, replay: bool) -> Vec<Replayable> {
        if lost.memory {
            self.memory = None;
        }
        if lost.workspace {
            self.files = None;
        }
        self.abandoned = None;
        self.loss_to_report = Some(self.loss_to_report.unwrap_or_default().union(lost));
        let is_due = |candidate: &&Replayable| {
            self.pending_replays.contains(&candidate.unit) || (replay && candidate.is_needed_after(lost))
        };
        let due: Vec<_> = self.replayable.iter().filter(is_due).copied().collect();
        self.pending_replays = due.iter().map(|replay| replay.unit).collect();
        due
    }

    pub(super) fn restart(&mut self, lost: StateKinds) {
        *self = Self {
            was_bound: self.was_bound,
            restarts: self.restarts + 1,
            loss_to_report: Some(lost),
            ..Self::default()
        };
    }

    pub(super) fn record_save(&mut self, save: Save) {
        if self.save.is_none_or(|latest| latest.sequence <= save.sequence) {
            self.save = Some(save);
        }
    }

    pub(super) fn add_replayable(&mut self, replayable: Replayable) {
        match self.replayable.iter_mut().find(|known| known.unit == replayable.unit) {
            Some(known) => known.attempts = replayable.attempts,
            None => self.replayable.push(replayable),
        }
    }

    /// Records the state that a successful attempt found on its worker when it ended.
    pub(super) fn record_success(&mut self, attempt: &Attempt, memory: Option<bool>, workspace: bool) {
        if self.pending_replays.front() == Some(&attempt.unit) {
            self.pending_replays.pop_front();
        } else {
            self.loss_to_report = None;
        }
        // Parallel steps can report out of order, and from both sides of a handler's restart. So one step's report
        // never replaces an older holder of state, or the loss of that state could go unnoticed.
        if workspace && self.files.is_none() {
            self.files = Some(attempt.disk.clone());
        }
        if memory == Some(true) {
            self.memory = Some(self.memory.map_or(attempt.incarnation, |holder| holder.min(attempt.incarnation)));
        }
    }

    /// Forgets the state that an attempt found empty. Call this only if it had the workspace to itself.
    pub(super) fn forget_emptied(&mut self, attempt: &Attempt, memory: Option<bool>, workspace: bool) {
        if !workspace && self.files.as_ref() == Some(&attempt.disk) {
            self.files = None;
        }
        if memory == Some(false) && self.memory == Some(attempt.incarnation) {
            self.memory = None;
        }
    }
}
