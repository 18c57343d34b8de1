//! The workers, and the capacity that runs hold on them.
//!
//! ```text
//! WorkerFacts (from Kubernetes) ─┐
//! Heartbeat (from the agent) ────┼─▶ Worker ─▶ Availability, Load, Warmth
//! Claims (from the runs) ────────┘
//! ```

mod availability;
mod batching;
mod claims;
mod container;
mod facts;
mod gpu_time;
mod in_transit;
mod load;
mod obstacle;
mod warmth;
mod worker;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use limpet_protocol::{LaneId, RunId, WorkerId};

pub use self::{
    availability::Availability,
    batching::Recall,
    claims::{BatchItems, Claim, Claimant, Share},
    container::{ContainerExit, ExitCause},
    facts::{WorkerFacts, WorkerKey},
    gpu_time::GpuSeconds,
    load::{Holding, StoppingAttempt, WorkerTime},
    obstacle::Obstacle,
    worker::{HEARTBEAT_TIMEOUT_PULSES, Requester, Worker, WorkerView},
};
use self::{claims::Place, load::Load};
use crate::{history::GroupId, index::Index, run::Run};

#[derive(Debug, Default)]
pub struct Fleet {
    workers: BTreeMap<WorkerKey, Worker>,
    keys_by_id: BTreeMap<WorkerId, WorkerKey>,
    /// These are kept apart from the workers, because a hard run's claim remains while its worker is gone.
    claims: BTreeMap<WorkerKey, BTreeMap<Claimant, Claim>>,
    /// Where those claims are, for the runs that have any.
    places_by_run: BTreeMap<RunId, Vec<Place>>,
    /// The workers that are ready and have a free slot.
    free: BTreeSet<WorkerKey>,
    /// The workers that have a batch.
    batching: BTreeSet<WorkerKey>,
    /// The workers that are warm for each namespace and sticky key.
    warm: Index<(String, Arc<str>), WorkerKey>,
}

impl Fleet {
    pub fn get(&self, key: &WorkerKey) -> Option<&Worker> {
        self.workers.get(key)
    }

    /// Returns a worker to change. Call [`Self::refresh`] after a change to its availability, load or warmth.
    pub fn get_mut(&mut self, key: &WorkerKey) -> Option<&mut Worker> {
        self.workers.get_mut(key)
    }

    pub fn by_id(&self, id: &WorkerId) -> Option<&Worker> {
        self.workers.get(self.keys_by_id.get(id)?)
    }

    pub fn by_id_mut(&mut self, id: &WorkerId) -> Option<&mut Worker> {
        self.workers.get_mut(self.keys_by_id.get(id)?)
    }

    /// Returns the worker with this name in a run's namespace.
    pub fn by_name(&self, run: &Run, name: &str) -> Option<&Worker> {
        self.get(&WorkerKey::new(run.namespace(), name))
    }

    /// Returns the worker that a group is bound to, if it is bound and that worker exists.
    pub fn bound_worker(&self, run: &Run, group: GroupId) -> Option<&Worker> {
        self.by_name(run, &run.bindings.get(&group)?.location.worker)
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

    /// Returns whether a worker is ready and has a free slot.
    pub fn is_free(&self, key: &WorkerKey) -> bool {
        self.free.contains(key)
    }

    /// Returns the workers of a namespace that are ready and have a free slot, by name.
    pub fn free_in<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a WorkerKey> {
        self.free.range(WorkerKey::new(namespace, "")..).take_while(move |key| key.namespace == namespace)
    }

    /// Returns the workers of a namespace that have a batch.
    pub fn batching_in<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a Worker> {
        let from_first = self.batching.range(WorkerKey::new(namespace, "")..);
        from_first.take_while(move |key| key.namespace == namespace).filter_map(|key| self.workers.get(key))
    }

    /// Returns the workers of a namespace that hard runs are pinned to, whether or not they exist.
    pub fn pinned_in<'a>(&'a self, namespace: &'a str) -> impl Iterator<Item = &'a WorkerKey> {
        let from_first = self.claims.range(WorkerKey::new(namespace, "")..);
        let claimed = from_first.take_while(move |(key, _)| key.namespace == namespace);
        claimed.filter(|(_, claims)| claims.values().any(|claim| claim.pinned_node.is_some())).map(|(key, _)| key)
    }

    /// Returns the workers that are warm for a sticky key.
    pub fn warm_for(&self, namespace: &str, key: &Arc<str>) -> impl Iterator<Item = &Worker> + use<'_> {
        self.warm.get(&(namespace.into(), Arc::clone(key))).filter_map(|key| self.workers.get(key))
    }

    pub fn warm_count(&self, namespace: &str, key: &Arc<str>) -> usize {
        self.warm.count(&(namespace.into(), Arc::clone(key)))
    }

    /// Adds a worker or updates its facts, and returns whether anything changed.
    pub fn update(&mut self, facts: WorkerFacts) -> bool {
        match self.workers.get_mut(&facts.key) {
            Some(known) if known.facts == facts => return false,
            Some(known) if known.facts.id == facts.id => known.update(facts),
            _ => {
                self.remove(&facts.key);
                self.keys_by_id.insert(facts.id.clone(), facts.key.clone());
                self.workers.insert(facts.key.clone(), Worker::new(facts));
            }
        }
        true
    }

    pub fn remove(&mut self, key: &WorkerKey) -> Option<Worker> {
        let worker = self.workers.remove(key)?;
        self.keys_by_id.remove(&worker.facts.id);
        self.free.remove(key);
        self.batching.remove(key);
        self.index_warm_keys(key, &worker.warmth.keys, &BTreeSet::new());
        Some(worker)
    }

    pub fn claims_on(&self, key: &WorkerKey) -> impl Iterator<Item = (&Claimant, &Claim)> {
        self.claims.get(key).into_iter().flatten()
    }

    pub fn claim(&self, key: &WorkerKey, claimant: &Claimant) -> Option<&Claim> {
        self.claims.get(key)?.get(claimant)
    }

    /// Updates a run's claims to match its state. Returns the workers that must be refreshed.
    pub fn sync_run(&mut self, run: &Run) -> BTreeSet<WorkerKey> {
        let old_places = self.places_by_run.remove(run.id()).unwrap_or_default();
        let mut claims = Claim::all_of(run);
        let mut places = Vec::with_capacity(claims.len());
        places.extend(claims.keys().cloned());
        let mut changed = BTreeSet::new();
        let vacated = old_places.iter().filter(|place| places.binary_search(place).is_err());
        for place @ (key, group) in vacated.chain(&places) {
            let claimant = Claimant { run: run.id().clone(), group: *group };
            let claim = claims.remove(place);
            if self.claim(key, &claimant) != claim.as_ref() {
                self.set_claim(key, claimant, claim);
                changed.insert(key.clone());
            }
        }
        if !places.is_empty() {
            self.places_by_run.insert(run.id().clone(), places);
        }
        changed
    }

    fn set_claim(&mut self, key: &WorkerKey, claimant: Claimant, claim: Option<Claim>) {
        let claims = self.claims.entry(key.clone()).or_default();
        match claim {
            Some(claim) => claims.insert(claimant, claim),
            None => claims.remove(&claimant),
        };
        if claims.is_empty() {
            self.claims.remove(key);
        }
    }

    /// Recomputes a worker's load, as if the lane `vacated` were empty.
    pub fn recount(&mut self, key: &WorkerKey, vacated: Option<LaneId>) {
        let Some(worker) = self.workers.get_mut(key) else { return };
        let claims = self.claims.get(key).into_iter().flat_map(BTreeMap::values);
        worker.load = Load::sum(claims, worker.stopping.values(), vacated);
        let is_free = worker.availability() == Availability::Ready && worker.load.slots < worker.facts.slots;
        for (workers, belongs) in [(&mut self.free, is_free), (&mut self.batching, !worker.load.batches.is_empty())] {
            if !belongs {
                workers.remove(key);
            } else if !workers.contains(key) {
                workers.insert(key.clone());
            }
        }
    }

    /// Recomputes a worker's load and warm keys. Returns whether it has stopped being warm for a key.
    pub fn refresh(&mut self, key: &WorkerKey) -> bool {
        self.recount(key, None);
        let Some(worker) = self.workers.get_mut(key) else { return false };
        if !worker.facts.keeps_state {
            return false;
        }
        let Some(before) = worker.warmth.refresh(&worker.load.sticky_keys) else { return false };
        let after = worker.warmth.keys.clone();
        self.index_warm_keys(key, &before, &after);
        !before.is_subset(&after)
    }

    fn index_warm_keys(&mut self, worker: &WorkerKey, before: &BTreeSet<Arc<str>>, after: &BTreeSet<Arc<str>>) {
        for key in before.difference(after) {
            self.warm.remove(&(worker.namespace.clone(), Arc::clone(key)), worker);
        }
        for key in after.difference(before) {
            self.warm.insert((worker.namespace.clone(), Arc::clone(key)), worker.clone());
        }
    }
}
