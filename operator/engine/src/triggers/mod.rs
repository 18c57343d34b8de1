//! Triggers, which create Workflows on a schedule or from external events.
//!
//! A firing is stored before its Workflow is created, and has a deterministic name. So a crash neither loses nor
//! repeats one.

mod cron;
mod plan;
mod window;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::take,
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::TriggerId;
use serde_json::{Value, json};

use self::plan::Source;
pub use self::plan::TriggerPlan;
use crate::{
    history::{ExternalEvent, Firing, SharedEntry, TriggerState},
    index::Index,
    text::clip,
    timers::Timers,
};

const MAX_PROBLEM_BYTES: usize = 700;

/// What the engine knows of a Trigger, for its status.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TriggerView {
    /// The time of the last firing, and the name of its Workflow.
    pub last_firing: Option<(Timestamp, String)>,
    pub next_fire_at: Option<Timestamp>,
    /// Whether it is holding events in a `debounce` or `batch` window.
    pub is_gathering: bool,
    /// Why the last event or firing made no run.
    pub problem: Option<String>,
}

#[derive(Debug, Default)]
pub struct Triggers {
    plans: BTreeMap<TriggerId, Arc<TriggerPlan>>,
    states: BTreeMap<TriggerId, TriggerState>,
    /// By namespace and event name.
    subscribers: Index<(String, String), TriggerId>,
    timers: Timers<TriggerId>,
    /// The firings whose Workflows are not yet known to exist, by id.
    pending_firings: BTreeMap<String, Firing>,
    /// The ids of the pending firings that the host has not been given yet.
    unsent_firings: BTreeSet<String>,
    /// The entries about firings that have yet to be stored.
    firing_entries: Vec<SharedEntry>,
    /// The Triggers whose state has yet to be stored.
    unsaved: BTreeSet<TriggerId>,
    /// The Triggers whose status may have changed.
    changed: BTreeSet<TriggerId>,
    /// The time of this engine's first decision. A scheduled time before it was missed.
    started_at: Option<Timestamp>,
}

impl Triggers {
    pub fn restore(&mut self, id: TriggerId, state: Option<Box<TriggerState>>) {
        match state {
            Some(state) => self.states.insert(id, *state),
            None => self.states.remove(&id),
        };
    }

    pub fn restore_firing(&mut self, id: String, firing: Option<Box<Firing>>) {
        match firing {
            Some(firing) => self.pending_firings.insert(id.clone(), *firing),
            None => self.pending_firings.remove(&id),
        };
        self.unsent_firings.insert(id);
    }

    /// Adds a Trigger, or replaces its spec.
    pub fn set(&mut self, plan: TriggerPlan, now: Timestamp) {
        let id = plan.header.id.clone();
        let old_plan = self.remove_plan(&id);
        let state = self.states.entry(id.clone()).or_default();
        match &plan.source {
            Source::Cron(cron) => {
                // The times that passed during a pause, or under another schedule, are not made up.
                let fingerprint = format!("{} {}", cron.fingerprint, plan.is_paused);
                let was_paused = old_plan.is_some_and(|old| old.is_paused);
                if was_paused || state.schedule.as_ref().is_none_or(|(known, _)| *known != fingerprint) {
                    let from = if state.schedule.is_none() { plan.header.created_at } else { now };
                    state.schedule = Some((fingerprint, from));
                    self.unsaved.insert(id.clone());
                }
            }
            Source::Event(source) => {
                self.subscribers.insert((plan.header.namespace.clone(), source.name.clone()), id.clone());
            }
        }
        self.timers.set(&id, Some(now));
        self.changed.insert(id.clone());
        self.plans.insert(id, Arc::new(plan));
    }

    pub fn remove(&mut self, id: &TriggerId) {
        self.remove_plan(id);
        let old_state = self.states.remove(id);
        if old_state.is_some() {
            self.unsaved.insert(id.clone());
        }
    }

    fn remove_plan(&mut self, id: &TriggerId) -> Option<Arc<TriggerPlan>> {
        let plan = self.plans.remove(id)?;
        if let Source::Event(source) = &plan.source {
            self.subscribers.remove(&(plan.header.namespace.clone(), source.name.clone()), id);
        }
        Some(plan)
    }

    /// Records that the Workflow of a firing has been created.
    pub fn acknowledge(&mut self, id: &str) {
        let firing = self.pending_firings.remove(id);
        if firing.is_some() {
            self.firing_entries.push(SharedEntry::Firing { id: id.into(), firing: None });
        }
    }

    pub fn receive(&mut self, event: &ExternalEvent) {
        let subscribers = self.subscribers.get(&(event.namespace.clone(), event.name.clone()));
        let plans: Vec<_> = subscribers.filter_map(|id| self.plans.get(id)).cloned().collect();
        for plan in plans {
            self.receive_for(&plan, event);
        }
    }

    fn receive_for(&mut self, plan: &TriggerPlan, event: &ExternalEvent) {
        let id = &plan.header.id;
        // A window that closed before the event must not take it in, however late both are handled.
        self.fire_closed_windows(plan, event.at);
        let (Source::Event(source), Some(state)) = (&plan.source, self.states.get_mut(id)) else { return };
        if event.sequence <= state.last_event || event.at < plan.header.created_at {
            return;
        }
        state.last_event = event.sequence;
        if !plan.is_paused {
            match source.window_key(&event.data) {
                Ok(Some(key)) => window::add(&mut state.windows, key, event, &source.policy),
                Ok(None) => {}
                Err(error) => state.problem = Some(clip(&format!("an event made no run: {error}"), MAX_PROBLEM_BYTES)),
            }
        }
        self.fire_closed_windows(plan, event.at);
        self.timers.set(id, Some(event.at));
        self.unsaved.insert(id.clone());
    }

    /// Fires what is due. Returns the entries to store, and the Workflows to create once they are stored.
    pub fn decide(&mut self, now: Timestamp) -> (Vec<SharedEntry>, Vec<Firing>) {
        if self.started_at.is_none() {
            self.started_at = Some(now);
            // These Triggers were deleted while no engine was running.
            for (id, _) in self.states.extract_if(.., |id, _| !self.plans.contains_key(id)) {
                self.unsaved.insert(id);
            }
        }
        while let Some(id) = self.timers.pop_due(now) {
            let Some(plan) = self.plans.get(&id).cloned() else { continue };
            self.fire_closed_windows(&plan, now);
            self.fire_schedule(&plan, now);
            let wake =
                self.states.get(&id).and_then(|state| window::next_close(&state.windows).or(next_time(&plan, state)));
            self.timers.set(&id, wake.filter(|wake| *wake > now));
        }

        // The firings come first. If a crash leaves only them stored, the same ones are made again.
        let mut entries = take(&mut self.firing_entries);
        for id in take(&mut self.unsaved) {
            self.changed.insert(id.clone());
            entries.push(SharedEntry::Trigger { state: self.states.get(&id).cloned().map(Box::new), id });
        }
        let unsent = take(&mut self.unsent_firings);
        (entries, unsent.iter().filter_map(|id| self.pending_firings.get(id)).cloned().collect())
    }

    /// Fires for the latest scheduled time that has come, if any.
    fn fire_schedule(&mut self, plan: &TriggerPlan, now: Timestamp) {
        let (Source::Cron(cron), false) = (&plan.source, plan.is_paused) else { return };
        let schedule = self.states.get_mut(&plan.header.id).and_then(|state| state.schedule.as_mut());
        let Some((_, handled_until)) = schedule else { return };
        let Some(time) = cron.latest(*handled_until, now) else { return };
        *handled_until = time;
        self.unsaved.insert(plan.header.id.clone());
        let was_missed = self.started_at.is_some_and(|started_at| time < started_at);
        if !was_missed || cron.fires_missed {
            self.fire(plan, &(time.as_millis() / 1000).to_string(), time, &[("event", &json!({"time": time}))]);
        }
    }

    fn fire_closed_windows(&mut self, plan: &TriggerPlan, now: Timestamp) {
        let id = &plan.header.id;
        while let Some(state) = self.states.get_mut(id)
            && let Some(window) = window::take_closed(&mut state.windows, now)
        {
            self.unsaved.insert(id.clone());
            if !plan.is_paused {
                let events: Value = window.events.iter().map(|event| (**event).clone()).collect();
                let last = window.events.last().cloned().unwrap_or_default();
                self.fire(plan, &window.first_sequence.to_string(), now, &[("event", &last), ("events", &events)]);
            }
        }
    }

    /// `number` tells this firing apart from the Trigger's others.
    fn fire(&mut self, plan: &TriggerPlan, number: &str, at: Timestamp, variables: &[(&str, &Value)]) {
        let state = self.states.entry(plan.header.id.clone()).or_default();
        match plan.firing(number, variables) {
            Ok(firing) => {
                state.last_firing = Some((at, firing.name.clone()));
                state.problem = None;
                let id = firing.id.clone();
                self.firing_entries
                    .push(SharedEntry::Firing { id: id.clone(), firing: Some(Box::new(firing.clone())) });
                self.pending_firings.insert(id.clone(), firing);
                self.unsent_firings.insert(id);
            }
            Err(error) => state.problem = Some(clip(&format!("a firing made no run: {error}"), MAX_PROBLEM_BYTES)),
        }
    }

    pub fn next_wake(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn take_views(&mut self) -> Vec<(TriggerId, TriggerView)> {
        let mut views = Vec::new();
        for id in take(&mut self.changed) {
            let (Some(plan), Some(state)) = (self.plans.get(&id), self.states.get(&id)) else { continue };
            let view = TriggerView {
                last_firing: state.last_firing.clone(),
                next_fire_at: next_time(plan, state),
                is_gathering: !state.windows.is_empty(),
                problem: state.problem.clone(),
            };
            views.push((id, view));
        }
        views
    }
}

/// Returns the next scheduled time of a Trigger that has a schedule and is not paused.
fn next_time(plan: &TriggerPlan, state: &TriggerState) -> Option<Timestamp> {
    let (Source::Cron(cron), false) = (&plan.source, plan.is_paused) else { return None };
    let (_, handled_until) = state.schedule.as_ref()?;
    cron.after(*handled_until)
}
