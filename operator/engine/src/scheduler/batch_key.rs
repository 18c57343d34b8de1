//! Which units can be in one batch.

use std::collections::{BTreeMap, BTreeSet};

use limpet_protocol::encode;
use sha2::{Digest, Sha256};

use crate::{expression::forget_places, fleet::Fleet, history::Unit, run::Run};

/// A unit that has lost its worker this often runs alone, since it may be what kills the handler.
const MAX_SHARED_LOSSES: u32 = 2;
/// For how many different lists of `by` inputs the requests of one task are indexed.
const MAX_INPUT_LISTS: usize = 8;

/// The digest of all that is equal within a batch: the namespace, the task, the resources and the `by` inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchKey([u8; 32]);

impl BatchKey {
    /// Returns `None` for a unit that must run alone, or whose inputs cannot be evaluated.
    pub fn of(run: &Run, unit: Unit, by: &[String]) -> Option<Self> {
        if must_run_alone(run, unit) {
            return None;
        }
        let work = run.step_plan(unit).work()?;
        let mut values = run.in_scope(unit, &[], |scope| work.input.render_fields(by, scope)).ok()?;
        values.iter_mut().flatten().for_each(forget_places);
        // An input that is absent differs from one that is null.
        let values: Vec<_> = values.iter().map(Option::as_slice).collect();
        let needs = &work.needs;
        let resources = (needs.amounts.cpu_millis, needs.amounts.memory, needs.gpu_count, needs.gpu_memory);
        Some(Self(Sha256::digest(encode(&(run.namespace(), work.task()?, resources, by, values))).into()))
    }
}

pub fn must_run_alone(run: &Run, unit: Unit) -> bool {
    let is_singled_out = run.unit(unit).is_some_and(|state| state.is_replay || state.losses >= MAX_SHARED_LOSSES);
    is_singled_out || run.suspects.contains_key(&unit)
}

/// The `by` inputs that the workers of each namespace have announced, by task. Workers disagree during a rollout.
#[derive(Debug, Default)]
pub struct BatchInputs(BTreeMap<String, BTreeMap<String, BTreeSet<Vec<String>>>>);

impl BatchInputs {
    /// Returns the keys under which a batch on any worker would find the unit.
    pub fn keys_of(&self, run: &Run, unit: Unit) -> Vec<BatchKey> {
        let lists = self.0.get(run.namespace()).and_then(|tasks| tasks.get(run.task_name(unit)?));
        lists.into_iter().flatten().take(MAX_INPUT_LISTS).filter_map(|by| BatchKey::of(run, unit, by)).collect()
    }

    /// Reads the announcements of a namespace's workers again, and returns whether they have changed.
    pub fn update(&mut self, fleet: &Fleet, namespace: &str) -> bool {
        let mut tasks = BTreeMap::<String, BTreeSet<_>>::new();
        for heartbeat in fleet.in_namespace(namespace).filter_map(|worker| worker.heartbeat.as_ref()) {
            for (task, batching) in &heartbeat.batches {
                tasks.entry(task.clone()).or_default().insert(batching.by.clone());
            }
        }
        let has_changed = self.0.remove(namespace).unwrap_or_default() != tasks;
        if !tasks.is_empty() {
            self.0.insert(namespace.into(), tasks);
        }
        has_changed
    }
}
