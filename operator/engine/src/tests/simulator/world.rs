//! Simulates the clock, the network and the API server.

use std::{collections::BTreeMap, str::FromStr, sync::Arc, time::Duration};

use limpet_crds::{Gpu, Timestamp, WorkflowSpec, WorkflowStatus, read};
use limpet_protocol::{Heartbeat, HeartbeatReply, InvalidId, Order, Report, RunId, Token, TransferUpdate, WorkerId};
use serde_json::Value;

use super::{
    FaultLevel,
    agent::{Execution, Machine},
    artifact_store::{ArtifactStore, SWEEP_INTERVAL},
    audit::Audit,
    faults::Fault,
    operator::{Operator, Store},
};
use crate::{
    Amounts, Controls, ExternalEvent, Input, Load, Memo, MemoQuery, ObjectHeader, RunHeader, Submission, Templates,
    TriggerHeader, TriggerPlan, WorkerFacts, WorkerKey,
};

pub const NAMESPACE: &str = "ns";
pub const POOL: &str = "pool";
pub const REVISION: &str = "first";
pub const SECOND: Duration = Duration::from_secs(1);

/// Something that is scheduled to happen. A `usize` is the index of a machine, and a `u64` the session of its agent.
#[derive(Clone, Debug)]
pub enum SimEvent {
    Create(String, Value),
    Edit(String, Value),
    Publish(&'static str, Value),
    Fault(Fault),
    Pulse,
    Decide,
    Fired(String),
    Heartbeat(usize, WorkerId, Heartbeat),
    Report(usize, WorkerId, Report),
    Order(usize, WorkerId, Order),
    HeartbeatReply(usize, u64, Timestamp, HeartbeatReply),
    Recorded(usize, Token),
    HeartbeatDue(usize, u64),
    StepEnds(usize, u64, Token),
    LaneFreed(usize),
    CheckpointDue(usize, u64, Token),
    TransferEnds(usize, u64, Token),
    Update(usize, WorkerId, TransferUpdate),
    UpdateRecorded(usize, TransferUpdate),
    /// The `u32` of these two is the epoch of the operator that asked.
    MemoRead(u32, MemoQuery, Option<Box<Memo>>),
    Load(u32, Load),
    Sweep,
}

pub struct Workflow {
    pub submission: Box<Submission>,
    pub spec: WorkflowSpec,
    pub status: WorkflowStatus,
}

/// The whole simulated cluster.
pub struct World {
    pub rng: fastrand::Rng,
    pub now: Timestamp,
    pub is_traced: bool,
    pub templates: Templates,
    pub workflows: BTreeMap<RunId, Workflow>,
    pub executions: Vec<Execution>,
    pub store: Store,
    pub artifacts: ArtifactStore,
    pub(super) fault_level: FaultLevel,
    pub(super) operator: Operator,
    pub(super) machines: Vec<Machine>,
    pub(super) triggers: Vec<(TriggerHeader, Value)>,
    pub(super) audit: Audit,
    pub(super) unfinished: usize,
    schedule: BTreeMap<(Timestamp, u64), SimEvent>,
    serial: u64,
}

/// Returns a worker with one slot, on a node of its own.
pub fn worker(name: &str, gpus: u32) -> WorkerFacts {
    WorkerFacts {
        key: WorkerKey::new(NAMESPACE, name),
        id: name.parse().unwrap(),
        pool: POOL.into(),
        revision: REVISION.into(),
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
        eviction: None,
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
            artifacts: ArtifactStore::default(),
            fault_level: FaultLevel::None,
            operator: Operator::default(),
            machines: Vec::new(),
            triggers: Vec::new(),
            audit: Audit::default(),
            unfinished: 0,
            schedule: BTreeMap::new(),
            serial: 0,
        };
        world.start_operator();
        world.after(SECOND, SimEvent::Pulse);
        world.after(SWEEP_INTERVAL, SimEvent::Sweep);
        world
    }

    pub(super) fn unique(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn after(&mut self, delay: Duration, event: SimEvent) {
        let serial = self.unique();
        self.schedule.insert((self.now + delay, serial), event);
    }

    pub(super) fn millis(&mut self, range: std::ops::Range<u64>) -> Duration {
        Duration::from_millis(self.rng.u64(range))
    }

    pub(super) fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    /// Sends a message between a machine and the operator. It may be lost, delayed or duplicated.
    pub(super) fn send(&mut self, machine: usize, message: SimEvent) {
        if self.machines[machine].is_cut_off || self.operator.is_nats_down {
            return;
        }
        let has_faults = self.fault_level > FaultLevel::None;
        let copies = if has_faults { [0, 2].get(self.rng.usize(..25)).copied().unwrap_or(1) } else { 1 };
        for _ in 0..copies {
            let delay = if has_faults && self.one_in(15) { self.millis(0..2500) } else { self.millis(1..3) };
            self.after(delay, message.clone());
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.schedule.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), event) = next.remove_entry();
            self.now = at;
            self.dispatch(event);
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

    fn dispatch(&mut self, event: SimEvent) {
        if self.is_traced
            && !matches!(event, SimEvent::Pulse | SimEvent::Decide | SimEvent::Sweep | SimEvent::HeartbeatDue(..))
        {
            println!("{} {event:?}", self.now);
        }
        match event {
            SimEvent::Create(name, spec) => self.create(&name, &spec),
            SimEvent::Edit(name, change) => self.edit(&name, &change),
            SimEvent::Publish(name, data) => self.publish(name, data),
            SimEvent::Fault(fault) => self.inject(fault),
            SimEvent::Pulse => self.pulse(),
            SimEvent::Decide => self.decide(),
            SimEvent::Fired(id) => self.send_input(Input::Fired(id)),
            SimEvent::Heartbeat(machine, id, heartbeat) => self.receive_heartbeat(machine, &id, heartbeat),
            SimEvent::Report(machine, id, report) => self.receive_report(machine, &id, report),
            SimEvent::Order(machine, id, order) => self.enqueue(machine, &id, order),
            SimEvent::HeartbeatReply(machine, session, sent_at, reply) => {
                self.receive_heartbeat_reply(machine, session, sent_at, reply)
            }
            SimEvent::Recorded(machine, token) => self.machines[machine].recorded(&token),
            SimEvent::HeartbeatDue(machine, session) => self.send_heartbeat(machine, session),
            SimEvent::StepEnds(machine, session, token) => self.end_step(machine, session, &token),
            SimEvent::LaneFreed(machine) => self.start_due_batches(machine),
            SimEvent::CheckpointDue(machine, session, token) => self.take_checkpoint(machine, session, &token),
            SimEvent::TransferEnds(machine, session, token) => self.end_transfer(machine, session, &token),
            SimEvent::Update(machine, id, update) => self.receive_update(machine, &id, update),
            SimEvent::UpdateRecorded(machine, update) => self.drop_update(machine, &update),
            SimEvent::MemoRead(epoch, ..) | SimEvent::Load(epoch, _) if epoch != self.operator.epoch => {}
            SimEvent::MemoRead(_, query, memo) => self.answer_memo_query(query, memo),
            SimEvent::Load(_, load) => self.load_values(load),
            SimEvent::Sweep => self.sweep(),
        }
    }

    pub fn add_template(&mut self, name: &str, spec: &Value) {
        self.templates.insert(name.into(), read("spec", spec).unwrap());
    }

    pub fn add_trigger(&mut self, name: &str, spec: Value) {
        self.triggers.push((self.header(name), spec));
        self.send_triggers();
    }

    pub(super) fn send_triggers(&mut self) {
        for (header, spec) in self.triggers.clone() {
            self.send_input(Input::Trigger(Box::new(
                TriggerPlan::compile(header, &read("spec", &spec).unwrap()).unwrap(),
            )));
        }
    }

    /// Creates a Workflow, whose name is also its id.
    pub fn create(&mut self, name: &str, spec: &Value) {
        let header: RunHeader = self.header(name);
        let spec: WorkflowSpec = read("spec", spec).unwrap();
        let id = header.id.clone();
        let submission = Submission::compile(header, spec.clone(), &self.templates).unwrap();
        self.workflows.insert(id.clone(), Workflow { submission, spec, status: WorkflowStatus::default() });
        self.unfinished += 1;
        self.submit(&id);
    }

    pub(super) fn submit(&mut self, id: &RunId) {
        let Workflow { submission, spec, .. } = &self.workflows[id];
        let earlier = spec.resume_from.as_ref().map(|name| &self.store.histories[&name.parse().unwrap()]);
        let resume = earlier.map(|history| crate::ResumeState::of(history).unwrap());
        let controls = Controls::new(spec, None);
        self.send_input(Input::Submit(Box::new(Submission { controls, resume, ..*submission.clone() })));
    }

    pub fn edit(&mut self, name: &str, change: &Value) {
        let id: RunId = name.parse().unwrap();
        let change: WorkflowSpec = read("spec", change).unwrap();
        let spec = &mut self.workflows.get_mut(&id).unwrap().spec;
        spec.cancel = spec.cancel.or(change.cancel);
        spec.paused = change.paused.or(spec.paused);
        spec.approvals.extend(change.approvals);
        spec.signals.extend(change.signals);
        let controls = Controls::new(spec, None);
        self.send_input(Input::Control(id, controls));
    }

    pub fn publish(&mut self, name: &str, data: Value) {
        let sequence = self.store.events.len() as u64 + 1;
        let event = ExternalEvent {
            sequence,
            at: self.now,
            namespace: NAMESPACE.into(),
            name: name.into(),
            data: Arc::new(data),
        };
        self.store.events.push(event.clone());
        self.send_input(Input::Event(event));
    }

    pub fn status(&self, name: &str) -> &WorkflowStatus {
        &self.workflows[&name.parse().unwrap()].status
    }

    fn header<Id: FromStr<Err = InvalidId>>(&self, name: &str) -> ObjectHeader<Id> {
        ObjectHeader { id: name.parse().unwrap(), namespace: NAMESPACE.into(), name: name.into(), created_at: self.now }
    }
}
