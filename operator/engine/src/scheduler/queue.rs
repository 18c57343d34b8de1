//! The queue of placement requests, indexed so that a free worker finds its next step without a scan.
//!
//! ```text
//! namespace ─▶ Class (needs and binding mode) ─▶ sub-queue (keys and limits) ─▶ QueueKeys, in order
//! ```
//!
//! All requests of a sub-queue look the same to every worker, so only its head is ever tried.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use super::{
    batch_key::BatchKey,
    request::{Class, PlacementRequest, QueueKey, SubQueueKey},
};
use crate::{
    fleet::WorkerKey,
    index::Index,
    limits::{Counter, Gate},
    run::Run,
};

/// How many workers or sub-queues are compared once one will do. It makes a choice cost the same in any fleet.
pub const MAX_CANDIDATES: usize = 32;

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
        let from_first =
            self.sub_queues.range(SubQueueKey { sticky_key: sticky_key.cloned(), ..SubQueueKey::default() }..);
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
    /// The requests that have a class, by batch key and then by fairness key.
    by_batch_key: Index<(BatchKey, Arc<str>), QueueKey>,
    /// By namespace, how many runs of each fairness key have requests.
    fairness_keys: BTreeMap<String, BTreeMap<Arc<str>, usize>>,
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

    /// Returns the requests with a batch key that any worker may take. Those of the fairness key `first` come first.
    pub fn with_batch_key<'a>(&'a self, key: BatchKey, first: &'a Arc<str>) -> impl Iterator<Item = QueueKey> + 'a {
        let entries = self.by_batch_key.keys_from((key, Arc::default())).take_while(move |(other, _)| *other == key);
        let others = entries.filter(move |(_, fairness_key)| fairness_key != first);
        let of_others = others.flat_map(|entry| self.by_batch_key.get(entry));
        self.by_batch_key.get(&(key, Arc::clone(first))).chain(of_others).copied()
    }

    /// Returns whether several fairness keys have requests in a namespace, so that they must take turns.
    pub fn is_contested(&self, namespace: &str) -> bool {
        self.fairness_keys.get(namespace).is_some_and(|keys| keys.len() > 1)
    }

    /// Returns whether two requests have the same fairness key.
    pub fn share_a_turn(&self, one: QueueKey, other: QueueKey) -> bool {
        let fairness_key = |key| self.get(key).map(|request| &request.sub_queue.fairness_key);
        fairness_key(one) == fairness_key(other)
    }

    /// Returns whether any run with this run's fairness key has requests.
    pub fn has_fairness_key_of(&self, run: &Run) -> bool {
        self.fairness_keys.get(run.namespace()).is_some_and(|keys| keys.contains_key(&run.plan.fairness_key))
    }

    /// Returns false for a request that can only go where the head of its sub-queue could.
    pub fn is_worth_trying(&self, namespace: &str, key: QueueKey, request: &PlacementRequest) -> bool {
        let class_queue = request.class.as_ref().and_then(|class| self.class(namespace, class));
        request.own_worker.is_some() || class_queue.is_none_or(|queue| queue.heads.contains(&key))
    }

    pub(super) fn pop_untried(&mut self) -> Option<QueueKey> {
        self.untried.pop_first()
    }

    pub(super) fn mark_untried(&mut self, key: QueueKey) {
        self.untried.insert(key);
    }

    /// Replaces the requests of one run. A request that was there before keeps the time at which it was queued.
    pub(super) fn replace(&mut self, run: &Run, requests: BTreeMap<QueueKey, PlacementRequest>, now: Timestamp) {
        let namespace = run.namespace();
        match (self.by_run.contains_key(run.id()), requests.is_empty()) {
            (false, false) => self.add_to_fairness_key(run),
            (true, true) => self.remove_from_fairness_key(run),
            _ => {}
        }
        let first_queued = |key: &QueueKey| self.queued_at(*key).or_else(|| self.queued_at(key.while_new()));
        let times: Vec<_> = requests.keys().map(|key| first_queued(key).unwrap_or(now)).collect();
        for old in self.by_run.remove(run.id()).unwrap_or_default() {
            if !requests.contains_key(&old) {
                self.remove(namespace, old);
            }
        }
        if !requests.is_empty() {
            self.by_run.insert(run.id().clone(), requests.keys().copied().collect());
        }
        for ((key, request), queued_at) in requests.into_iter().zip(times) {
            if self.get(key) != Some(&request) {
                self.remove(namespace, key);
                self.insert(namespace, key, request, queued_at);
            }
            if self.get(key).is_some_and(|request| self.is_worth_trying(namespace, key, request)) {
                self.untried.insert(key);
            }
        }
    }

    fn add_to_fairness_key(&mut self, run: &Run) {
        let keys = self.fairness_keys.entry(run.namespace().into()).or_default();
        *keys.entry(Arc::clone(&run.plan.fairness_key)).or_default() += 1;
    }

    fn remove_from_fairness_key(&mut self, run: &Run) {
        let Some(keys) = self.fairness_keys.get_mut(run.namespace()) else { return };
        match keys.get_mut(&run.plan.fairness_key) {
            Some(runs @ 2..) => *runs -= 1,
            _ => drop(keys.remove(&run.plan.fairness_key)),
        }
        if keys.is_empty() {
            self.fairness_keys.remove(run.namespace());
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
        for entry in request.batch_entries() {
            self.by_batch_key.insert(entry, key);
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
        for entry in request.batch_entries() {
            self.by_batch_key.remove(&entry, &key);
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
