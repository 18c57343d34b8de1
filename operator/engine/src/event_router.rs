//! Finds the runs that an external event may concern.

use std::{collections::VecDeque, mem::take, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use crate::{
    history::{ExternalEvent, SharedEntry},
    index::Index,
    plan::Plan,
};

/// How long events are kept for runs that arrive late. An event can reach the engine before a Workflow that is older.
const RETENTION: Duration = Duration::from_secs(60);
const MAX_RECENT: usize = 1000;

/// The subscriptions of runs to event names, and the most recent events.
#[derive(Debug, Default)]
pub struct EventRouter {
    /// By namespace and event name.
    subscribers: Index<(String, String), RunId>,
    recent: VecDeque<ExternalEvent>,
    /// After a restart, events are delivered again from here. Runs and Triggers skip those that they have had.
    cursor: u64,
    is_cursor_unsaved: bool,
}

impl EventRouter {
    pub fn subscribe(&mut self, plan: &Plan) {
        for name in plan.event_names() {
            self.subscribers.insert((plan.header.namespace.clone(), name.into()), plan.header.id.clone());
        }
    }

    pub fn unsubscribe(&mut self, plan: &Plan) {
        for name in plan.event_names() {
            self.subscribers.remove(&(plan.header.namespace.clone(), name.into()), &plan.header.id);
        }
    }

    pub fn is_duplicate(&self, event: &ExternalEvent) -> bool {
        event.sequence <= self.recent.back().map_or(self.cursor, |last| last.sequence)
    }

    pub fn subscribers_of(&self, event: &ExternalEvent) -> Vec<RunId> {
        self.subscribers.get(&(event.namespace.clone(), event.name.clone())).cloned().collect()
    }

    /// Returns the recent events that a new run with this plan subscribes to.
    pub fn recent_for(&self, plan: &Plan) -> Vec<ExternalEvent> {
        if plan.event_names().next().is_none() {
            return Vec::new();
        }
        let is_subscribed = |event: &&ExternalEvent| {
            event.namespace == plan.header.namespace && plan.event_names().any(|name| name == event.name)
        };
        self.recent.iter().filter(is_subscribed).cloned().collect()
    }

    /// Adds an event to the recent ones, and drops those that are too old.
    ///
    /// The cursor must not pass an event whose effects could still be lost, so it moves only if `is_committed`: no
    /// entry is waiting to be written.
    pub fn remember(&mut self, event: ExternalEvent, now: Timestamp, is_committed: bool) {
        while let Some(oldest) = self.recent.front()
            && (self.recent.len() >= MAX_RECENT || oldest.at + RETENTION < now)
        {
            if is_committed {
                self.cursor = oldest.sequence;
                self.is_cursor_unsaved = true;
            }
            self.recent.pop_front();
        }
        self.recent.push_back(event);
    }

    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    pub fn restore_cursor(&mut self, sequence: u64) {
        self.cursor = sequence;
    }

    /// Returns the entry that stores the cursor, if it has moved since the last call.
    pub fn take_cursor_entry(&mut self) -> Option<SharedEntry> {
        let is_unsaved = take(&mut self.is_cursor_unsaved);
        is_unsaved.then_some(SharedEntry::EventCursor(self.cursor))
    }
}
