//! The metrics that are computed from the engine's state at each scrape, so that no series outlives its worker.

use std::sync::atomic::AtomicU64;

use limpet_engine::{Stats, WorkerStats};
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::{Labels, labels};

/// Adds the metrics of a stats, which is a snapshot of the engine's runs and workers, to the registry.
pub fn register(registry: &mut Registry, stats: &Stats) {
    let mut register_gauge = |name: &str, help: &str| {
        let family = Family::<Labels, Gauge>::default();
        registry.register(name, help, family.clone());
        family
    };
    let sticky_runs = register_gauge("sticky_runs", "Runs that are bound to a worker");
    for ((namespace, mode), count) in &stats.sticky_runs {
        sticky_runs.get_or_create(&vec![("namespace", namespace.clone()), ("mode", (*mode).into())]).set(*count);
    }
    for (family, counts) in [
        (register_gauge("sticky_tasks_ready", "Sticky steps that are waiting for a worker"), &stats.ready_tasks),
        (register_gauge("sticky_tasks_leased", "Sticky steps that are assigned to a worker"), &stats.leased_tasks),
    ] {
        let namespaces_with_workers = stats.workers.iter().map(|worker| &worker.facts.key.namespace);
        for namespace in namespaces_with_workers.chain(counts.keys()) {
            family
                .get_or_create(&vec![("namespace", namespace.clone())])
                .set(counts.get(namespace).copied().unwrap_or(0));
        }
    }

    let workers = register_gauge("workers", "Workers, by whether they can take a step");
    let sizes = register_gauge("worker_cache_size", "Values or soft runs in a worker's cache");
    let capacities =
        register_gauge("worker_cache_capacity", "Maximum number of values or soft runs in a worker's cache");
    let under_pressure = register_gauge("workers_under_pressure", "Workers with a cache that is at least 90% full");
    let gpu_seconds = Family::<Labels, Counter<f64, AtomicU64>>::default();
    registry.register("gpu_seconds", "Time that a worker's GPUs have spent in each state", gpu_seconds.clone());
    for WorkerStats { facts, is_ready, cache, gpu_seconds: spent, .. } in &stats.workers {
        let pool_labels = |extra: &[_]| labels(&facts.key.namespace, &facts.pool, extra);
        let worker_labels = |extra| pool_labels(&[("worker", &facts.key.name), extra]);
        workers.get_or_create(&pool_labels(&[("ready", if *is_ready { "true" } else { "false" })])).inc();
        let caches = [("keys", cache.keys, cache.key_capacity), ("runs", cache.runs, cache.run_capacity)];
        for (name, size, capacity) in caches {
            sizes.get_or_create(&worker_labels(("cache", name))).set(size.into());
            capacities.get_or_create(&worker_labels(("cache", name))).set(capacity.into());
        }
        let is_under_pressure = caches.iter().any(|(_, size, capacity)| *capacity > 0 && size * 10 >= capacity * 9);
        under_pressure.get_or_create(&pool_labels(&[])).inc_by(is_under_pressure.into());
        if facts.gpu.is_some() {
            for (state, seconds) in [("busy", spent.busy), ("held_idle", spent.held_idle), ("free", spent.free)] {
                gpu_seconds.get_or_create(&worker_labels(("state", state))).inc_by(seconds);
            }
        }
    }
}
