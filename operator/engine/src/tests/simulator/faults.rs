//! Injects faults, and repairs them as Kubernetes and the operator's controllers would.

use std::time::Duration;

use limpet_protocol::{Action, Outcome, WarmKeys};

use super::{FaultLevel, World, world::SimEvent};
use crate::{ContainerExit, ExitCause, WorkerView};

/// No new fault begins after this.
pub const PERIOD: Duration = Duration::from_secs(40);

/// A fault, or a later stage of one. A `usize` is the index of a machine.
#[derive(Clone, Debug)]
pub enum Fault {
    OperatorDies,
    OperatorDiesInCommit,
    OperatorStarts,
    NatsStops,
    NatsStarts,
    StoreStops,
    StoreStarts,
    HandlerCrashes(usize),
    HandlerLeaks(usize),
    AgentCrashes(usize),
    ContainerKilled(usize, ExitCause),
    ExitNoticed(usize, Option<String>, ContainerExit),
    ContainerStarts(usize),
    PodDeleted { machine: usize, keeps_disk: bool },
    PodStarts(usize),
    PowerCut(usize),
    Partition(usize),
    NodeNoticed(usize),
    NodeReturns(usize),
    Drain(usize),
}

/// Schedules random faults of the world's fault level.
pub fn schedule(world: &mut World) {
    let kinds = match world.fault_level {
        FaultLevel::None => return,
        FaultLevel::Outages => 4,
        FaultLevel::Losses => 13,
    };
    for _ in 0..world.rng.usize(1..8) {
        let machine = world.rng.usize(..world.machines.len());
        let fault = match world.rng.usize(..kinds) {
            0 => Fault::OperatorDies,
            1 => Fault::OperatorDiesInCommit,
            2 => Fault::NatsStops,
            3 => Fault::StoreStops,
            4 => Fault::AgentCrashes(machine),
            5 | 6 => Fault::PodDeleted { machine, keeps_disk: world.rng.bool() },
            7 => Fault::PowerCut(machine),
            8 => Fault::Partition(machine),
            9 => Fault::HandlerLeaks(machine),
            10 => {
                let cause = if world.rng.bool() { ExitCause::OutOfMemory } else { ExitCause::Killed };
                Fault::ContainerKilled(machine, cause)
            }
            11 => Fault::HandlerCrashes(machine),
            _ => Fault::Drain(machine),
        };
        let delay = world.millis(0..PERIOD.as_millis() as u64 / 2);
        world.after(delay, SimEvent::Fault(fault));
    }
}

impl World {
    fn later(&mut self, millis: std::ops::Range<u64>, fault: Fault) {
        let delay = self.millis(millis);
        self.after(delay, SimEvent::Fault(fault));
    }

    pub fn cut_off_for_good(&mut self, machine: usize) {
        self.machines[machine].is_cut_off = true;
    }

    pub fn restart_handler_after(&mut self, machine: usize, tasks: u32) {
        self.machines[machine].restart_after = Some(tasks);
    }

    pub fn show_gpus(&mut self, machine: usize, count: u32) {
        self.machines[machine].visible_gpus = Some(count);
    }

    /// Kills a worker's container. Kubernetes may report that before or after the next agent's first heartbeat.
    pub fn kill_container(&mut self, index: usize, cause: ExitCause) {
        self.fault_level = FaultLevel::Losses;
        let Some(agent) = self.machines[index].agent.take() else { return };
        let session = agent.incarnation.session;
        let exit = ContainerExit { sessions: session..session + 1, cause };
        self.later(100..2000, Fault::ExitNoticed(index, self.machines[index].facts.pod.clone(), exit));
        let restart = if self.rng.bool() { 1000..2000 } else { 10_000..20_000 };
        self.later(restart, Fault::ContainerStarts(index));
    }

    pub fn has_noticed_an_exit(&self, machine: usize) -> bool {
        self.machines[machine].facts.last_exit.is_some()
    }

    pub(super) fn crash_operator(&mut self) {
        self.stop_operator();
        self.later(1..15_000, Fault::OperatorStarts);
    }

    pub(super) fn inject(&mut self, fault: Fault) {
        match fault {
            Fault::OperatorDies => self.crash_operator(),
            Fault::OperatorDiesInCommit => self.operator.crashes_in_commit = true,
            Fault::OperatorStarts if self.operator.engine.is_some() => {}
            Fault::OperatorStarts => self.start_operator(),
            Fault::NatsStops => {
                self.operator.is_nats_down = true;
                for machine in &mut self.machines {
                    machine.queue.clear();
                }
                self.later(100..20_000, Fault::NatsStarts);
            }
            Fault::NatsStarts => {
                self.operator.is_nats_down = false;
                self.operator.available_since = self.now;
                if let Some(engine) = &mut self.operator.engine {
                    engine.reset_heartbeat_timeouts();
                }
                self.decide_soon();
            }
            Fault::StoreStops => {
                self.artifacts.is_down = true;
                self.later(100..20_000, Fault::StoreStarts);
            }
            Fault::StoreStarts => self.artifacts.restart(self.now),
            Fault::HandlerCrashes(index) => self.end_handler(index),
            Fault::HandlerLeaks(index) => {
                // The limit never rises, because a real agent does not take back a restart that is due.
                let tasks = self.rng.u32(1..10);
                let limit = &mut self.machines[index].restart_after;
                *limit = Some(limit.map_or(tasks, |earlier| earlier.min(tasks)));
            }
            Fault::AgentCrashes(index) if self.machines[index].agent.is_some() => self.start_agent(index),
            Fault::AgentCrashes(_) => {}
            Fault::ContainerKilled(index, cause) => self.kill_container(index, cause),
            Fault::ExitNoticed(index, pod, exit) if self.machines[index].facts.pod == pod => {
                let machine = &mut self.machines[index];
                machine.facts.last_exit = Some(exit);
                machine.facts.pod_problem = machine.agent.is_none().then(|| "its container has ended".into());
                self.send_facts(index);
            }
            Fault::ExitNoticed(..) => {}
            Fault::ContainerStarts(index) => {
                let machine = &self.machines[index];
                if machine.agent.is_none() && machine.facts.pod.is_some() && !machine.is_cut_off {
                    self.start_agent(index);
                }
            }
            Fault::PodDeleted { machine, keeps_disk } => self.delete_pod(machine, keeps_disk),
            Fault::PodStarts(index) => self.start_pod(index),
            Fault::PowerCut(index) | Fault::Partition(index) => {
                self.machines[index].is_cut_off = true;
                if matches!(fault, Fault::PowerCut(_)) {
                    self.machines[index].agent = None;
                }
                self.later(5000..15_000, Fault::NodeNoticed(index));
                self.later(1000..40_000, Fault::NodeReturns(index));
            }
            Fault::NodeNoticed(index) | Fault::NodeReturns(index) => {
                let machine = &mut self.machines[index];
                machine.is_cut_off &= matches!(fault, Fault::NodeNoticed(_));
                machine.facts.node_problem = machine.is_cut_off.then(|| "NotReady".into());
                if !machine.is_cut_off && machine.agent.is_none() && machine.facts.pod.is_some() {
                    self.start_agent(index);
                }
                self.send_facts(index);
            }
            Fault::Drain(index) => {
                let deadline = self.now + self.millis(1000..60_000);
                self.machines[index].facts.drain_deadline.get_or_insert(deadline);
                self.send_facts(index);
            }
        }
    }

    pub(super) fn end_handler(&mut self, index: usize) {
        let Some(agent) = &mut self.machines[index].agent else { return };
        agent.incarnation.restarts += 1;
        agent.served = 0;
        agent.memory.clear();
        agent.warm = WarmKeys { version: agent.warm.version + 1, ..WarmKeys::default() };
        let calls = agent.running.values().filter(|running| matches!(running.task.action, Action::Task(_)));
        for token in calls.map(|running| running.task.token.clone()).collect::<Vec<_>>() {
            self.interrupt(index, &token, Outcome::Lost("the handler crashed".into()));
        }
    }

    fn delete_pod(&mut self, index: usize, keeps_disk: bool) {
        let disk = self.unique().to_string();
        let machine = &mut self.machines[index];
        machine.agent = None;
        machine.facts.pod = None;
        machine.facts.pod_problem = None;
        machine.facts.last_exit = None;
        if !keeps_disk {
            machine.disk = disk;
            machine.files = Default::default();
        }
        self.send_facts(index);
        self.later(100..8000, Fault::PodStarts(index));
    }

    /// Starts a new pod, sometimes on another node, unless runs are pinned to this one.
    fn start_pod(&mut self, index: usize) {
        let serial = self.unique();
        let moves = self.one_in(3);
        let machine = &mut self.machines[index];
        if machine.facts.pod.is_some() {
            return;
        }
        if machine.is_cut_off || self.operator.engine.is_none() || self.operator.is_nats_down {
            return self.later(500..2000, Fault::PodStarts(index));
        }
        if moves && machine.view.as_ref().is_some_and(|view| view.pinned_node.is_none()) {
            machine.facts.node = Some(format!("node-{serial}"));
            machine.disk = serial.to_string();
            machine.files.clear();
        }
        machine.facts.pod = Some(format!("pod-{serial}"));
        self.send_facts(index);
        self.start_agent(index);
    }

    /// Takes the engine's view of a worker, and replaces a drained Worker with a new one of the same name.
    pub(super) fn apply_view(&mut self, index: usize, view: WorkerView) {
        self.check_view(index, &view);
        let is_vacated = view.is_vacated;
        self.machines[index].view = Some(view);
        if is_vacated {
            let id = format!("worker-{}", self.unique()).parse().unwrap();
            let machine = &mut self.machines[index];
            machine.facts.id = id;
            machine.facts.drain_deadline = None;
            machine.queue.clear();
            self.delete_pod(index, false);
        }
    }
}
