//! The items of a batch that are not in a call of the handler.

use std::{collections::VecDeque, mem::take, sync::Arc, time::Duration};

use limpet_protocol::Outcome;
use tokio::{sync::mpsc, time::timeout};

use crate::seat::{self, Member, Note, Seat, Signals};

/// How long a batch whose turn has come waits for the next of its items to have its files.
const MAX_DOWNLOAD_WAIT: Duration = Duration::from_secs(2);

pub struct Waiting {
    pub notes: mpsc::UnboundedReceiver<Note>,
    signals: Arc<Signals>,
    /// How many items have yet to join, or to say that they will not.
    awaited: usize,
    /// How many have joined, and have not left.
    present: usize,
    /// The groups of items that get a call each. At first there is one.
    groups: VecDeque<Vec<Member>>,
}

impl Waiting {
    /// Returns it with a seat for each of `count` items.
    pub fn new(count: usize) -> (Self, Vec<Seat>) {
        let signals = Arc::default();
        let (seats, notes) = seat::seats(count, &signals);
        (Self { notes, signals, awaited: count, present: 0, groups: [Vec::with_capacity(count)].into() }, seats)
    }

    pub fn handle(&mut self, note: Note) {
        match note {
            Note::Joined(member) => {
                self.awaited -= 1;
                self.present += 1;
                if let Some(group) = self.groups.front_mut() {
                    group.push(member);
                }
            }
            Note::Absent => self.awaited -= 1,
            Note::Left => self.present -= 1,
            Note::GaveUp(id) => {
                for member in self.groups.iter_mut().flat_map(|group| group.extract_if(.., |member| member.id == id)) {
                    member.end(Outcome::Declined);
                }
            }
        }
    }

    /// Waits until every item has joined, or has said that it will not. Those whose download lags go on by themselves.
    pub async fn assemble(&mut self) {
        while self.awaited > 0 {
            match timeout(MAX_DOWNLOAD_WAIT, self.notes.recv()).await {
                Ok(Some(note)) => self.handle(note),
                Ok(None) => return,
                Err(_) => self.signals.left_behind.cancel(),
            }
        }
    }

    /// Waits until the items that have ended have left.
    pub async fn wait_for_departures(&mut self) {
        while self.present > self.groups.iter().map(Vec::len).sum()
            && let Some(note) = self.notes.recv().await
        {
            self.handle(note);
        }
    }

    /// Gives every item back to the engine.
    pub async fn recall(&mut self) {
        self.signals.recalled.cancel();
        self.assemble().await;
        self.end_all(&Outcome::Recalled);
    }

    pub fn end_all(&mut self, outcome: &Outcome) {
        for member in take(&mut self.groups).into_iter().flatten() {
            member.end(outcome.clone());
        }
    }

    /// Puts groups before those that are waiting, so that a culprit is found as early as can be.
    pub fn run_next(&mut self, groups: Vec<Vec<Member>>) {
        for group in groups.into_iter().rev() {
            self.groups.push_front(group);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.iter().all(Vec::is_empty)
    }

    pub fn next_group(&mut self) -> Option<Vec<Member>> {
        while let Ok(note) = self.notes.try_recv() {
            self.handle(note);
        }
        self.groups.retain(|group| !group.is_empty());
        self.groups.pop_front()
    }
}
