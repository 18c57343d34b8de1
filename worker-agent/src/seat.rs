//! Connects one item of a batch with the batch.
//!
//! An item is an attempt like any other, which fetches its files and stores its results by itself. In place of a slot
//! of its own it has a [`Seat`], and the batch keeps its slot until every seat is given up.

use std::{sync::Arc, time::Duration};

use limpet_protocol::{Outcome, RunId};
use serde_json::value::RawValue;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::{attempt_log::AttemptLog, connection::wire::FromHandler};

/// An item's place in a batch.
pub struct Seat {
    notes: mpsc::UnboundedSender<Note>,
    has_joined: bool,
    pub signals: Arc<Signals>,
}

/// What a batch tells the items that are still fetching their files.
#[derive(Default)]
pub struct Signals {
    pub recalled: CancellationToken,
    /// The batch starts without them.
    pub left_behind: CancellationToken,
}

/// What an item tells its batch.
pub enum Note {
    Joined(Member),
    /// An item will never join.
    Absent,
    /// An item that had joined has ended, and has copied its files.
    Left,
    /// The item with this id no longer wants its result.
    GaveUp(u64),
}

/// An item that is ready to be run.
pub struct Member {
    /// The id by which the handler's messages name it.
    pub id: u64,
    /// Its part of the request to the handler.
    pub request: Box<RawValue>,
    pub run: RunId,
    pub timeout: Option<Duration>,
    pub log: Arc<AttemptLog>,
    /// Whether it has files to copy after its task, which it must do before the slot is used again.
    pub keeps_slot: bool,
    pub has_given_up: bool,
    /// Whether it has been in a call that gave it no result.
    pub is_repeated: bool,
    pub messages: mpsc::UnboundedSender<FromHandler>,
}

/// Returns the seats of a batch, and the receiver of their notes. That ends when all seats have been dropped.
pub fn seats(count: usize, signals: &Arc<Signals>) -> (Vec<Seat>, mpsc::UnboundedReceiver<Note>) {
    let (sender, notes) = mpsc::unbounded_channel();
    let seat = |_| Seat { notes: sender.clone(), has_joined: false, signals: Arc::clone(signals) };
    ((0..count).map(seat).collect(), notes)
}

// A batch outlives its seats, so no note is lost.
impl Seat {
    pub fn join(&mut self, member: Member) {
        self.has_joined = true;
        let _ = self.notes.send(Note::Joined(member));
    }

    pub fn give_up(&self, id: u64) {
        let _ = self.notes.send(Note::GaveUp(id));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let _ = self.notes.send(if self.has_joined { Note::Left } else { Note::Absent });
    }
}

impl Member {
    /// Ends the item, which has no result from the handler.
    pub fn end(self, outcome: Outcome) {
        self.send(FromHandler::Ended(outcome));
    }

    pub fn send(&self, message: FromHandler) {
        let _ = self.messages.send(message);
    }
}
