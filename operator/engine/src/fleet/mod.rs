//! The workers, and what the runs hold of them.

mod claims;
mod container;
mod matching;
mod room;
mod warmth;
mod worker;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_protocol::WorkerId;

pub use self::{
    claims::{Claim, Claimant, Load, Share},
    container::{Container, ContainerExit, ExitCause},
    matching::Obstacle,
    room::{Scarce, Seat},
    warmth::Warmth,
    worker::{GpuSeconds, Presence, SILENT_AFTER_PULSES, Stopping, Worker, WorkerFacts, WorkerView},
};

/// A worker's stable name. A run is bound to this, so it outlasts the Worker object and its pods.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerKey {
    pub namespace: String,
    pub name: String,
}

impl WorkerKey {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }
}

#[derive(Debug, Default)]
pub struct Fleet {
    workers: BTreeMap<WorkerKey, Worker>,
    keys: BTreeMap<WorkerId, WorkerKey>,
    /// Kept apart from the workers, since a pin stands while its worker is gone.
    claims: BTreeMap<WorkerKey, BTreeMap<Claimant, Claim>>,
    /// Those that are ready and have a free slot.
    open: BTreeSet<WorkerKey>,
    /// By namespace and sticky key.
    warm: BTreeMap<(String, Arc<str>), BTreeSet<WorkerKey>>,
}

impl Fleet {
    pub fn get(&self, key: &WorkerKey) -> Option<&Worker> {
        self.workers.get(key)
    }

    /// Call [`Self::refresh`] after changing it.
    pub fn get_mut(&mut self, key: &WorkerKey) -> Option<&mut Worker> {
        self.workers.get_mut(key)
    }

    pub fn by_id(&mut self, id: &WorkerId) -> Option<&mut Worker> {
        self.workers.get_mut(self.keys.get(id)?)
    }

    pub fn key_of(&self, id: &WorkerId) -> Option<&WorkerKey> {
        self.keys.get(id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Worker> {
        self.workers.values()
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Worker> {
        self.workers.values_mut()
    }

    pub fn in_namespace<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a Worker> {
        let from_first = self.workers.range(WorkerKey::new(namespace, "")..);
        from_first.take_while(move |(key, _)| key.namespace == namespace).map(|(_, worker)| worker)
    }

    pub fn open_in<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a WorkerKey> {
        self.open.range(WorkerKey::new(namespace, "")..).take_while(move |key| key.namespace == namespace)
    }

    pub fn pinned_in<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a WorkerKey> {
        let claimed =
            self.claims.range(WorkerKey::new(namespace, "")..).take_while(move |(key, _)| key.namespace == namespace);
        claimed.filter(|(_, claims)| claims.values().any(|claim| claim.pinned_node.is_some())).map(|(key, _)| key)
    }

    pub fn is_open(&self, key: &WorkerKey) -> bool {
        self.open.contains(key)
    }

    pub fn warm_for(&self, namespace: &str, key: &Arc<str>) -> impl Iterator<Item = &Worker> + use<'_> {
        self.warm
            .get(&(namespace.into(), Arc::clone(key)))
            .into_iter()
            .flatten()
            .filter_map(|key| self.workers.get(key))
    }

    /// How many workers are warm for the key.
    pub fn copies(&self, namespace: &str, key: &Arc<str>) -> usize {
        self.warm.get(&(namespace.into(), Arc::clone(key))).map_or(0, BTreeSet::len)
    }

    /// Returns whether anything changed.
    pub fn update(&mut self, facts: WorkerFacts) -> bool {
        match self.workers.get_mut(&facts.key) {
            Some(known) if known.facts == facts => return false,
            Some(known) if known.facts.id == facts.id => known.update(facts),
            _ => {
                self.remove(&facts.key);
                self.keys.insert(facts.id.clone(), facts.key.clone());
                self.workers.insert(facts.key.clone(), Worker::new(facts));
            }
        }
        true
    }

    pub fn remove(&mut self, key: &WorkerKey) {
        if let Some(worker) = self.workers.remove(key) {
            self.keys.remove(&worker.facts.id);
            self.open.remove(key);
            self.index_keys(key, &worker.warmth.keys, &BTreeSet::new());
        }
    }

    pub fn claims(&self, key: &WorkerKey) -> impl Iterator<Item = (&Claimant, &Claim)> {
        self.claims.get(key).into_iter().flatten()
    }

    pub fn claim(&self, key: &WorkerKey, claimant: &Claimant) -> Option<&Claim> {
        self.claims.get(key)?.get(claimant)
    }

    pub fn set_claim(&mut self, key: &WorkerKey, claimant: Claimant, claim: Option<Claim>) {
        let claims = self.claims.entry(key.clone()).or_default();
        match claim {
            Some(claim) => claims.insert(claimant, claim),
            None => claims.remove(&claimant),
        };
        if claims.is_empty() {
            self.claims.remove(key);
        }
    }

    /// Brings up to date all that is derived from a worker. Returns whether it has stopped being warm for a key.
    pub fn refresh(&mut self, key: &WorkerKey) -> bool {
        let Some(worker) = self.workers.get_mut(key) else { return false };
        worker.load = Load::of(self.claims.get(key).into_iter().flat_map(BTreeMap::values), worker.stopping.values());
        if worker.presence() != Presence::Ready || worker.load.slots >= worker.facts.slots {
            self.open.remove(key);
        } else if !self.open.contains(key) {
            self.open.insert(key.clone());
        }
        let Some(before) = worker.warmth.refresh(&worker.load, worker.facts.keeps_state) else { return false };
        let after = worker.warmth.keys.clone();
        self.index_keys(key, &before, &after);
        !before.is_subset(&after)
    }

    fn index_keys(&mut self, worker: &WorkerKey, before: &BTreeSet<Arc<str>>, after: &BTreeSet<Arc<str>>) {
        for key in before.symmetric_difference(after) {
            let entry = (worker.namespace.clone(), Arc::clone(key));
            let workers = self.warm.entry(entry.clone()).or_default();
            if after.contains(key) {
                workers.insert(worker.clone());
            } else if workers.remove(worker) && workers.is_empty() {
                self.warm.remove(&entry);
            }
        }
    }
}
