//! One worker: what the operator reads of it, and what its agent says.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use limpet_crds::{CacheStatus, Gpu, Timestamp, WorkerPhase};
use limpet_protocol::{GpuProbe, Health, Heartbeat, Incarnation, Token, WorkerId};

use super::{Container, ContainerExit, ExitCause, Load, Share, Warmth, WorkerKey};
use crate::{
    Amounts,
    history::{Attempt, Place},
    limits::Permit,
    queue::Ticket,
};

/// A worker is lost once the engine has heard this many of its own pulses, one a second, and none of its heartbeats.
pub const SILENT_AFTER_PULSES: u32 = 10;

/// What is known of a worker without trusting it.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerFacts {
    pub key: WorkerKey,
    pub id: WorkerId,
    pub pool: String,
    pub labels: BTreeMap<String, String>,
    pub capacity: Amounts,
    pub gpu: Option<Gpu>,
    pub slots: u32,
    pub max_runs: u32,
    /// How many soft runs may keep their state here.
    pub cached_runs: u32,
    /// How many values `ctx.cached` holds.
    pub cached_keys: u32,
    pub allows_commands: bool,
    pub serves_http: bool,
    pub keeps_state: bool,
    pub node: Option<String>,
    /// Completes "the node is …", if it is not ready.
    pub node_problem: Option<String>,
    /// The UID of its pod, unless that has ended or is being deleted.
    pub pod: Option<String>,
    /// Why the agent's container is not running.
    pub pod_problem: Option<String>,
    pub last_exit: Option<ContainerExit>,
    /// Set while it drains.
    pub drain_deadline: Option<Timestamp>,
}

#[derive(Debug)]
pub struct Worker {
    pub facts: WorkerFacts,
    /// The latest heartbeat of its present agent.
    pub agent: Option<Heartbeat>,
    pub heard_at: Timestamp,
    pub container: Container,
    quiet_pulses: u32,
    /// An incarnation that has declined a task, and so is known to be over.
    pub outdated: Option<Incarnation>,
    /// An incarnation that has reached a limit of its pool's `restartAfter`.
    pub worn_out: Option<Incarnation>,
    /// Attempts that the engine has given up, which hold their slots until the agent says that they are dead.
    pub stopping: BTreeMap<Token, Stopping>,
    /// The permits that those attempts are holding.
    pub lingering: BTreeSet<Permit>,
    pub load: Load,
    pub warmth: Warmth,
    /// When a step last started or ended here.
    pub active_at: Timestamp,
    /// The first in the queue, and how often this worker has taken a later one instead.
    pub passed_over: Option<(Ticket, u32)>,
    /// When it last held a run, or else when the engine first knew of it.
    pub held_at: Timestamp,
    /// Until then a large task may still be on its way here.
    pub receiving_until: Timestamp,
    gpu_seconds: Option<(Timestamp, GpuSeconds)>,
}

/// How a worker's GPUs have spent their time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GpuSeconds {
    pub busy: f64,
    /// Reserved by a hard run between its steps.
    pub held_idle: f64,
    pub free: f64,
}

#[derive(Debug)]
pub struct Stopping {
    pub session: u64,
    pub share: Share,
    pub permits: Vec<Permit>,
}

/// Whether a worker can be given a step, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence<'a> {
    Ready,
    NodeDown(&'a str),
    NoPod(Option<&'a str>),
    NotRunning(&'a str),
    /// The engine has not yet listened for long enough to judge.
    Unheard,
    Silent,
    Starting,
    Unhealthy {
        reason: &'a str,
        message: &'a str,
    },
}

impl fmt::Display for Presence<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("is ready"),
            Self::NodeDown(problem) => write!(f, "is on a node that is {problem}"),
            Self::NoPod(None) => f.write_str("has no pod"),
            Self::NoPod(Some(problem)) => write!(f, "has no pod: {problem}"),
            Self::NotRunning(problem) => write!(f, "is not running: {problem}"),
            Self::Unheard => f.write_str("has not connected yet"),
            Self::Silent => f.write_str("is not answering"),
            Self::Starting => f.write_str("is setting up its handler"),
            Self::Unhealthy { message, .. } => write!(f, "is unhealthy: {message}"),
        }
    }
}

/// What the engine knows of a worker, for its status and for decisions about its pod.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerView {
    pub id: WorkerId,
    /// Absent while the engine cannot tell, as just after its own start.
    pub phase: Option<WorkerPhase>,
    pub reason: Option<String>,
    pub message: Option<String>,
    pub slots_used: u32,
    pub runs: u32,
    /// Where its hard runs expect it.
    pub pinned_node: Option<String>,
    /// It holds no run and will be given none, so it can be removed.
    pub is_vacated: bool,
    pub tasks: Vec<String>,
    /// The most recently used comes first.
    pub warm: Vec<String>,
    pub cache: CacheStatus,
    pub probe: Option<GpuProbe>,
    /// How often its handler has failed to start, if that has never been ready.
    pub failed_starts: Option<u32>,
}

impl Worker {
    pub(super) fn new(facts: WorkerFacts) -> Self {
        Self {
            facts,
            agent: None,
            heard_at: Timestamp::default(),
            container: Container::default(),
            quiet_pulses: 0,
            outdated: None,
            worn_out: None,
            stopping: BTreeMap::new(),
            lingering: BTreeSet::new(),
            held_at: Timestamp::default(),
            receiving_until: Timestamp::default(),
            gpu_seconds: None,
            load: Load::default(),
            warmth: Warmth::default(),
            active_at: Timestamp::default(),
            passed_over: None,
        }
    }

    pub(super) fn update(&mut self, facts: WorkerFacts) {
        if facts.pod != self.facts.pod {
            self.warmth.forget();
            self.stopping.clear();
            self.worn_out = None;
            (self.agent, self.quiet_pulses, self.outdated) = (None, 0, None);
        }
        // A container that took long to start has not been silent.
        if self.facts.pod_problem.is_some() && facts.pod_problem.is_none() && self.is_silent() {
            (self.agent, self.quiet_pulses) = (None, 0);
        }
        let has_exited = facts.last_exit != self.facts.last_exit;
        self.facts = facts;
        // The next container may run before its agent is heard. A task for the old agent would be lost too.
        if has_exited && self.agent.as_ref().is_some_and(|agent| self.exit_of(agent.incarnation.session).is_some()) {
            self.agent = None;
        }
    }

    /// Whether the agent that was given the attempt is still the one here, as far as is known.
    pub fn may_hold(&self, attempt: &Attempt) -> bool {
        let is_same = |agent: &Heartbeat| agent.incarnation.session == attempt.incarnation.session;
        self.facts.pod.as_ref() == Some(&attempt.pod) && self.agent.as_ref().is_none_or(is_same)
    }

    /// Why the container of an agent's session ended, if Kubernetes has told that.
    pub fn exit_of(&self, session: u64) -> Option<ExitCause> {
        self.facts.last_exit.as_ref().filter(|exit| exit.sessions.contains(&session)).map(|exit| exit.cause)
    }

    /// Books the time for which its load has stood. Call it before the load changes.
    pub fn accrue(&mut self, now: Timestamp) {
        if self.load.runs > 0 || self.gpu_seconds.is_none() {
            self.held_at = now;
        }
        self.gpu_seconds = Some((now, self.gpu_seconds_at(now)));
    }

    pub fn gpu_seconds_at(&self, now: Timestamp) -> GpuSeconds {
        let (since, total) = self.gpu_seconds.unwrap_or((now, GpuSeconds::default()));
        let (seconds, count) =
            (now.since(since).as_secs_f64(), self.facts.gpu.as_ref().map_or(0.0, |gpu| gpu.count.into()));
        let (busy, held) = (self.load.in_use.gpu_total(), self.load.held.gpu_total());
        GpuSeconds {
            busy: total.busy + seconds * busy,
            held_idle: total.held_idle + seconds * (held - busy).max(0.0),
            free: total.free + seconds * (count - held).max(0.0),
        }
    }

    pub fn is_silent(&self) -> bool {
        self.quiet_pulses >= SILENT_AFTER_PULSES
    }

    /// Returns whether this is the pulse that makes it silent.
    pub fn pulse(&mut self) -> bool {
        self.quiet_pulses = self.quiet_pulses.saturating_add(1);
        self.quiet_pulses == SILENT_AFTER_PULSES
    }

    /// Forgives a silence that may have been the engine's own deafness.
    pub fn excuse(&mut self) {
        if !self.is_silent() {
            self.quiet_pulses = 0;
        }
    }

    /// Whether the heartbeat is the newest from this worker's present agent.
    pub fn accepts(&self, heartbeat: &Heartbeat) -> bool {
        let position = |heartbeat: &Heartbeat| (heartbeat.incarnation.session, heartbeat.beat);
        let is_newer = self.agent.as_ref().is_none_or(|last| position(heartbeat) > position(last));
        // A node's clock can go back when it reboots, which makes its new session look old.
        self.facts.pod.as_ref() == Some(&heartbeat.pod) && (is_newer || self.is_silent())
    }

    /// Returns whether its warm keys have changed.
    pub fn hear(&mut self, mut heartbeat: Heartbeat, now: Timestamp) -> bool {
        let session = heartbeat.incarnation.session;
        self.container.hear(session, now);
        self.stopping.retain(|_, attempt| attempt.session == session);
        if self.agent.as_ref().is_none_or(|last| last.incarnation.session != session) {
            self.warmth.forget();
        }
        if heartbeat.is_restart_due {
            self.worn_out = Some(heartbeat.incarnation);
        }
        let keys = std::mem::take(&mut heartbeat.warm);
        (self.agent, self.heard_at, self.quiet_pulses) = (Some(heartbeat), now, 0);
        self.warmth.hear(keys)
    }

    pub fn presence(&self) -> Presence<'_> {
        let facts = &self.facts;
        match (&facts.node_problem, &facts.pod, &facts.pod_problem, &self.agent) {
            (Some(problem), ..) => Presence::NodeDown(problem),
            (_, None, problem, _) => Presence::NoPod(problem.as_deref()),
            (_, _, Some(problem), _) => Presence::NotRunning(problem),
            _ if self.is_silent() => Presence::Silent,
            (.., None) => Presence::Unheard,
            (.., Some(agent)) => match &agent.health {
                Health::Ready if self.outdated != Some(agent.incarnation) => Presence::Ready,
                Health::Ready | Health::Starting => Presence::Starting,
                Health::Unhealthy { reason, message } => Presence::Unhealthy { reason, message },
            },
        }
    }

    pub fn is_restart_due(&self) -> bool {
        self.agent.as_ref().is_some_and(|agent| self.worn_out == Some(agent.incarnation))
    }

    /// Whether the restart that is due would interrupt no step, and cost no hard run its memory.
    pub fn may_restart_handler(&self) -> bool {
        self.is_restart_due() && self.load.slots == 0 && self.load.pins == 0
    }

    pub fn drain_is_over(&self, now: Timestamp) -> bool {
        self.facts.drain_deadline.is_some_and(|deadline| deadline <= now)
    }

    pub fn place(&self) -> Place {
        Place { worker: self.facts.key.name.clone(), node: self.facts.node.clone().unwrap_or_default() }
    }

    pub fn view(&self) -> WorkerView {
        let (load, Warmth { reported, hits, misses, evictions, .. }) = (&self.load, &self.warmth);
        let presence = self.presence();
        let is_draining = self.facts.drain_deadline.is_some();
        let node = self.facts.node.as_deref().unwrap_or_default();
        let (phase, message) = match presence {
            Presence::NodeDown(problem) => (Some(WorkerPhase::Lost), Some(format!("node {node} is {problem}"))),
            Presence::Silent => (Some(WorkerPhase::Lost), Some("its agent is not answering".into())),
            Presence::NoPod(problem) => (Some(WorkerPhase::Pending), problem.map(Into::into)),
            Presence::NotRunning(problem) => (Some(WorkerPhase::Pending), Some(problem.into())),
            Presence::Unhealthy { message, .. } => (Some(WorkerPhase::Unhealthy), Some(message.into())),
            _ if is_draining => (Some(WorkerPhase::Draining), None),
            Presence::Unheard => (None, None),
            Presence::Starting => (Some(WorkerPhase::Starting), None),
            Presence::Ready if self.is_restart_due() => {
                (Some(WorkerPhase::Ready), Some("it takes no new runs until its handler has restarted".into()))
            }
            Presence::Ready => (Some(WorkerPhase::Ready), None),
        };
        WorkerView {
            id: self.facts.id.clone(),
            phase,
            reason: if let Presence::Unhealthy { reason, .. } = presence { Some(reason.into()) } else { None },
            message,
            slots_used: load.slots,
            runs: load.runs,
            pinned_node: load.pinned_node.clone(),
            is_vacated: is_draining && load.runs == 0,
            tasks: self.agent.iter().flat_map(|agent| agent.tasks.clone()).collect(),
            warm: reported.cached.iter().rev().chain(reported.recent.iter().rev()).take(50).cloned().collect(),
            cache: CacheStatus {
                keys: reported.cached.len().try_into().unwrap_or(u32::MAX),
                key_capacity: self.facts.cached_keys,
                runs: load.cached_runs,
                run_capacity: self.facts.cached_runs,
                hits: *hits,
                misses: *misses,
                evictions: *evictions,
            },
            probe: self.agent.as_ref().and_then(|agent| agent.probe.clone()),
            failed_starts: self.agent.as_ref().and_then(|agent| agent.failed_starts),
        }
    }
}
