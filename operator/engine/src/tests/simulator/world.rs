//! The clock, the network and the API server.

use std::{collections::BTreeMap, str::FromStr, sync::Arc, time::Duration};

use limpet_crds::{Gpu, Timestamp, WorkflowSpec, WorkflowStatus, read};
use limpet_protocol::{Heartbeat, HeartbeatReply, InvalidId, Order, Report, RunId, Token, WorkerId};
use serde_json::Value;

use super::{
    Weather,
    agent::{Execution, Machine},
    audit::Audit,
    faults::Fault,
    operator::{Operator, Store},
};
use crate::{
    Amounts, Controls, ExternalEvent, Input, ObjectHeader, RunHeader, TriggerHeader, Submission, Templates, TriggerPlan, WorkerFacts, WorkerKey,
};

pub const NAMESPACE: &str = "ns";
pub const SECOND: Duration = Duration::from_secs(1);

/// A `usize` is the position of a machine, and a `u64` the session of its agent.
#[derive(Clone, Debug)]
pub enum Happening {
    Create(String, Value),
    Edit(String, Value),
    Publish(&'static str, Value),
    Fault(Fault),
    Pulse,
    Turn,
    Fired(String),
    Heartbeat(usize, WorkerId, Heartbeat),
    Report(usize, WorkerId, Report),
    Order(usize, WorkerId, Order),
    Answer(usize, u64, Timestamp, HeartbeatReply),
    Recorded(usize, Token),
    Beat(usize, u64),
    StepEnds(usize, u64, Token),
}

pub struct Workflow {
    pub submission: Box<Submission>,
    pub spec: WorkflowSpec,
    pub status: WorkflowStatus,
}

pub struct World {
    pub rng: fastrand::Rng,
    pub now: Timestamp,
    pub is_traced: bool,
    pub templates: Templates,
    pub workflows: BTreeMap<RunId, Workflow>,
    pub executions: Vec<Execution>,
    pub store: Store,
    pub(super) weather: Weather,
    pub(super) operator: Operator,
    pub(super) machines: Vec<Machine>,
    pub(super) triggers: Vec<(TriggerHeader, Value)>,
    pub(super) audit: Audit,
    pub(super) unfinished: usize,
    agenda: BTreeMap<(Timestamp, u64), Happening>,
    serial: u64,
}

/// With one slot, on a node of its own.
pub fn worker(name: &str, gpus: u32) -> WorkerFacts {
    WorkerFacts {
        key: WorkerKey::new(NAMESPACE, name),
        id: name.parse().unwrap(),
        pool: "pool".into(),
        labels: BTreeMap::new(),
        capacity: Amounts { cpu_millis: 4000, memory: 8 << 30 },
        gpu: (gpus > 0).then(|| Gpu { count: gpus, vendor: "nvidia".into(), ..Gpu::default() }),
        slots: 1,
        max_runs: 1,
        cached_runs: 100,
        cached_keys: 1,
        allows_commands: true,
        serves_http: false,
        keeps_state: true,
        node: Some(format!("node-of-{name}")),
        node_problem: None,
        pod: Some(format!("pod-of-{name}")),
        pod_problem: None,
        last_exit: None,
        drain_deadline: None,
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self::starting_at(seed, Timestamp::from_millis(1_800_000_000_000))
    }

    pub fn starting_at(seed: u64, now: Timestamp) -> Self {
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            now,
            is_traced: false,
            templates: Templates::new(),
            workflows: BTreeMap::new(),
            executions: Vec::new(),
            store: Store::default(),
            weather: Weather::Calm,
            operator: Operator::default(),
            machines: Vec::new(),
            triggers: Vec::new(),
            audit: Audit::default(),
            unfinished: 0,
            agenda: BTreeMap::new(),
            serial: 0,
        };
        world.start_operator();
        world.after(SECOND, Happening::Pulse);
        world
    }

    pub(super) fn unique(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn after(&mut self, delay: Duration, happening: Happening) {
        let serial = self.unique();
        self.agenda.insert((self.now + delay, serial), happening);
    }

    pub(super) fn millis(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_millis(self.rng.u64(range))
    }

    pub(super) fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    /// Over NATS, between a machine and the operator.
    pub(super) fn send(&mut self, machine: usize, message: Happening) {
        if self.machines[machine].is_cut_off || self.operator.is_nats_down {
            return;
        }
        let is_rough = self.weather > Weather::Calm;
        let copies = if is_rough { [0, 2].get(self.rng.usize(..25)).copied().unwrap_or(1) } else { 1 };
        for _ in 0..copies {
            let delay = if is_rough && self.one_in(15) { self.millis(0..2500) } else { self.millis(1..3) };
            self.after(delay, message.clone());
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), happening) = next.remove_entry();
            self.now = at;
            self.happen(happening);
        }
        self.now = end;
    }

    pub fn finish_within(&mut self, limit: Duration) {
        let end = self.now + limit;
        while self.unfinished > 0 {
            let stuck = self.workflows.iter().filter(|(_, it)| !it.status.is_finished());
            assert!(self.now < end, "stuck: {:?}", stuck.map(|(id, it)| (id, &it.status.message)).collect::<Vec<_>>());
            self.run_for(SECOND);
        }
    }

    fn happen(&mut self, happening: Happening) {
        if self.is_traced && !matches!(happening, Happening::Pulse | Happening::Turn | Happening::Beat(..)) {
            println!("{} {happening:?}", self.now);
        }
        match happening {
            Happening::Create(name, spec) => self.create(&name, &spec),
            Happening::Edit(name, change) => self.edit(&name, &change),
            Happening::Publish(name, data) => self.publish(name, data),
            Happening::Fault(fault) => self.strike(fault),
            Happening::Pulse => self.pulse(),
            Happening::Turn => self.turn(),
            Happening::Fired(id) => self.tell(Input::Fired(id)),
            Happening::Heartbeat(machine, id, heartbeat) => self.hear_heartbeat(machine, &id, heartbeat),
            Happening::Report(machine, id, report) => self.hear_report(machine, &id, report),
            Happening::Order(machine, id, order) => self.enqueue(machine, &id, order),
            Happening::Answer(machine, session, sent_at, reply) => self.take_answer(machine, session, sent_at, reply),
            Happening::Recorded(machine, token) => self.machines[machine].recorded(&token),
            Happening::Beat(machine, session) => self.beat(machine, session),
            Happening::StepEnds(machine, session, token) => self.end_step(machine, session, &token),
        }
    }

    pub fn add_template(&mut self, name: &str, spec: &Value) {
        self.templates.insert(name.into(), read("spec", spec).unwrap());
    }

    pub fn add_trigger(&mut self, name: &str, spec: Value) {
        self.triggers.push((self.header(name), spec));
        self.tell_triggers();
    }

    pub(super) fn tell_triggers(&mut self) {
        for (header, spec) in self.triggers.clone() {
            self.tell(Input::Trigger(Box::new(TriggerPlan::compile(header, &read("spec", &spec).unwrap()).unwrap())));
        }
    }

    /// A Workflow's name is its id too.
    pub fn create(&mut self, name: &str, spec: &Value) {
        let (header, spec): (RunHeader, WorkflowSpec) = (self.header(name), read("spec", spec).unwrap());
        let (id, submission) = (header.id.clone(), Submission::compile(header, spec.clone(), &self.templates).unwrap());
        self.workflows.insert(id.clone(), Workflow { submission, spec, status: WorkflowStatus::default() });
        self.unfinished += 1;
        self.submit(&id);
    }

    pub(super) fn submit(&mut self, id: &RunId) {
        let Workflow { submission, spec, .. } = &self.workflows[id];
        let earlier = spec.resume_from.as_ref().map(|name| &self.store.histories[&name.parse().unwrap()]);
        let resume = earlier.map(|history| crate::ResumeState::of(history).unwrap());
        let controls = Controls::new(spec, None);
        self.tell(Input::Submit(Box::new(Submission { controls, resume, ..*submission.clone() })));
    }

    pub fn edit(&mut self, name: &str, change: &Value) {
        let (id, change): (RunId, WorkflowSpec) = (name.parse().unwrap(), read("spec", change).unwrap());
        let spec = &mut self.workflows.get_mut(&id).unwrap().spec;
        (spec.cancel, spec.paused) = (spec.cancel.or(change.cancel), change.paused.or(spec.paused));
        spec.approvals.extend(change.approvals);
        spec.signals.extend(change.signals);
        let controls = Controls::new(spec, None);
        self.tell(Input::Control(id, controls));
    }

    pub fn publish(&mut self, name: &str, data: Value) {
        let sequence = self.store.events.len() as u64 + 1;
        let event =
            ExternalEvent { sequence, at: self.now, namespace: NAMESPACE.into(), name: name.into(), data: Arc::new(data) };
        self.store.events.push(event.clone());
        self.tell(Input::Event(event));
    }

    pub fn status(&self, name: &str) -> &WorkflowStatus {
        &self.workflows[&name.parse().unwrap()].status
    }

    fn header<Id: FromStr<Err = InvalidId>>(&self, name: &str) -> ObjectHeader<Id> {
        ObjectHeader { id: name.parse().unwrap(), namespace: NAMESPACE.into(), name: name.into(), created_at: self.now }
    }
}
