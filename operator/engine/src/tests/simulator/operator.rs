//! Simulates the runtime's event loop, and the storage in NATS.

use std::{collections::BTreeMap, mem::take, time::Duration};

use limpet_crds::Timestamp;
use limpet_protocol::{Heartbeat, Report, RunId, TransferUpdate, WorkerId};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    FaultLevel, World,
    world::{NAMESPACE, POOL, REVISION, SECOND, SimEvent},
};
use crate::{Decisions, Engine, Entry, ExternalEvent, Input, Settings, SharedEntry};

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
    /// Whether it will crash in the middle of its next commit.
    pub crashes_in_commit: bool,
    /// When it last started, or found NATS again.
    pub available_since: Timestamp,
    /// How often it has stopped.
    pub epoch: u32,
    next_decision: Option<Timestamp>,
    replies: Vec<(usize, SimEvent)>,
    report_lists: BTreeMap<(usize, WorkerId), Vec<Report>>,
}

/// Returns a value as it is read back after being stored.
fn stored<T: Serialize + DeserializeOwned>(value: &T) -> T {
    serde_json::from_slice(&serde_json::to_vec(value).unwrap()).unwrap()
}

impl World {
    pub fn stop_operator(&mut self) {
        self.operator.engine = None;
        self.operator.epoch += 1;
        self.operator.replies.clear();
        self.operator.report_lists.clear();
    }

    pub fn start_operator(&mut self) {
        let mut engine = Engine::new(self.operator.settings);
        for entry in &self.store.shared_entries {
            engine.restore_shared(entry.clone());
        }
        let mut unfinished: Vec<_> = self.workflows.iter().filter(|(_, it)| !it.status.is_finished()).collect();
        unfinished.sort_by_key(|(_, workflow)| workflow.submission.plan.header.created_at);
        let unfinished: Vec<RunId> = unfinished.into_iter().map(|(id, _)| id.clone()).collect();
        for history in unfinished.iter().filter_map(|id| self.store.histories.get(id)) {
            engine.restore(history).unwrap();
        }
        let missed: Vec<_> =
            self.store.events.iter().filter(|it| it.sequence > engine.event_cursor()).cloned().collect();

        self.operator.engine = Some(engine);
        self.operator.available_since = self.now;
        self.set_pool_revision(REVISION);
        for machine in 0..self.machines.len() {
            self.send_facts(machine);
        }
        self.send_triggers();
        for id in &unfinished {
            self.submit(id);
        }
        for event in missed {
            self.send_input(Input::Event(event));
        }
    }

    pub(super) fn send_input(&mut self, input: Input) {
        if let Some(engine) = &mut self.operator.engine {
            engine.handle(input, self.now);
            self.decide_soon();
        }
    }

    pub fn set_pool_revision(&mut self, revision: &str) {
        self.send_input(Input::Pool {
            namespace: NAMESPACE.into(),
            name: POOL.into(),
            revision: Some(revision.into()),
        });
    }

    pub(super) fn send_facts(&mut self, machine: usize) {
        self.send_input(Input::Worker(Box::new(self.machines[machine].facts.clone())));
    }

    /// Returns the engine, if messages can reach it.
    fn reachable_engine(&mut self) -> Option<&mut Engine> {
        self.operator.engine.as_mut().filter(|_| !self.operator.is_nats_down)
    }

    pub(super) fn pulse(&mut self) {
        self.after(SECOND, SimEvent::Pulse);
        if let Some(engine) = self.reachable_engine() {
            engine.pulse();
            self.decide_soon();
        }
    }

    pub(super) fn receive_heartbeat(&mut self, machine: usize, id: &WorkerId, heartbeat: Heartbeat) {
        let now = self.now;
        let session = heartbeat.incarnation.session;
        let sent_at = Timestamp::from_millis(heartbeat.beat.cast_signed());
        let Some(engine) = self.reachable_engine() else { return };
        let reply = engine.heartbeat(id, heartbeat, now);
        self.operator.replies.push((machine, SimEvent::HeartbeatReply(machine, session, sent_at, reply)));
        self.decide_soon();
    }

    pub(super) fn receive_report(&mut self, machine: usize, id: &WorkerId, report: Report) {
        if self.reachable_engine().is_none() {
            return;
        }
        self.operator.report_lists.entry((machine, id.clone())).or_default().push(report);
        // Some wait for the next decision, and so reach the engine in one list, as the reports of a batch do.
        if self.rng.bool() {
            self.deliver_reports();
        }
        self.decide_soon();
    }

    fn deliver_reports(&mut self) {
        let now = self.now;
        for ((machine, id), reports) in take(&mut self.operator.report_lists) {
            let receipts: Vec<_> =
                reports.iter().map(|it| (machine, SimEvent::Recorded(machine, it.token.clone()))).collect();
            if let Some(engine) = self.reachable_engine() {
                engine.reports(&id, reports, now);
                engine.schedule(now);
                self.operator.replies.extend(receipts);
            }
        }
    }

    /// Returns what `kubectl limpet why` would say of each worker.
    pub fn why(&self, name: &str) -> Vec<String> {
        let candidates = self.operator.engine.as_ref().unwrap().why(&name.parse().unwrap()).unwrap();
        candidates.into_iter().map(|candidate| format!("{} {}", candidate.worker, candidate.verdict)).collect()
    }

    pub(super) fn receive_update(&mut self, machine: usize, id: &WorkerId, update: TransferUpdate) {
        let now = self.now;
        if let Some(engine) = self.reachable_engine() {
            engine.transfer(id, update.clone(), now);
            self.operator.replies.push((machine, SimEvent::UpdateRecorded(machine, update)));
            self.decide_soon();
        }
    }

    /// Schedules the next decision. The delay lets several inputs share one commit.
    pub(super) fn decide_soon(&mut self) {
        let delay = self.millis(0..3);
        self.decide_at(self.now + delay);
    }

    fn decide_at(&mut self, at: Timestamp) {
        if self.operator.next_decision.is_none_or(|next| at < next) {
            self.operator.next_decision = Some(at);
            self.after(at.since(self.now), SimEvent::Decide);
        }
    }

    /// Lets the engine decide, commits the decisions, and acts on them.
    pub(super) fn decide(&mut self) {
        let now = self.now;
        if self.operator.next_decision != Some(now) {
            return;
        }
        self.operator.next_decision = None;
        self.deliver_reports();
        let Some(engine) = self.reachable_engine() else { return };
        let Decisions { mut shared_entries, mut entries, orders, firings, memo_requests, loads } = engine.decide(now);
        let dies = !(entries.is_empty() && shared_entries.is_empty()) && take(&mut self.operator.crashes_in_commit);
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
        self.serve_requests(memo_requests, loads);

        for (id, order) in orders {
            if let Some(machine) = self.machines.iter().position(|machine| machine.facts.id == id) {
                let delay = self.millis(1..3);
                if self.machines[machine].is_cut_off {
                    // Its queue in NATS keeps the order.
                    self.after(delay, SimEvent::Order(machine, id, order));
                } else {
                    self.send(machine, SimEvent::Order(machine, id, order));
                }
            }
        }
        for (machine, reply) in take(&mut self.operator.replies) {
            self.send(machine, reply);
        }
        for firing in firings {
            if !self.workflows.contains_key(&firing.name.parse().unwrap()) {
                self.create(&firing.name, &json!({"template": firing.template, "params": firing.params}));
            }
            self.after(Duration::from_millis(20), SimEvent::Fired(firing.id));
        }
        self.publish_changes();
    }

    fn commit(&mut self, shared_entries: &[SharedEntry], entries: &[(RunId, Entry)]) {
        self.store.shared_entries.extend(shared_entries.iter().map(stored));
        // A write whose answer was lost is repeated.
        let is_repeated = self.fault_level > FaultLevel::None && self.one_in(30);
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
        let changes = engine.take_changes();
        let wake = engine.next_wake();
        for (id, status) in changes.runs {
            if status.is_finished() {
                self.check_final_status(&id, &status);
            }
            let workflow = self.workflows.get_mut(&id).unwrap();
            assert!(!workflow.status.is_finished(), "{id} changed after its end");
            let is_finished = status.is_finished();
            workflow.status = status;
            if is_finished {
                self.unfinished -= 1;
                self.send_input(Input::Forget(id));
            }
        }
        for (key, view) in changes.workers {
            let machine = self.machines.iter().position(|machine| machine.facts.key == key).unwrap();
            self.apply_view(machine, view);
        }
        if let Some(at) = wake {
            assert!(at > self.now, "the engine left work that was due");
            self.decide_at(at);
        }
    }
}
