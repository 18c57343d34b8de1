//! A placement request: what is waiting, where it stands in the queue, and what it needs.

use std::{cmp::Reverse, sync::Arc};

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, RunId};

use super::batch_key::BatchKey;
use crate::{
    fleet::{Obstacle, Requester, Worker, WorkerKey},
    history::{FrameId, StepId, Unit},
    limits::Gate,
    plan::Needs,
    run::Run,
};

/// Identifies a request, and gives its position in the queue. The fields are compared in order, and the least is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct QueueKey {
    pub priority: Reverse<i32>,
    /// Whether the run has had no attempt. Finishing the runs that have started frees workers soonest.
    pub is_new: bool,
    created_at: Timestamp,
    /// The sequence of the run.
    pub sequence: u64,
    pub frame: FrameId,
    subject: Subject,
}

/// What of a frame is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Unit {
        step: StepId,
        index: u32,
    },
    /// The frame itself, for room under its concurrency limit.
    FrameStart,
}

impl QueueKey {
    pub fn for_unit(run: &Run, unit: Unit) -> Self {
        Self::new(run, unit.frame, Subject::Unit { step: unit.step, index: unit.index })
    }

    pub fn for_frame_start(run: &Run, frame: FrameId) -> Self {
        Self::new(run, frame, Subject::FrameStart)
    }

    fn new(run: &Run, frame: FrameId, subject: Subject) -> Self {
        Self {
            priority: Reverse(run.plan.priority),
            is_new: run.last_attempt == 0,
            created_at: run.plan.header.created_at,
            sequence: run.sequence,
            frame,
            subject,
        }
    }

    /// Returns the key that the request had before its run's first attempt.
    pub(super) fn while_new(self) -> Self {
        Self { is_new: true, ..self }
    }

    /// Returns the unit that is waiting, or `None` if the frame is waiting for admission.
    pub fn unit(self) -> Option<Unit> {
        match self.subject {
            Subject::Unit { step, index } => Some(Unit { frame: self.frame, step, index }),
            Subject::FrameStart => None,
        }
    }
}

/// Something that is ready to start, and waits for a worker or for room under a limit.
///
/// A request with neither `own_worker` nor `class` needs no worker.
#[derive(Clone, Debug, PartialEq)]
pub struct PlacementRequest {
    pub run: RunId,
    /// The worker on which it goes ahead of other runs: the one that its run is bound to, or a suspect's.
    pub own_worker: Option<WorkerKey>,
    /// Whether it must run alone on `own_worker`.
    pub is_suspect: bool,
    /// The attempt that is already on `own_worker` with its files, and lacks only a slot.
    pub fetched_attempt: Option<u32>,
    /// What any other worker must offer. `None` if it can use no other.
    pub class: Option<Class>,
    pub sub_queue: SubQueueKey,
    /// How many steps or runs it stands for. A `forEach` has one request for all its waiting items.
    pub weight: usize,
}

impl PlacementRequest {
    /// Returns a request that needs no worker, only room under these limits.
    pub fn at_gates(run: &Run, gates: Vec<Gate>) -> Self {
        let fairness_key = Arc::clone(&run.plan.fairness_key);
        let sub_queue = SubQueueKey { gates, fairness_key, ..SubQueueKey::default() };
        Self {
            run: run.id().clone(),
            own_worker: None,
            is_suspect: false,
            fetched_attempt: None,
            class: None,
            sub_queue,
            weight: 1,
        }
    }

    /// Returns the limits that it must have room under.
    pub fn gates(&self) -> &[Gate] {
        &self.sub_queue.gates
    }

    /// Returns where a batch on any worker finds it.
    pub(super) fn batch_entries(&self) -> impl Iterator<Item = (BatchKey, Arc<str>)> {
        let keys = self.sub_queue.batch_keys.iter().filter(|_| self.class.is_some());
        keys.map(|key| (*key, Arc::clone(&self.sub_queue.fairness_key)))
    }
}

/// Requests of the same class fit on the same workers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    pub mode: BindingMode,
    pub needs: Arc<Needs>,
    pub uses_store: bool,
}

impl Class {
    /// Checks that a worker has room for a run that holds nothing on it yet, and returns the devices that it would get.
    pub fn fits<'a>(&'a self, worker: &'a Worker) -> Result<Option<Gpus>, Obstacle<'a>> {
        let requester = Requester { uses_store: self.uses_store, ..Requester::default() };
        match self.mode {
            BindingMode::None => worker.can_start(&self.needs, requester),
            BindingMode::Soft => worker.can_bind(&self.needs, false, requester),
            BindingMode::Hard => worker.can_bind(&self.needs, true, requester),
        }
    }
}

/// The binding that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BindingMode {
    /// It wants a worker for one attempt only.
    None,
    Soft,
    Hard,
}

/// What sets apart the requests of one class.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubQueueKey {
    pub sticky_key: Option<Arc<str>>,
    pub gates: Vec<Gate>,
    pub fairness_key: Arc<str>,
    /// The keys of the batches that the request's next unit can be in.
    pub batch_keys: Vec<BatchKey>,
}
