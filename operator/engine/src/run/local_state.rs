//! What a sticky run has left on its worker, and what it has lost.

use std::collections::VecDeque;

use limpet_protocol::{Incarnation, StateKinds};

use crate::history::{Attempt, Unit};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LocalState {
    pub was_bound: bool,
    pub restarts: u32,
    /// The incarnation that holds the run's `ctx.state`, unless that is empty.
    memory: Option<Incarnation>,
    /// The disk that holds the run's files, unless it has none.
    files: Option<String>,
    /// State that the run left on a worker that it gave up, and how that came.
    left_behind: Option<(StateKinds, String)>,
    /// What the attempts are told was lost, until the run has made progress again.
    pub cold: Option<StateKinds>,
    /// In the order of their first success, which is the order in which they replay.
    rebuilders: Vec<Rebuilder>,
    /// Units that must run again, in order, before any other sticky step.
    pub replays: VecDeque<Unit>,
}

/// A unit of a replay step that has succeeded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rebuilder {
    pub unit: Unit,
    /// The state that the run had after it.
    pub left: StateKinds,
    pub uses_handler: bool,
    pub attempts: u32,
}

impl Rebuilder {
    fn is_needed_after(&self, lost: StateKinds) -> bool {
        lost.workspace || self.uses_handler
    }
}

impl LocalState {
    /// The state that the run had and would not find on a worker with this memory and disk.
    pub fn missing(&self, incarnation: Incarnation, disk: &str) -> StateKinds {
        let here = StateKinds {
            memory: self.memory.is_some_and(|holder| holder != incarnation),
            workspace: self.files.as_ref().is_some_and(|holder| holder != disk),
        };
        here.union(self.missing_anywhere())
    }

    /// The state that it would find on no worker.
    pub fn missing_anywhere(&self) -> StateKinds {
        self.left_behind.as_ref().map(|(kinds, _)| *kinds).unwrap_or_default()
    }

    /// The session of the agent that holds, or held, the run's memory.
    pub fn memory_session(&self) -> Option<u64> {
        self.memory.map(|holder| holder.session)
    }

    /// Completes "the run lost its state …", if it left that behind.
    pub fn departure(&self) -> Option<&str> {
        self.left_behind.as_ref().map(|(_, how)| how.as_str())
    }

    /// The part of `lost` that no replay step brings back.
    pub fn beyond_replay(&self, lost: StateKinds) -> StateKinds {
        self.rebuilders.iter().filter(|it| it.is_needed_after(lost)).fold(lost, |rest, it| rest.without(it.left))
    }

    pub(super) fn leave(&mut self, how: &str) {
        let had = StateKinds { memory: self.memory.take().is_some(), workspace: self.files.take().is_some() };
        self.leave_behind(had, how);
        self.cold.get_or_insert_default();
    }

    pub(super) fn leave_behind(&mut self, state: StateKinds, how: &str) {
        if state.any() {
            self.left_behind = Some((self.missing_anywhere().union(state), how.into()));
        }
    }

    /// Returns the units that must run again.
    pub(super) fn accept_loss(&mut self, lost: StateKinds, replay: bool) -> Vec<Rebuilder> {
        self.memory.take_if(|_| lost.memory);
        self.files.take_if(|_| lost.workspace);
        self.left_behind = None;
        self.cold = Some(self.cold.unwrap_or_default().union(lost));
        let is_due = |it: &&Rebuilder| self.replays.contains(&it.unit) || (replay && it.is_needed_after(lost));
        let due: Vec<_> = self.rebuilders.iter().filter(is_due).copied().collect();
        self.replays = due.iter().map(|it| it.unit).collect();
        due
    }

    pub(super) fn restart(&mut self, lost: StateKinds) {
        *self = Self { was_bound: self.was_bound, restarts: self.restarts + 1, cold: Some(lost), ..Self::default() };
    }

    pub(super) fn add_rebuilder(&mut self, rebuilder: Rebuilder) {
        match self.rebuilders.iter_mut().find(|known| known.unit == rebuilder.unit) {
            Some(known) => known.attempts = rebuilder.attempts,
            None => self.rebuilders.push(rebuilder),
        }
    }

    pub(super) fn note_success(&mut self, attempt: &Attempt, memory: Option<bool>, workspace: bool) {
        if self.replays.pop_front_if(|unit| *unit == attempt.unit).is_none() {
            self.cold = None;
        }
        // Parallel steps can report out of order, and from both sides of a handler's restart. So a holder of state is
        // never forgotten on the word of another step, or its loss could go unnoticed.
        if workspace {
            self.files.get_or_insert_with(|| attempt.disk.clone());
        }
        if memory == Some(true) {
            self.memory = Some(self.memory.map_or(attempt.incarnation, |holder| holder.min(attempt.incarnation)));
        }
    }

    /// A step that had the worker to itself has found the state empty.
    pub(super) fn note_emptied(&mut self, attempt: &Attempt, memory: Option<bool>, workspace: bool) {
        self.files.take_if(|disk| !workspace && *disk == attempt.disk);
        self.memory.take_if(|holder| memory == Some(false) && *holder == attempt.incarnation);
    }
}
