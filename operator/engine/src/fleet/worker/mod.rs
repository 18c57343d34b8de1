//! One worker: its facts, its agent's latest heartbeat, and what is derived from both.

mod fit;
mod view;

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::Timestamp;
use limpet_protocol::{BatchId, Batching, Health, Heartbeat, Incarnation, Token, Transfers};

pub use self::{fit::Requester, view::WorkerView};
use super::{
    availability::Availability,
    batching::{BatchMemory, Recall},
    container::{Container, ExitCause},
    facts::WorkerFacts,
    gpu_time::{GpuMeter, GpuSeconds},
    in_transit::InTransit,
    load::{Load, StoppingAttempt},
    warmth::Warmth,
};
use crate::{
    history::{Attempt, InBatch, Location},
    limits::Permit,
};

/// A worker is unresponsive after this many pulses, one a second, without a heartbeat.
pub const HEARTBEAT_TIMEOUT_PULSES: u32 = 10;

#[derive(Debug)]
pub struct Worker {
    pub facts: WorkerFacts,
    /// The latest heartbeat of its current agent.
    pub heartbeat: Option<Heartbeat>,
    pub heartbeat_at: Timestamp,
    pulses_since_heartbeat: u32,
    pub container: Container,
    /// An incarnation that has declined a task, and so is known to have ended.
    pub ended_incarnation: Option<Incarnation>,
    /// An incarnation that has reached a limit of its pool's `restartAfter`.
    pub incarnation_to_restart: Option<Incarnation>,
    pub stopping: BTreeMap<Token, StoppingAttempt>,
    /// The permits that are currently counted for the attempts in `stopping`.
    pub stopping_permits: BTreeSet<Permit>,
    pub load: Load,
    pub warmth: Warmth,
    pub batches: BatchMemory,
    /// When an attempt last started or ended here.
    pub active_at: Timestamp,
    /// When a run last had a claim on it, or else when the engine first knew of it.
    pub claimed_at: Timestamp,
    pub in_transit: InTransit,
    /// When a task was last sent to it again.
    pub resent_at: Timestamp,
    gpu_meter: Option<GpuMeter>,
}

impl Worker {
    pub(super) fn new(facts: WorkerFacts) -> Self {
        Self {
            facts,
            heartbeat: None,
            heartbeat_at: Timestamp::default(),
            pulses_since_heartbeat: 0,
            container: Container::default(),
            ended_incarnation: None,
            incarnation_to_restart: None,
            stopping: BTreeMap::new(),
            stopping_permits: BTreeSet::new(),
            load: Load::default(),
            warmth: Warmth::default(),
            batches: BatchMemory::default(),
            active_at: Timestamp::default(),
            claimed_at: Timestamp::default(),
            in_transit: InTransit::default(),
            resent_at: Timestamp::default(),
            gpu_meter: None,
        }
    }

    pub(super) fn update(&mut self, facts: WorkerFacts) {
        if facts.pod != self.facts.pod {
            self.warmth.clear();
            self.stopping.clear();
            self.batches = BatchMemory::default();
            self.incarnation_to_restart = None;
            self.ended_incarnation = None;
            self.await_new_agent();
        }
        // The heartbeat timeout must not count the time that a container took to start.
        let has_started = self.facts.pod_problem.is_some() && facts.pod_problem.is_none();
        if has_started && self.is_unresponsive() {
            self.await_new_agent();
        }
        let has_exited = facts.last_exit != self.facts.last_exit;
        self.facts = facts;
        // The next container may be running before its first heartbeat arrives. A task for the old agent would be lost.
        if has_exited && self.session().is_some_and(|session| self.exit_cause(session).is_some()) {
            self.heartbeat = None;
        }
    }

    fn await_new_agent(&mut self) {
        self.heartbeat = None;
        self.pulses_since_heartbeat = 0;
    }

    /// Returns the session of its current agent.
    pub fn session(&self) -> Option<u64> {
        self.heartbeat.as_ref().map(|heartbeat| heartbeat.incarnation.session)
    }

    /// Returns what its agent says of files, unless the agent is too old to move any.
    pub fn transfers(&self) -> Option<&Transfers> {
        self.heartbeat.as_ref()?.transfers.as_ref()
    }

    /// Returns how its handler wants a task's steps to be gathered, if that task takes batches.
    pub fn batching(&self, task: &str) -> Option<&Batching> {
        self.heartbeat.as_ref()?.batches.get(task)
    }

    /// Returns whether a batch was sent ahead to it, and has neither started nor come back.
    pub fn has_batch_ahead(&self, batch: BatchId) -> bool {
        self.load.batches.get(&batch).is_some_and(|items| items.are_ahead)
    }

    /// Returns why the artifact store holds back an attempt, if it does.
    pub fn hold_of(&self, token: &Token) -> Option<&str> {
        self.transfers()?.held.iter().find(|(held, _)| held == token).map(|(_, cause)| cause.as_str())
    }

    pub fn location(&self) -> Location {
        Location { worker: self.facts.key.name.clone(), node: self.facts.node.clone().unwrap_or_default() }
    }

    /// Returns whether the attempt was sent to the worker's current pod.
    pub fn has_pod_of(&self, attempt: &Attempt) -> bool {
        self.facts.pod.as_ref() == Some(&attempt.pod)
    }

    /// Returns whether the agent that was given the attempt is still the current one, as far as is known.
    pub fn has_agent_of(&self, attempt: &Attempt) -> bool {
        self.has_pod_of(attempt) && self.session().is_none_or(|session| session == attempt.incarnation.session)
    }

    /// Returns why the container of an agent's session exited, if the pod's status says.
    pub fn exit_cause(&self, session: u64) -> Option<ExitCause> {
        self.facts.last_exit.as_ref().filter(|exit| exit.sessions.contains(&session)).map(|exit| exit.cause)
    }

    pub fn is_unresponsive(&self) -> bool {
        self.pulses_since_heartbeat >= HEARTBEAT_TIMEOUT_PULSES
    }

    /// Counts a pulse, and returns whether this one makes the worker unresponsive.
    pub fn count_pulse(&mut self) -> bool {
        self.pulses_since_heartbeat = self.pulses_since_heartbeat.saturating_add(1);
        self.pulses_since_heartbeat == HEARTBEAT_TIMEOUT_PULSES
    }

    /// Starts the heartbeat timeout again, unless it has already passed.
    pub fn reset_heartbeat_timeout(&mut self) {
        if !self.is_unresponsive() {
            self.pulses_since_heartbeat = 0;
        }
    }

    /// Returns whether the heartbeat is the newest from the worker's current pod.
    pub fn accepts(&self, heartbeat: &Heartbeat) -> bool {
        let position = |heartbeat: &Heartbeat| (heartbeat.incarnation.session, heartbeat.beat);
        let is_newer = self.heartbeat.as_ref().is_none_or(|last| position(heartbeat) > position(last));
        // A node's clock can go back when it reboots, which makes its new session look old.
        self.facts.pod.as_ref() == Some(&heartbeat.pod) && (is_newer || self.is_unresponsive())
    }

    /// Stores an accepted heartbeat, and returns whether the worker's warm keys changed.
    pub fn on_heartbeat(&mut self, mut heartbeat: Heartbeat, now: Timestamp) -> bool {
        let session = heartbeat.incarnation.session;
        self.container.on_heartbeat(session, now);
        self.stopping.retain(|_, attempt| attempt.session == session);
        if self.session() != Some(session) {
            self.warmth.clear();
        }
        if heartbeat.is_restart_due {
            self.incarnation_to_restart = Some(heartbeat.incarnation);
        }
        for token in heartbeat.running.iter().chain(&heartbeat.finished) {
            self.in_transit.remove(token);
        }
        self.in_transit.remove_overdue(now);
        let keys = std::mem::take(&mut heartbeat.warm);
        self.heartbeat = Some(heartbeat);
        self.heartbeat_at = now;
        self.pulses_since_heartbeat = 0;
        self.warmth.update(keys)
    }

    /// Treats a batch that was sent ahead as recalled, so that a worker cannot give one back again and again.
    pub fn note_given_back(&mut self, batch: InBatch) {
        if let Some(running) = self.load.lane(batch.lane).next() {
            self.batches.recalls.entry(running).or_insert(Recall { batch: batch.id, for_worker: None });
        }
    }

    pub fn availability(&self) -> Availability<'_> {
        let facts = &self.facts;
        if let Some(problem) = &facts.node_problem {
            return Availability::NodeDown(problem);
        }
        if facts.pod.is_none() {
            return Availability::NoPod(facts.pod_problem.as_deref());
        }
        if let Some(problem) = &facts.pod_problem {
            return Availability::NotRunning(problem);
        }
        if self.is_unresponsive() {
            return Availability::Unresponsive;
        }
        let Some(heartbeat) = &self.heartbeat else { return Availability::NotConnected };
        match &heartbeat.health {
            Health::Ready if self.ended_incarnation != Some(heartbeat.incarnation) => Availability::Ready,
            Health::Ready | Health::Starting => Availability::Starting,
            Health::Unhealthy { reason, message } => Availability::Unhealthy { reason, message },
        }
    }

    pub fn is_restart_due(&self) -> bool {
        self.heartbeat.as_ref().is_some_and(|heartbeat| self.incarnation_to_restart == Some(heartbeat.incarnation))
    }

    /// Returns whether a restart is due, and would interrupt no step and cost no hard run its memory.
    pub fn may_restart_handler(&self) -> bool {
        self.is_restart_due() && self.load.slots == 0 && self.load.pinned_runs == 0
    }

    pub fn is_past_drain_deadline(&self, now: Timestamp) -> bool {
        self.facts.drain_deadline.is_some_and(|deadline| deadline <= now)
    }

    /// Accounts for the time that the worker has had its current load. Call it before the load changes.
    pub fn account_time(&mut self, now: Timestamp) {
        if self.load.runs > 0 || self.gpu_meter.is_none() {
            self.claimed_at = now;
        }
        self.gpu_meter = Some(GpuMeter { at: now, totals: self.gpu_seconds_at(now) });
    }

    pub fn gpu_seconds_at(&self, now: Timestamp) -> GpuSeconds {
        self.gpu_meter.map(|meter| meter.totals_at(now, &self.load, self.facts.gpu_count())).unwrap_or_default()
    }
}
