//! The loop around the engine, and what NATS keeps for it.

use std::{collections::BTreeMap, mem::take, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::{Heartbeat, Report, RunId, WorkerId};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    Weather, World,
    world::{Happening, SECOND},
};
use crate::{Decisions, ExternalEvent, Engine, Entry, Input, SharedEntry, Settings};

#[derive(Default)]
pub struct Store {
    pub histories: BTreeMap<RunId, Vec<Entry>>,
    pub shared_entries: Vec<SharedEntry>,
    pub events: Vec<ExternalEvent>,
}

#[derive(Default)]
pub struct Operator {
    pub engine: Option<Engine>,
    pub settings: Settings,
    pub is_nats_down: bool,
    /// It is to die in the middle of its next commit.
    pub is_doomed: bool,
    /// When it last started, or found NATS again.
    pub able_since: Timestamp,
    next_turn: Option<Timestamp>,
    replies: Vec<(usize, Happening)>,
}

fn stored<T: Serialize + DeserializeOwned>(value: &T) -> T {
    serde_json::from_slice(&serde_json::to_vec(value).unwrap()).unwrap()
}

impl World {
    pub fn stop_operator(&mut self) {
        self.operator.engine = None;
        self.operator.replies.clear();
    }

    pub fn start_operator(&mut self) {
        let mut engine = Engine::new(self.operator.settings);
        self.store.shared_entries.iter().for_each(|note| engine.restore_shared(note.clone()));
        let mut unfinished: Vec<_> = self.workflows.iter().filter(|(_, it)| !it.status.is_finished()).collect();
        unfinished.sort_by_key(|(_, workflow)| workflow.submission.plan.header.created_at);
        let unfinished: Vec<RunId> = unfinished.into_iter().map(|(id, _)| id.clone()).collect();
        unfinished
            .iter()
            .filter_map(|id| self.store.histories.get(id))
            .for_each(|history| engine.restore(history).unwrap());
        let missed: Vec<_> =
            self.store.events.iter().filter(|it| it.sequence > engine.event_cursor()).cloned().collect();

        (self.operator.engine, self.operator.able_since) = (Some(engine), self.now);
        (0..self.machines.len()).for_each(|machine| self.tell_facts(machine));
        self.tell_triggers();
        unfinished.iter().for_each(|id| self.submit(id));
        missed.into_iter().for_each(|event| self.tell(Input::Event(event)));
    }

    pub(super) fn tell(&mut self, input: Input) {
        if let Some(engine) = &mut self.operator.engine {
            engine.handle(input, self.now);
            self.turn_soon();
        }
    }

    pub(super) fn tell_facts(&mut self, machine: usize) {
        self.tell(Input::Worker(Box::new(self.machines[machine].facts.clone())));
    }

    fn listener(&mut self) -> Option<&mut Engine> {
        self.operator.engine.as_mut().filter(|_| !self.operator.is_nats_down)
    }

    pub(super) fn pulse(&mut self) {
        self.after(SECOND, Happening::Pulse);
        if let Some(engine) = self.listener() {
            engine.pulse();
            self.turn_soon();
        }
    }

    pub(super) fn hear_heartbeat(&mut self, machine: usize, id: &WorkerId, heartbeat: Heartbeat) {
        let (now, session, sent_at) =
            (self.now, heartbeat.incarnation.session, Timestamp::from_millis(heartbeat.beat.cast_signed()));
        let Some(reply) = self.listener().map(|engine| engine.heartbeat(id, heartbeat, now)) else { return };
        self.operator.replies.push((machine, Happening::Answer(machine, session, sent_at, reply)));
        self.turn_soon();
    }

    pub(super) fn hear_report(&mut self, machine: usize, id: &WorkerId, report: Report) {
        let (now, token) = (self.now, report.token.clone());
        if let Some(engine) = self.listener() {
            engine.report(id, report, now);
            engine.schedule(now);
            self.operator.replies.push((machine, Happening::Recorded(machine, token)));
            self.turn_soon();
        }
    }

    /// The delay lets several inputs share one commit.
    pub(super) fn turn_soon(&mut self) {
        let delay = self.millis(0..3);
        self.turn_at(self.now + delay);
    }

    fn turn_at(&mut self, at: Timestamp) {
        if self.operator.next_turn.is_none_or(|next| at < next) {
            self.operator.next_turn = Some(at);
            self.after(at.since(self.now), Happening::Turn);
        }
    }

    pub(super) fn turn(&mut self) {
        let now = self.now;
        if self.operator.next_turn.take_if(|at| *at == now).is_none() {
            return;
        }
        let Some(Decisions { mut shared_entries, mut entries, orders, firings }) =
            self.listener().map(|engine| engine.decide(now))
        else {
            return;
        };
        let dies = !(entries.is_empty() && shared_entries.is_empty()) && take(&mut self.operator.is_doomed);
        if dies {
            let written = self.rng.usize(..=shared_entries.len() + entries.len());
            entries.truncate(written.saturating_sub(shared_entries.len()));
            shared_entries.truncate(written);
        }
        self.commit(&shared_entries, &entries);
        if dies {
            return self.crash_operator();
        }
        self.check_the_engine(&entries);

        for (id, order) in orders {
            if let Some(machine) = self.machines.iter().position(|machine| machine.facts.id == id) {
                let delay = self.millis(1..3);
                match self.machines[machine].is_cut_off {
                    // Its queue keeps what it is not there to take.
                    true => self.after(delay, Happening::Order(machine, id, order)),
                    false => self.send(machine, Happening::Order(machine, id, order)),
                }
            }
        }
        take(&mut self.operator.replies).into_iter().for_each(|(machine, reply)| self.send(machine, reply));
        for firing in firings {
            if !self.workflows.contains_key(&firing.name.parse().unwrap()) {
                self.create(&firing.name, &json!({"template": firing.template, "params": firing.params}));
            }
            self.after(Duration::from_millis(20), Happening::Fired(firing.id));
        }
        self.publish_changes();
    }

    fn commit(&mut self, shared_entries: &[SharedEntry], entries: &[(RunId, Entry)]) {
        self.store.shared_entries.extend(shared_entries.iter().map(stored));
        // A write whose answer was lost is repeated.
        let is_repeated = self.weather > Weather::Calm && self.one_in(30);
        for (id, entry) in entries {
            if self.is_traced {
                println!("{}   {id}: {:?}", self.now, entry.event);
            }
            let entry = stored(entry);
            self.check_entry(id, &entry);
            self.store.histories.entry(id.clone()).or_default().push(entry);
        }
        for (id, entry) in entries.iter().filter(|_| is_repeated) {
            self.store.histories.entry(id.clone()).or_default().push(entry.clone());
        }
    }

    fn publish_changes(&mut self) {
        let Some(engine) = &mut self.operator.engine else { return };
        let (changes, wake) = (engine.take_changes(), engine.next_wake());
        for (id, status) in changes.runs {
            let workflow = self.workflows.get_mut(&id).unwrap();
            assert!(!workflow.status.is_finished(), "{id} changed after its end");
            let is_finished = status.is_finished();
            workflow.status = status;
            if is_finished {
                self.unfinished -= 1;
                self.tell(Input::Forget(id));
            }
        }
        for (key, view) in changes.workers {
            let machine = self.machines.iter().position(|machine| machine.facts.key == key).unwrap();
            self.follow_view(machine, view);
        }
        if let Some(at) = wake {
            assert!(at > self.now, "the engine left work that was due");
            self.turn_at(at);
        }
    }
}
