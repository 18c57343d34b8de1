//! The queue of placement requests, indexed so that a free worker finds its next step without a scan.
//!
//! ```text
//! namespace ─▶ Class (needs and binding mode) ─▶ sub-queue (sticky key and limits) ─▶ QueueKeys, in order
//! ```
//!
//! All requests of a sub-queue look the same to every worker, so only its head is ever tried.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::{Gpus, RunId};

use crate::{
    fleet::{Obstacle, Requester, Worker, WorkerKey},
    history::{FrameId, StepId, Unit},
    index::Index,
    limits::{Counter, Gate},
    plan::Needs,
    run::Run,
};

/// How many workers or sub-queues are compared once one will do. It makes a choice cost the same in any fleet.
pub const MAX_CANDIDATES: usize = 32;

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
        let sub_queue = SubQueueKey { sticky_key: None, gates };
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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubQueueKey {
    pub sticky_key: Option<Arc<str>>,
    pub gates: Vec<Gate>,
}

#[derive(Debug, Default)]
struct SubQueue {
    keys: BTreeSet<QueueKey>,
    /// The sum of its requests' weights.
    weight: usize,
}

/// The requests of one class in one namespace.
#[derive(Debug, Default)]
pub struct ClassQueue {
    sub_queues: BTreeMap<SubQueueKey, SubQueue>,
    /// The first key of each sub-queue.
    heads: BTreeSet<QueueKey>,
}

impl ClassQueue {
    pub fn heads(&self) -> impl Iterator<Item = QueueKey> {
        self.heads.iter().copied()
    }

    /// Returns the head and the weight of each sub-queue with this sticky key.
    pub fn with_sticky_key(&self, sticky_key: Option<&Arc<str>>) -> impl Iterator<Item = (QueueKey, usize)> {
        let from_first = self.sub_queues.range(SubQueueKey { sticky_key: sticky_key.cloned(), gates: Vec::new() }..);
        let matching = from_first.take_while(move |(key, _)| key.sticky_key.as_ref() == sticky_key);
        matching.filter_map(|(_, sub_queue)| Some((*sub_queue.keys.first()?, sub_queue.weight)))
    }

    /// Returns the gates and the weight of each sub-queue.
    pub fn weights(&self) -> impl Iterator<Item = (&[Gate], usize)> {
        self.sub_queues.iter().map(|(key, sub_queue)| (key.gates.as_slice(), sub_queue.weight))
    }

    pub fn keys(&self) -> impl Iterator<Item = QueueKey> {
        self.sub_queues.values().flat_map(|sub_queue| &sub_queue.keys).copied()
    }

    /// Changes one sub-queue, and returns its head afterwards.
    fn update(&mut self, key: &SubQueueKey, change: impl FnOnce(&mut SubQueue)) -> Option<QueueKey> {
        let sub_queue = self.sub_queues.entry(key.clone()).or_default();
        if let Some(old_head) = sub_queue.keys.first() {
            self.heads.remove(old_head);
        }
        change(sub_queue);
        let Some(&head) = sub_queue.keys.first() else {
            self.sub_queues.remove(key);
            return None;
        };
        self.heads.insert(head);
        Some(head)
    }
}

#[derive(Debug, Default)]
pub struct Queue {
    /// Each with the time at which it was first queued.
    requests: BTreeMap<QueueKey, (PlacementRequest, Timestamp)>,
    /// Only the runs that have requests.
    by_run: BTreeMap<RunId, Vec<QueueKey>>,
    /// By namespace, and then by class.
    by_class: BTreeMap<String, BTreeMap<Class, ClassQueue>>,
    by_own_worker: Index<WorkerKey, QueueKey>,
    suspects: Index<WorkerKey, QueueKey>,
    by_gate: Index<Gate, QueueKey>,
    /// The requests that have not been tried since they, or their runs, last changed.
    untried: BTreeSet<QueueKey>,
}

impl Queue {
    pub fn get(&self, key: QueueKey) -> Option<&PlacementRequest> {
        self.requests.get(&key).map(|(request, _)| request)
    }

    pub fn queued_at(&self, key: QueueKey) -> Option<Timestamp> {
        self.requests.get(&key).map(|(_, at)| *at)
    }

    pub fn all(&self) -> impl Iterator<Item = (QueueKey, &PlacementRequest)> {
        self.requests.iter().map(|(key, (request, _))| (*key, request))
    }

    pub fn of_run(&self, run: &RunId) -> impl Iterator<Item = (QueueKey, &PlacementRequest)> + use<'_> {
        self.look_up(self.by_run.get(run).into_iter().flatten())
    }

    pub fn classes(&self, namespace: &str) -> impl Iterator<Item = (&Class, &ClassQueue)> + use<'_> {
        self.by_class.get(namespace).into_iter().flatten()
    }

    pub fn class(&self, namespace: &str, class: &Class) -> Option<&ClassQueue> {
        self.by_class.get(namespace)?.get(class)
    }

    /// Returns the requests whose `own_worker` this is.
    pub fn for_own_worker(&self, worker: &WorkerKey) -> impl Iterator<Item = QueueKey> + use<'_> {
        self.by_own_worker.get(worker).copied()
    }

    /// Returns the requests that must run alone on this worker.
    pub fn suspects_on(&self, worker: &WorkerKey) -> impl Iterator<Item = (QueueKey, &PlacementRequest)> + use<'_> {
        self.look_up(self.suspects.get(worker))
    }

    pub fn at_gate(&self, gate: &Gate) -> impl Iterator<Item = (QueueKey, &PlacementRequest)> + use<'_> {
        self.look_up(self.by_gate.get(gate))
    }

    /// Returns the gates on a counter that requests are waiting at.
    pub fn gates_on(&self, counter: &Counter) -> impl Iterator<Item = &Gate> {
        let from_first = self.by_gate.keys_from(Gate { counter: counter.clone(), limit: 0 });
        from_first.take_while(move |gate| gate.counter == *counter)
    }

    /// Returns false for a request that can only go where the head of its sub-queue could.
    pub fn is_worth_trying(&self, namespace: &str, key: QueueKey, request: &PlacementRequest) -> bool {
        let class_queue = request.class.as_ref().and_then(|class| self.class(namespace, class));
        request.own_worker.is_some() || class_queue.is_none_or(|queue| queue.heads.contains(&key))
    }

    pub(super) fn pop_untried(&mut self) -> Option<QueueKey> {
        self.untried.pop_first()
    }

    /// Replaces the requests of one run. A request that keeps its key keeps the time at which it was queued.
    pub(super) fn replace(&mut self, run: &Run, requests: BTreeMap<QueueKey, PlacementRequest>, now: Timestamp) {
        let namespace = run.namespace();
        for old in self.by_run.remove(run.id()).unwrap_or_default() {
            if !requests.contains_key(&old) {
                self.remove(namespace, old);
            }
        }
        if !requests.is_empty() {
            self.by_run.insert(run.id().clone(), requests.keys().copied().collect());
        }
        for (key, request) in requests {
            if self.get(key) != Some(&request) {
                let queued_at = self.queued_at(key).unwrap_or(now);
                self.remove(namespace, key);
                self.insert(namespace, key, request, queued_at);
            }
            if self.get(key).is_some_and(|request| self.is_worth_trying(namespace, key, request)) {
                self.untried.insert(key);
            }
        }
    }

    fn insert(&mut self, namespace: &str, key: QueueKey, request: PlacementRequest, queued_at: Timestamp) {
        if let Some(worker) = &request.own_worker {
            self.by_own_worker.insert(worker.clone(), key);
            if request.is_suspect {
                self.suspects.insert(worker.clone(), key);
            }
        }
        for gate in request.gates() {
            self.by_gate.insert(gate.clone(), key);
        }
        self.update_sub_queue(namespace, &request, |sub_queue| {
            sub_queue.keys.insert(key);
            sub_queue.weight += request.weight;
        });
        self.requests.insert(key, (request, queued_at));
    }

    fn remove(&mut self, namespace: &str, key: QueueKey) {
        let Some((request, _)) = self.requests.remove(&key) else { return };
        self.untried.remove(&key);
        if let Some(worker) = &request.own_worker {
            self.by_own_worker.remove(worker, &key);
            self.suspects.remove(worker, &key);
        }
        for gate in request.gates() {
            self.by_gate.remove(gate, &key);
        }
        self.update_sub_queue(namespace, &request, |sub_queue| {
            sub_queue.keys.remove(&key);
            sub_queue.weight -= request.weight;
        });
    }

    /// Changes the sub-queue of a request that has a class, and removes what that leaves empty.
    fn update_sub_queue(&mut self, namespace: &str, request: &PlacementRequest, change: impl FnOnce(&mut SubQueue)) {
        let Some(class) = &request.class else { return };
        let classes = self.by_class.entry(namespace.into()).or_default();
        let class_queue = classes.entry(class.clone()).or_default();
        let head = class_queue.update(&request.sub_queue, change);
        // A longer sub-queue can be worth a cold start on another worker, and a shorter one has a new head.
        self.untried.extend(head);
        if class_queue.heads.is_empty() {
            classes.remove(class);
        }
        if classes.is_empty() {
            self.by_class.remove(namespace);
        }
    }

    fn look_up<'a>(
        &'a self,
        keys: impl Iterator<Item = &'a QueueKey>,
    ) -> impl Iterator<Item = (QueueKey, &'a PlacementRequest)> {
        keys.filter_map(|key| Some((*key, self.get(*key)?)))
    }
}
