//! A worker's pod, disk and agent. It obeys as the real agent does, but guards no slot: that is the engine's to prove.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem::take,
    time::Duration,
};

use limpet_crds::Timestamp;
use limpet_protocol::{
    Action, Health, Heartbeat, HeartbeatReply, Incarnation, Order, Outcome, Report, Task, BindingId, Token, Usage,
    WarmKeys, WorkerId,
};
use serde_json::json;

use super::{
    World,
    world::{Happening, SECOND},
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
}

/// For each binding, the attempts that have left something there.
pub type Marks = BTreeMap<BindingId, BTreeSet<u32>>;

pub struct Machine {
    pub facts: WorkerFacts,
    pub view: Option<WorkerView>,
    pub is_cut_off: bool,
    /// The pool's `restartAfter.tasks`.
    pub restart_after: Option<u32>,
    pub visible_gpus: Option<u32>,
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
    pub finished: BTreeMap<Token, Report>,
    seen: BTreeSet<Token>,
    accepted_at: Timestamp,
}

pub struct Running {
    pub task: Task,
    pub usage: Usage,
    /// Set when it is being ended early.
    pub fate: Option<Outcome>,
}

impl Machine {
    pub fn recorded(&mut self, token: &Token) {
        self.agent.iter_mut().for_each(|agent| drop(agent.finished.remove(token)));
    }

    fn is_restart_due(&self) -> bool {
        self.agent.as_ref().zip(self.restart_after).is_some_and(|(agent, limit)| agent.served >= limit)
    }

    fn agent_of(&mut self, session: u64) -> Option<&mut Agent> {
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
            disk,
            files: Marks::new(),
            queue: VecDeque::new(),
            agent: None,
        });
        self.tell_facts(self.machines.len() - 1);
        self.start_agent(self.machines.len() - 1);
    }

    pub(super) fn start_agent(&mut self, machine: usize) {
        let (session, delay) = (self.unique(), self.millis(1..200));
        self.machines[machine].agent =
            Some(Agent { incarnation: Incarnation { session, restarts: 0 }, ..Agent::default() });
        self.after(delay, Happening::Beat(machine, session));
        if self.machines[machine].facts.pod_problem.take().is_some() {
            self.tell_facts(machine);
        }
    }

    pub(super) fn beat(&mut self, at: usize, session: u64) {
        let Machine { facts, disk, files, agent, .. } = &self.machines[at];
        let Some(agent) = agent.as_ref().filter(|agent| agent.incarnation.session == session) else { return };
        let heartbeat = Heartbeat {
            pod: facts.pod.clone().unwrap(),
            incarnation: agent.incarnation,
            // The time serves as the count, and tells the agent later when it asked.
            beat: self.now.as_millis().cast_unsigned(),
            disk: disk.clone(),
            health: Health::Ready,
            tasks: vec!["work".into()],
            running: agent.running.keys().cloned().collect(),
            finished: agent.finished.keys().cloned().collect(),
            bindings: files.keys().cloned().collect(),
            warm: agent.warm.clone(),
            progress: Vec::new(),
            probe: None,
            visible_gpus: self.machines[at].visible_gpus,
            is_restart_due: self.machines[at].is_restart_due(),
            failed_starts: None,
        };
        let reports = agent.finished.values().map(|report| Happening::Report(at, facts.id.clone(), report.clone()));
        let messages: Vec<_> = reports.chain([Happening::Heartbeat(at, facts.id.clone(), heartbeat)]).collect();
        messages.into_iter().for_each(|message| self.send(at, message));
        self.after(SECOND, Happening::Beat(at, session));
    }

    pub(super) fn take_answer(&mut self, at: usize, session: u64, sent_at: Timestamp, reply: HeartbeatReply) {
        let is_awaited = self.now.since(sent_at) < 2 * SECOND && !self.machines[at].is_cut_off;
        let Some(agent) = self.machines[at].agent_of(session).filter(|_| is_awaited) else { return };
        if reply.accepted {
            agent.accepted_at = agent.accepted_at.max(sent_at);
        }
        reply
            .stop
            .into_iter()
            .map(Order::Stop)
            .chain(reply.release.into_iter().map(Order::Release))
            .for_each(|order| self.obey(at, order));
        if reply.restart_handler && self.machines[at].is_restart_due() {
            self.end_handler(at);
        }
        self.take_orders(at);
    }

    pub(super) fn enqueue(&mut self, at: usize, id: &WorkerId, order: Order) {
        if self.machines[at].facts.id == *id {
            self.machines[at].queue.push_back(order);
            self.take_orders(at);
        }
    }

    fn take_orders(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if !machine.is_cut_off && machine.agent.as_ref().is_some_and(|agent| self.now.since(agent.accepted_at) < LEASE)
        {
            take(&mut machine.queue).into_iter().for_each(|order| self.obey(at, order));
        }
    }

    fn obey(&mut self, at: usize, order: Order) {
        let Machine { agent: Some(agent), files, .. } = &mut self.machines[at] else { return };
        match order {
            Order::Run(task)
                if task.incarnation.session != agent.incarnation.session || !agent.seen.insert(task.token.clone()) => {}
            Order::Run(task) if task.incarnation != agent.incarnation => {
                self.report(at, Report::bare(task.token, Outcome::Declined))
            }
            Order::Run(task) => self.begin_step(at, *task),
            Order::Stop(token) if agent.running.contains_key(&token) => self.interrupt(at, &token, Outcome::Stopped),
            Order::Stop(token) if agent.finished.contains_key(&token) => {}
            Order::Stop(token) => {
                agent.seen.insert(token.clone());
                self.report(at, Report::bare(token, Outcome::Stopped));
            }
            // The next heartbeat brings this order again.
            Order::Release(binding) if agent.running.values().any(|it| it.task.binding.as_ref() == Some(&binding)) => {}
            Order::Release(binding) => drop((files.remove(&binding), agent.memory.remove(&binding))),
        }
    }

    /// A step's input says what it does: `ms` is its length, `loadMs` that of loading its key, `fails` the number of
    /// attempts that fail, and `leaves` whether it leaves files and memory. With `greedy`, its container is killed at
    /// its end.
    fn begin_step(&mut self, at: usize, task: Task) {
        self.check_execution(at, &task);
        let Machine { agent: Some(agent), files, facts, .. } = &mut self.machines[at] else { return };
        task.binding.iter().for_each(|binding| _ = files.entry(binding.clone()).or_default());
        let mut usage = Usage::default();
        if let Some(key) = &task.key {
            let cached = &mut agent.warm.cached;
            match cached.iter().position(|held| *held == key.name) {
                Some(position) => (usage.hits, _) = (1, cached.remove(position)),
                None => (usage.misses, usage.load_ms) = (1, task.input["loadMs"].as_u64().unwrap_or(0) as u32),
            }
            cached.drain(..(cached.len() + 1).saturating_sub(facts.cached_keys as usize));
            cached.push(key.name.clone());
            agent.warm.version += 1;
        }
        let length = task.input["ms"].as_u64().unwrap_or(10) + u64::from(usage.load_ms);
        let limit = task.timeout_ms.filter(|limit| *limit < length);
        let ends = Happening::StepEnds(at, agent.incarnation.session, task.token.clone());
        self.executions.push(Execution {
            task: task.clone(),
            worker: facts.key.name.clone(),
            at: self.now,
            was_warm: usage.hits > 0,
            neighbours: agent.running.len(),
        });
        agent.running.insert(task.token.clone(), Running { task, usage, fate: limit.map(|_| Outcome::TimedOut) });
        self.after(Duration::from_millis(limit.unwrap_or(length)), ends);
    }

    /// A tree takes a while to die.
    pub(super) fn interrupt(&mut self, at: usize, token: &Token, fate: Outcome) {
        let delay = self.millis(1..1500);
        let Some(agent) = &mut self.machines[at].agent else { return };
        agent.running.entry(token.clone()).and_modify(|running| running.fate = Some(fate));
        let ends = Happening::StepEnds(at, agent.incarnation.session, token.clone());
        self.after(delay, ends);
    }

    pub(super) fn end_step(&mut self, at: usize, session: u64, token: &Token) {
        let Some(Running { task, usage, fate }) =
            self.machines[at].agent_of(session).and_then(|agent| agent.running.remove(token))
        else {
            return;
        };
        if task.input["greedy"] == true {
            return self.kill_container(at, ExitCause::OutOfMemory);
        }
        let Machine { agent: Some(agent), files, .. } = &mut self.machines[at] else { return };
        let fails = u64::from(task.attempt) <= task.input["fails"].as_u64().unwrap_or(0);
        let outcome = fate.or_else(|| fails.then(|| Outcome::failed("as planned".into()))).unwrap_or_else(|| {
            let leave = |marks: &mut Marks| {
                let Some(binding) = &task.binding else { return false };
                let marks = marks.entry(binding.clone()).or_default();
                marks.extend((task.input["leaves"] == true).then_some(token.number));
                !marks.is_empty()
            };
            let memory = matches!(task.action, Action::Task(_)).then(|| leave(&mut agent.memory));
            Outcome::Succeeded {
                output: json!({"attempt": token.number, "round": task.round}),
                memory,
                workspace: leave(files),
            }
        });
        let warm = Some(agent.warm.clone());
        agent.served += u32::from(task.incarnation == agent.incarnation);
        let is_restart_due = task.incarnation == agent.incarnation && self.machines[at].is_restart_due();
        self.report(at, Report { usage, warm, is_restart_due, ..Report::bare(token.clone(), outcome) });
    }

    fn report(&mut self, at: usize, report: Report) {
        let machine = &mut self.machines[at];
        machine.agent.iter_mut().for_each(|agent| drop(agent.finished.insert(report.token.clone(), report.clone())));
        let id = machine.facts.id.clone();
        self.send(at, Happening::Report(at, id, report));
    }
}
