//! The summary of a worker that the engine gives to its host.

use limpet_crds::{CacheStatus, WorkerPhase};
use limpet_protocol::{GpuProbe, WorkerId};

use super::Worker;
use crate::fleet::availability::Availability;

const MAX_WARM_KEYS: usize = 50;

/// What the engine knows of a worker, for its status and for decisions about its pod.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerView {
    pub id: WorkerId,
    /// `None` while the engine cannot tell, as just after its own start.
    pub phase: Option<WorkerPhase>,
    pub reason: Option<String>,
    pub message: Option<String>,
    pub slots_used: u32,
    pub runs: u32,
    /// The node on which its hard runs expect it.
    pub pinned_node: Option<String>,
    /// Whether it is draining and holds no run, so that it can be removed.
    pub is_vacated: bool,
    pub tasks: Vec<String>,
    /// Its warm keys, the most recently used first.
    pub warm: Vec<String>,
    pub cache: CacheStatus,
    pub probe: Option<GpuProbe>,
    /// How often its handler has failed to start. It is `None` once the handler has been ready.
    pub failed_starts: Option<u32>,
}

impl Worker {
    pub fn view(&self) -> WorkerView {
        let (phase, message) = self.phase_and_message();
        let heartbeat = self.heartbeat.as_ref();
        let keys = &self.warmth.reported;
        WorkerView {
            id: self.facts.id.clone(),
            phase,
            reason: match self.availability() {
                Availability::Unhealthy { reason, .. } => Some(reason.into()),
                _ => None,
            },
            message,
            slots_used: self.load.slots,
            runs: self.load.runs,
            pinned_node: self.load.pinned_node.clone(),
            is_vacated: self.facts.is_draining() && self.load.runs == 0,
            tasks: heartbeat.map(|heartbeat| heartbeat.tasks.clone()).unwrap_or_default(),
            warm: keys.cached.iter().rev().chain(keys.recent.iter().rev()).take(MAX_WARM_KEYS).cloned().collect(),
            cache: CacheStatus {
                keys: keys.cached.len().try_into().unwrap_or(u32::MAX),
                key_capacity: self.facts.cached_keys,
                runs: self.load.cached_runs,
                run_capacity: self.facts.cached_runs,
                hits: self.warmth.hits,
                misses: self.warmth.misses,
                evictions: self.warmth.evictions,
            },
            probe: heartbeat.and_then(|heartbeat| heartbeat.probe.clone()),
            failed_starts: heartbeat.and_then(|heartbeat| heartbeat.failed_starts),
        }
    }

    fn phase_and_message(&self) -> (Option<WorkerPhase>, Option<String>) {
        let node = self.facts.node.as_deref().unwrap_or_default();
        match self.availability() {
            Availability::NodeDown(problem) => (Some(WorkerPhase::Lost), Some(format!("node {node} is {problem}"))),
            Availability::Unresponsive => (Some(WorkerPhase::Lost), Some("its agent is not answering".into())),
            Availability::NoPod(problem) => (Some(WorkerPhase::Pending), problem.map(Into::into)),
            Availability::NotRunning(problem) => (Some(WorkerPhase::Pending), Some(problem.into())),
            Availability::Unhealthy { message, .. } => (Some(WorkerPhase::Unhealthy), Some(message.into())),
            _ if self.facts.is_draining() => (Some(WorkerPhase::Draining), None),
            Availability::NotConnected => (None, None),
            Availability::Starting => (Some(WorkerPhase::Starting), None),
            Availability::Ready if self.is_restart_due() => {
                (Some(WorkerPhase::Ready), Some("it takes no new runs until its handler has restarted".into()))
            }
            Availability::Ready => (Some(WorkerPhase::Ready), None),
        }
    }
}
