//! Simulates a worker's pod, disk and agent.
//!
//! Unlike the real agent it does not enforce its slots, so that the audit sees an engine that oversubscribes them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem::take,
    time::Duration,
};

use limpet_crds::Timestamp;
use limpet_protocol::{
    Action, BatchId, Batching, BindingId, Health, Heartbeat, HeartbeatReply, Incarnation, Order, Outcome, Report, Task,
    Token, TransferStage, Usage, WarmKeys, WorkerId,
};
use serde_json::json;

use super::{
    World,
    batches::{BATCHED_TASK, Batches},
    transfers::Transfer,
    world::{SECOND, SimEvent},
};
use crate::{ExitCause, WorkerFacts, WorkerView};

const LEASE: Duration = Duration::from_secs(5);

/// What happened inside one step.
#[derive(Clone, Debug)]
pub struct Execution {
    pub task: Task,
    pub worker: String,
    pub at: Timestamp,
    pub was_warm: bool,
    /// How many other steps were running on the worker as it began.
    pub neighbours: usize,
    pub batch: Option<BatchId>,
}

/// For each binding, the attempts that have left something there.
pub type Marks = BTreeMap<BindingId, BTreeSet<u32>>;

/// One simulated worker. It is identified by its index in `World::machines`.
pub struct Machine {
    pub facts: WorkerFacts,
    pub view: Option<WorkerView>,
    pub is_cut_off: bool,
    /// The pool's `restartAfter.tasks`.
    pub restart_after: Option<u32>,
    pub visible_gpus: Option<u32>,
    /// How its handler takes [`BATCHED_TASK`]. Without this, it takes one step at a time.
    pub batching: Option<Batching>,
    pub disk: String,
    pub files: Marks,
    pub queue: VecDeque<Order>,
    pub agent: Option<Agent>,
}

#[derive(Default)]
pub struct Agent {
    pub incarnation: Incarnation,
    pub memory: Marks,
    /// How many steps this incarnation has ended.
    pub served: u32,
    pub warm: WarmKeys,
    pub running: BTreeMap<Token, Running>,
    pub transfers: BTreeMap<Token, Transfer>,
    /// The updates that the operator has not answered yet.
    pub updates: BTreeMap<Token, VecDeque<TransferStage>>,
    /// The sequence of the latest capture of each persistent workspace that this agent has prepared.
    pub sequences: BTreeMap<BindingId, u64>,
    pub finished: BTreeMap<Token, Report>,
    pub batches: Batches,
    pub seen: BTreeSet<Token>,
    accepted_at: Timestamp,
}

pub struct Running {
    pub task: Task,
    pub usage: Usage,
    /// The outcome of a step that is being ended early.
    pub forced_outcome: Option<Outcome>,
}

impl Agent {
    /// Returns the attempts that have not ended.
    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        let running = self.running.values().map(|it| &it.task);
        running.chain(self.transfers.values().map(|it| &it.task)).chain(self.batches.waiting_tasks())
    }

    fn is_using(&self, binding: &BindingId) -> bool {
        self.tasks().any(|task| task.binding.as_ref() == Some(binding))
    }
}

impl Machine {
    pub fn recorded(&mut self, token: &Token) {
        if let Some(agent) = &mut self.agent {
            agent.finished.remove(token);
        }
    }

    fn is_restart_due(&self) -> bool {
        self.agent.as_ref().zip(self.restart_after).is_some_and(|(agent, limit)| agent.served >= limit)
    }

    pub fn agent_of(&mut self, session: u64) -> Option<&mut Agent> {
        self.agent.as_mut().filter(|agent| agent.incarnation.session == session)
    }
}

impl World {
    pub fn add_worker(&mut self, facts: WorkerFacts) {
        let disk = self.unique().to_string();
        self.machines.push(Machine {
            facts,
            view: None,
            is_cut_off: false,
            restart_after: None,
            visible_gpus: None,
            batching: None,
            disk,
            files: Marks::new(),
            queue: VecDeque::new(),
            agent: None,
        });
        self.send_facts(self.machines.len() - 1);
        self.start_agent(self.machines.len() - 1);
    }

    pub(super) fn start_agent(&mut self, machine: usize) {
        let session = self.unique();
        let delay = self.millis(1..200);
        self.machines[machine].agent =
            Some(Agent { incarnation: Incarnation { session, restarts: 0 }, ..Agent::default() });
        self.after(delay, SimEvent::HeartbeatDue(machine, session));
        if self.machines[machine].facts.pod_problem.take().is_some() {
            self.send_facts(machine);
        }
    }

    pub(super) fn send_heartbeat(&mut self, index: usize, session: u64) {
        let Machine { facts, disk, files, agent, .. } = &self.machines[index];
        let Some(agent) = agent.as_ref().filter(|agent| agent.incarnation.session == session) else { return };
        let heartbeat = Heartbeat {
            pod: facts.pod.clone().unwrap(),
            incarnation: agent.incarnation,
            // The time serves as the count, and tells the agent later when it asked.
            beat: self.now.as_millis().cast_unsigned(),
            disk: disk.clone(),
            health: Health::Ready,
            tasks: vec!["work".into(), BATCHED_TASK.into()],
            batches: self.machines[index].batching.iter().map(|it| (BATCHED_TASK.into(), it.clone())).collect(),
            running: agent.tasks().map(|task| task.token.clone()).collect(),
            finished: agent.finished.keys().cloned().collect(),
            bindings: files.keys().cloned().collect(),
            warm: agent.warm.clone(),
            progress: Vec::new(),
            probe: None,
            visible_gpus: self.machines[index].visible_gpus,
            is_restart_due: self.machines[index].is_restart_due(),
            failed_starts: None,
            transfers: Some(agent.describe_transfers()),
        };
        let heartbeat = SimEvent::Heartbeat(index, facts.id.clone(), heartbeat);
        let unanswered: Vec<_> = agent.updates.keys().cloned().collect();
        for report in agent.finished.values().cloned().collect::<Vec<_>>() {
            self.report(index, report);
        }
        for token in unanswered {
            self.send_update(index, &token);
        }
        self.send(index, heartbeat);
        self.after(SECOND, SimEvent::HeartbeatDue(index, session));
    }

    pub(super) fn receive_heartbeat_reply(
        &mut self,
        index: usize,
        session: u64,
        sent_at: Timestamp,
        reply: HeartbeatReply,
    ) {
        let is_awaited = self.now.since(sent_at) < 2 * SECOND && !self.machines[index].is_cut_off;
        let Some(agent) = self.machines[index].agent_of(session).filter(|_| is_awaited) else { return };
        if reply.accepted {
            agent.accepted_at = agent.accepted_at.max(sent_at);
        }
        for token in reply.stop {
            self.handle_order(index, Order::Stop(token));
        }
        for binding in reply.release {
            self.handle_order(index, Order::Release(binding));
        }
        if reply.restart_handler && self.machines[index].is_restart_due() {
            self.end_handler(index);
        }
        self.take_orders(index);
    }

    pub(super) fn enqueue(&mut self, index: usize, id: &WorkerId, order: Order) {
        if self.machines[index].facts.id == *id {
            self.machines[index].queue.push_back(order);
            self.take_orders(index);
        }
    }

    fn take_orders(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if !machine.is_cut_off && machine.agent.as_ref().is_some_and(|agent| self.now.since(agent.accepted_at) < LEASE)
        {
            for order in take(&mut machine.queue) {
                self.handle_order(index, order);
            }
        }
    }

    fn handle_order(&mut self, index: usize, order: Order) {
        let Machine { agent: Some(agent), files, .. } = &mut self.machines[index] else { return };
        match order {
            Order::Run(task) if task.incarnation.session != agent.incarnation.session => {}
            Order::Run(task) if agent.seen.contains(&task.token) => {}
            Order::Run(task) => {
                agent.seen.insert(task.token.clone());
                if task.files.is_some() {
                    self.begin_fetch(index, *task);
                } else {
                    self.begin_step_if_current(index, *task);
                }
            }
            Order::Batch(batch) => self.receive_batch(index, batch),
            Order::Recall(batch) => self.recall_batch(index, batch),
            Order::Start(token, gpus) => self.start_fetched(index, &token, gpus),
            Order::Stop(token) if agent.running.contains_key(&token) => self.interrupt(index, &token, Outcome::Stopped),
            Order::Stop(token) if agent.finished.contains_key(&token) => {}
            Order::Stop(token) => {
                agent.seen.insert(token.clone());
                agent.transfers.remove(&token);
                agent.batches.remove(&token);
                self.report(index, Report::from_outcome(token, Outcome::Stopped));
            }
            // The next heartbeat brings this order again.
            Order::Release(binding) if agent.is_using(&binding) => {}
            Order::Release(binding) => {
                files.remove(&binding);
                agent.memory.remove(&binding);
                agent.sequences.remove(&binding);
            }
        }
    }

    pub(super) fn begin_step_if_current(&mut self, index: usize, task: Task) {
        if self.machines[index].agent.as_ref().is_some_and(|agent| agent.incarnation == task.incarnation) {
            self.begin_step(index, task);
        } else {
            self.report(index, Report::from_outcome(task.token, Outcome::Declined));
        }
    }

    /// A step's input says what it does: `ms` is its length, `loadMs` that of loading its key, `fails` the number of
    /// attempts that fail, and `leaves` whether it leaves files and memory. With `greedy`, its container is killed at
    /// its end. With `large`, its output goes to the artifact store. It takes a checkpoint halfway.
    fn begin_step(&mut self, index: usize, task: Task) {
        self.check_execution(index, &task);
        let Machine { agent: Some(agent), files, facts, .. } = &mut self.machines[index] else { return };
        if let Some(binding) = &task.binding {
            files.entry(binding.clone()).or_default();
        }
        let mut usage = Usage::default();
        if let Some(key) = &task.key {
            let cached = &mut agent.warm.cached;
            match cached.iter().position(|held| *held == key.name) {
                Some(position) => {
                    usage.hits = 1;
                    cached.remove(position);
                }
                None => {
                    usage.misses = 1;
                    usage.load_ms = task.input["loadMs"].as_u64().unwrap_or(0) as u32;
                }
            }
            cached.drain(..(cached.len() + 1).saturating_sub(facts.cached_keys as usize));
            cached.push(key.name.clone());
            agent.warm.version += 1;
        }
        let length = task.input["ms"].as_u64().unwrap_or(10) + u64::from(usage.load_ms);
        let limit = task.timeout_ms.filter(|limit| *limit < length);
        let ends = SimEvent::StepEnds(index, agent.incarnation.session, task.token.clone());
        let checkpoint = SimEvent::CheckpointDue(index, agent.incarnation.session, task.token.clone());
        self.executions.push(Execution {
            task: task.clone(),
            worker: facts.key.name.clone(),
            at: self.now,
            was_warm: usage.hits > 0,
            neighbours: agent.running.len(),
            batch: None,
        });
        agent
            .running
            .insert(task.token.clone(), Running { task, usage, forced_outcome: limit.map(|_| Outcome::TimedOut) });
        self.after(Duration::from_millis(length / 2), checkpoint);
        self.after(Duration::from_millis(limit.unwrap_or(length)), ends);
    }

    /// Ends a step early, after a delay in which its processes exit.
    pub(super) fn interrupt(&mut self, index: usize, token: &Token, forced_outcome: Outcome) {
        let delay = self.millis(1..1500);
        let Some(agent) = &mut self.machines[index].agent else { return };
        agent.running.entry(token.clone()).and_modify(|running| running.forced_outcome = Some(forced_outcome));
        let ends = SimEvent::StepEnds(index, agent.incarnation.session, token.clone());
        self.after(delay, ends);
    }

    pub(super) fn end_step(&mut self, index: usize, session: u64, token: &Token) {
        let Some(Running { task, usage, forced_outcome }) =
            self.machines[index].agent_of(session).and_then(|agent| agent.running.remove(token))
        else {
            return;
        };
        self.start_due_batches_soon(index);
        if task.input["greedy"] == true {
            return self.kill_container(index, ExitCause::OutOfMemory);
        }
        let Machine { agent: Some(agent), files, .. } = &mut self.machines[index] else { return };
        let fails = u64::from(task.attempt) <= task.input["fails"].as_u64().unwrap_or(0);
        let leave_mark = |marks: &mut Marks| {
            let Some(binding) = &task.binding else { return false };
            let marks = marks.entry(binding.clone()).or_default();
            if task.input["leaves"] == true {
                marks.insert(token.number);
            }
            !marks.is_empty()
        };
        let outcome = match forced_outcome {
            Some(outcome) => outcome,
            None if fails => Outcome::failed("as planned".into()),
            None => {
                let memory =
                    if matches!(task.action, Action::Task(_)) { Some(leave_mark(&mut agent.memory)) } else { None };
                let workspace = leave_mark(files);
                Outcome::Succeeded {
                    output: json!({"attempt": token.number, "round": task.round, "of": [token.run, task.input["item"]]}),
                    memory,
                    workspace,
                }
            }
        };
        let warm = Some(agent.warm.clone());
        agent.served += u32::from(task.incarnation == agent.incarnation);
        let is_restart_due = task.incarnation == agent.incarnation && self.machines[index].is_restart_due();
        let has_succeeded = matches!(outcome, Outcome::Succeeded { .. });
        let is_reusable = has_succeeded && task.is_memoized && task.input["leaves"] != true;
        let report =
            Report { usage, warm, is_restart_due, is_reusable, ..Report::from_outcome(token.clone(), outcome) };
        if has_succeeded && (task.files.is_some() || task.input["large"] == true) {
            self.begin_save(index, task, report);
        } else {
            self.report(index, report);
        }
    }

    pub(super) fn report(&mut self, index: usize, report: Report) {
        let report = self.leased(index, report);
        let machine = &mut self.machines[index];
        if let Some(agent) = &mut machine.agent {
            agent.updates.remove(&report.token);
            agent.finished.insert(report.token.clone(), report.clone());
        }
        let id = machine.facts.id.clone();
        self.send(index, SimEvent::Report(index, id, report));
    }
}
