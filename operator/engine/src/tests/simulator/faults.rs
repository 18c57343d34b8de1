//! What goes wrong, and how Kubernetes and the operator's controllers mend it.

use std::time::Duration;

use limpet_protocol::{Action, Outcome, WarmKeys};

use super::{Weather, World, world::Happening};
use crate::{ContainerExit, ExitCause, WorkerView};

/// No new fault begins after this.
pub const PERIOD: Duration = Duration::from_secs(40);

/// A `usize` is the position of a machine.
#[derive(Clone, Debug)]
pub enum Fault {
    OperatorDies,
    OperatorDiesInCommit,
    OperatorStarts,
    NatsStops,
    NatsStarts,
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

pub fn schedule(world: &mut World) {
    let kinds = match world.weather {
        Weather::Calm => return,
        Weather::Outages => 3,
        Weather::Losses => 12,
    };
    for _ in 0..world.rng.usize(1..8) {
        let machine = world.rng.usize(..world.machines.len());
        let fault = match world.rng.usize(..kinds) {
            0 => Fault::OperatorDies,
            1 => Fault::OperatorDiesInCommit,
            2 => Fault::NatsStops,
            3 => Fault::HandlerCrashes(machine),
            4 => Fault::AgentCrashes(machine),
            5 | 6 => Fault::PodDeleted { machine, keeps_disk: world.rng.bool() },
            7 => Fault::PowerCut(machine),
            8 => Fault::Partition(machine),
            9 => Fault::HandlerLeaks(machine),
            10 => {
                let cause = if world.rng.bool() { ExitCause::OutOfMemory } else { ExitCause::Killed };
                Fault::ContainerKilled(machine, cause)
            }
            _ => Fault::Drain(machine),
        };
        let at = world.millis(0..PERIOD.as_millis() as u64 / 2);
        world.after(at, Happening::Fault(fault));
    }
}

impl World {
    fn later(&mut self, millis: std::ops::Range<u64>, fault: Fault) {
        let delay = self.millis(millis);
        self.after(delay, Happening::Fault(fault));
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

    /// Kubernetes may tell of it before or after the next agent is heard.
    pub fn kill_container(&mut self, at: usize, cause: ExitCause) {
        self.weather = Weather::Losses;
        let Some(agent) = self.machines[at].agent.take() else { return };
        let session = agent.incarnation.session;
        let exit = ContainerExit { sessions: session..session + 1, cause };
        self.later(100..2000, Fault::ExitNoticed(at, self.machines[at].facts.pod.clone(), exit));
        let restart = if self.rng.bool() { 1000..2000 } else { 10_000..20_000 };
        self.later(restart, Fault::ContainerStarts(at));
    }

    pub fn has_noticed_an_exit(&self, machine: usize) -> bool {
        self.machines[machine].facts.last_exit.is_some()
    }

    pub(super) fn crash_operator(&mut self) {
        self.stop_operator();
        self.later(1..15_000, Fault::OperatorStarts);
    }

    pub(super) fn strike(&mut self, fault: Fault) {
        match fault {
            Fault::OperatorDies => self.crash_operator(),
            Fault::OperatorDiesInCommit => self.operator.is_doomed = true,
            Fault::OperatorStarts if self.operator.engine.is_some() => {}
            Fault::OperatorStarts => self.start_operator(),
            Fault::NatsStops => {
                self.operator.is_nats_down = true;
                self.machines.iter_mut().for_each(|machine| machine.queue.clear());
                self.later(100..20_000, Fault::NatsStarts);
            }
            Fault::NatsStarts => {
                (self.operator.is_nats_down, self.operator.able_since) = (false, self.now);
                self.operator.engine.iter_mut().for_each(|engine| engine.reset_heartbeat_timeouts());
                self.turn_soon();
            }
            Fault::HandlerCrashes(at) => self.end_handler(at),
            Fault::HandlerLeaks(at) => self.machines[at].restart_after = Some(self.rng.u32(1..10)),
            Fault::AgentCrashes(at) if self.machines[at].agent.is_some() => self.start_agent(at),
            Fault::AgentCrashes(_) => {}
            Fault::ContainerKilled(at, cause) => self.kill_container(at, cause),
            Fault::ExitNoticed(at, pod, exit) if self.machines[at].facts.pod == pod => {
                let machine = &mut self.machines[at];
                machine.facts.last_exit = Some(exit);
                machine.facts.pod_problem = machine.agent.is_none().then(|| "its container has ended".into());
                self.tell_facts(at);
            }
            Fault::ExitNoticed(..) => {}
            Fault::ContainerStarts(at) => {
                let machine = &self.machines[at];
                if machine.agent.is_none() && machine.facts.pod.is_some() && !machine.is_cut_off {
                    self.start_agent(at);
                }
            }
            Fault::PodDeleted { machine, keeps_disk } => self.delete_pod(machine, keeps_disk),
            Fault::PodStarts(at) => self.start_pod(at),
            Fault::PowerCut(at) | Fault::Partition(at) => {
                self.machines[at].is_cut_off = true;
                self.machines[at].agent.take_if(|_| matches!(fault, Fault::PowerCut(_)));
                self.later(5000..15_000, Fault::NodeNoticed(at));
                self.later(1000..40_000, Fault::NodeReturns(at));
            }
            Fault::NodeNoticed(at) | Fault::NodeReturns(at) => {
                let machine = &mut self.machines[at];
                machine.is_cut_off &= matches!(fault, Fault::NodeNoticed(_));
                machine.facts.node_problem = machine.is_cut_off.then(|| "NotReady".into());
                if !machine.is_cut_off && machine.agent.is_none() && machine.facts.pod.is_some() {
                    self.start_agent(at);
                }
                self.tell_facts(at);
            }
            Fault::Drain(at) => {
                let deadline = self.now + self.millis(1000..60_000);
                self.machines[at].facts.drain_deadline.get_or_insert(deadline);
                self.tell_facts(at);
            }
        }
    }

    pub(super) fn end_handler(&mut self, at: usize) {
        let Some(agent) = &mut self.machines[at].agent else { return };
        agent.incarnation.restarts += 1;
        agent.served = 0;
        agent.memory.clear();
        agent.warm = WarmKeys { version: agent.warm.version + 1, ..WarmKeys::default() };
        let calls = agent.running.values().filter(|running| matches!(running.task.action, Action::Task(_)));
        for token in calls.map(|running| running.task.token.clone()).collect::<Vec<_>>() {
            self.interrupt(at, &token, Outcome::Lost("the handler crashed".into()));
        }
    }

    fn delete_pod(&mut self, at: usize, keeps_disk: bool) {
        let disk = self.unique().to_string();
        let machine = &mut self.machines[at];
        (machine.agent, machine.facts.pod) = (None, None);
        machine.facts.pod_problem = None;
        machine.facts.last_exit = None;
        if !keeps_disk {
            (machine.disk, machine.files) = (disk, Default::default());
        }
        self.tell_facts(at);
        self.later(100..8000, Fault::PodStarts(at));
    }

    /// The pod goes to another node, unless runs are pinned to this one.
    fn start_pod(&mut self, at: usize) {
        let (serial, moves) = (self.unique(), self.one_in(3));
        let machine = &mut self.machines[at];
        if machine.facts.pod.is_some() {
            return;
        }
        if machine.is_cut_off || self.operator.engine.is_none() || self.operator.is_nats_down {
            return self.later(500..2000, Fault::PodStarts(at));
        }
        if moves && machine.view.as_ref().is_some_and(|view| view.pinned_node.is_none()) {
            (machine.facts.node, machine.disk, machine.files) =
                (Some(format!("node-{serial}")), serial.to_string(), Default::default());
        }
        machine.facts.pod = Some(format!("pod-{serial}"));
        self.tell_facts(at);
        self.start_agent(at);
    }

    /// A drained Worker is replaced by a new one of the same name.
    pub(super) fn follow_view(&mut self, at: usize, view: WorkerView) {
        self.check_view(at, &view);
        let is_vacated = view.is_vacated;
        self.machines[at].view = Some(view);
        if is_vacated {
            let id = format!("worker-{}", self.unique()).parse().unwrap();
            let machine = &mut self.machines[at];
            (machine.facts.id, machine.facts.drain_deadline) = (id, None);
            machine.queue.clear();
            self.delete_pod(at, false);
        }
    }
}
