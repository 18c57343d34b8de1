//! Counts of the current state, for metrics and for autoscaling.

use std::{collections::BTreeMap, sync::Arc};

use limpet_crds::{CacheStatus, Timestamp};

use crate::{
    fleet::{Availability, GpuSeconds, Worker, WorkerFacts},
    limits::Gate,
    plan::Needs,
    scheduler::{BindingMode, Class, Snapshot},
};

/// The values of the operator's gauges.
#[derive(Debug, Default)]
pub struct Stats {
    /// The number of bindings, by namespace and sticky mode.
    pub sticky_runs: BTreeMap<(String, &'static str), i64>,
    /// The number of sticky steps that wait for a worker, by namespace.
    pub ready_tasks: BTreeMap<String, i64>,
    /// The number of sticky steps that are running, by namespace.
    pub leased_tasks: BTreeMap<String, i64>,
    pub workers: Vec<WorkerStats>,
}

impl Stats {
    pub(crate) fn collect(snapshot: Snapshot<'_>) -> Self {
        let workers = snapshot.fleet.all().map(|worker| WorkerStats::of(worker, snapshot.now)).collect();
        let mut stats = Self { workers, ..Self::default() };
        for run in snapshot.runs.values() {
            for &group in run.bindings.keys() {
                let mode = if run.is_hard(group) { "hard" } else { "soft" };
                *stats.sticky_runs.entry((run.namespace().into(), mode)).or_default() += 1;
            }
            for running in run.running.values() {
                if running.group.is_some() {
                    *stats.leased_tasks.entry(run.namespace().into()).or_default() += 1;
                }
            }
        }
        for (key, request) in snapshot.queue.all() {
            if let (Some(unit), Some(run)) = (key.unit(), snapshot.run_of(request))
                && run.group_of(unit).is_some()
            {
                *stats.ready_tasks.entry(run.namespace().into()).or_default() += 1;
            }
        }
        stats
    }
}

/// One worker, as metrics and the autoscaler see it.
#[derive(Clone, Debug)]
pub struct WorkerStats {
    pub facts: WorkerFacts,
    pub is_ready: bool,
    pub tasks: Vec<String>,
    /// `None` while it holds a run.
    pub idle_since: Option<Timestamp>,
    pub cache: CacheStatus,
    /// Counted since the engine first knew the worker.
    pub gpu_seconds: GpuSeconds,
}

impl WorkerStats {
    pub(crate) fn of(worker: &Worker, now: Timestamp) -> Self {
        let view = worker.view();
        let is_idle = worker.load.runs == 0 && worker.load.slots == 0;
        Self {
            facts: worker.facts.clone(),
            is_ready: worker.availability() == Availability::Ready,
            tasks: view.tasks,
            idle_since: is_idle.then_some(worker.claimed_at),
            cache: view.cache,
            gpu_seconds: worker.gpu_seconds_at(now),
        }
    }
}

/// Waiting work with the same needs that lacks only a worker.
#[derive(Clone, Debug)]
pub struct Backlog {
    pub needs: Arc<Needs>,
    pub is_hard: bool,
    /// The number of steps or of full batches, or of runs if they are sticky.
    pub count: usize,
}

impl Backlog {
    pub(crate) fn of_namespace(snapshot: Snapshot<'_>, namespace: &str) -> Vec<Self> {
        // More workers do not help the work that a limit holds back.
        let within_limits = |(gates, weight): (&[Gate], usize)| {
            gates.iter().map(|gate| snapshot.limits.room(gate)).fold(weight, Ord::min)
        };
        let batch_size = |class: &Class| {
            let task = class.needs.tasks.first().filter(|_| class.mode == BindingMode::None);
            let mut workers =
                snapshot.fleet.in_namespace(namespace).filter(|worker| worker.facts.check_pool(&class.needs).is_ok());
            task.and_then(|task| workers.find_map(|worker| worker.batching(task)))
                .map_or(1, |batching| batching.size as usize)
        };
        let backlogs = snapshot.queue.classes(namespace).map(|(class, queue)| Self {
            needs: Arc::clone(&class.needs),
            is_hard: class.mode == BindingMode::Hard,
            count: queue.weights().map(within_limits).sum::<usize>().div_ceil(batch_size(class)),
        });
        backlogs.collect()
    }
}
