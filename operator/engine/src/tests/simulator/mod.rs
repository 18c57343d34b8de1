//! A deterministic simulator around the real engine.
//!
//! One seed gives one cluster, one workload and one series of faults. [`audit`], [`audit_files`] and
//! [`model`] check the promises after every event.
//! `LIMPET_SEEDS=N` runs the first N seeds, and `LIMPET_SEED=N` replays one and prints all that happens.

mod agent;
mod artifact_store;
mod audit;
mod audit_files;
mod batches;
mod faults;
mod model;
mod operator;
mod transfers;
mod workload;
mod world;

use std::{
    env,
    panic::catch_unwind,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use limpet_crds::Phase;

pub use self::{
    agent::Execution,
    artifact_store::Holds,
    batches::BATCHED_TASK,
    world::{World, worker},
};
use self::{audit_files::Coverage, batches::BatchCoverage};

const QUICK_SEEDS: u64 = 400;

/// Which faults a simulation has. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum FaultLevel {
    None,
    /// The operator, NATS and the artifact store restart, and messages are lost, late or repeated. No step may notice.
    Outages,
    /// Handlers, agents, pods and nodes are lost too, and workers drain.
    Losses,
}

fn simulate(seed: u64, is_traced: bool) -> World {
    let mut world = World::new(seed);
    world.is_traced = is_traced;
    world.fault_level =
        [FaultLevel::None, FaultLevel::Outages, FaultLevel::Losses, FaultLevel::Losses][(seed % 4) as usize];
    let must_succeed = workload::populate(&mut world);
    faults::schedule(&mut world);
    world.run_for(faults::PERIOD);
    world.finish_within(Duration::from_secs(3600));

    for name in must_succeed.iter().filter(|_| world.fault_level < FaultLevel::Losses) {
        let status = world.status(name);
        assert_eq!(status.phase, Some(Phase::Succeeded), "{name} had no cause to fail: {:?}", status.message);
    }
    world.check_that_nothing_is_left();
    world.check_that_the_store_empties();
    workload::check_firings(&world);
    world
}

#[test]
fn the_simulated_cluster_keeps_every_promise() {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    if let Some(seed) = number("LIMPET_SEED") {
        simulate(seed, true);
        return;
    }
    let count = number("LIMPET_SEEDS").unwrap_or(QUICK_SEEDS);
    let next = AtomicU64::new(0);
    let first_failure = || {
        loop {
            let seed = next.fetch_add(1, Relaxed);
            if seed >= count {
                return None;
            }
            if catch_unwind(|| simulate(seed, false)).is_err() {
                // Stop the other threads.
                next.store(count, Relaxed);
                return Some(seed);
            }
        }
    };
    let failed = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..thread::available_parallelism().unwrap().get()).map(|_| scope.spawn(first_failure)).collect();
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).min()
    });
    assert_eq!(failed, None, "replay it with LIMPET_SEED");
}

#[test]
fn the_seeds_that_have_found_faults_pass() {
    for seed in [1129, 7597] {
        simulate(seed, false);
    }
}

#[test]
fn the_workload_has_children_with_bindings_of_their_own() {
    let checked: usize = (0..20).map(|seed| simulate(seed, false).audit.child_groups).sum();
    assert!(checked >= 3, "only {checked} were checked");
}

#[test]
fn the_workload_saves_restores_reuses_and_removes() {
    let mut total = Coverage::default();
    for seed in 0..100 {
        total += simulate(seed, false).audit.coverage;
    }
    let Coverage { restores, resumed_checkpoints, holds, admissions, withdrawals, loads, reuses, removals } = total;
    let counts = [restores, resumed_checkpoints, holds, admissions, withdrawals, loads, reuses, removals];
    assert!(counts.iter().all(|count| *count >= 3), "{total:?}");
}

#[test]
fn the_workload_shares_sends_ahead_recalls_and_loses_batches() {
    let mut total = BatchCoverage::default();
    for seed in 0..200 {
        total += simulate(seed, false).audit.batches;
    }
    let BatchCoverage { shared_by_runs, shared_by_sticky_runs, sent_ahead, recalled, withdrawn, lost } = total;
    let counts = [shared_by_runs, shared_by_sticky_runs, sent_ahead, recalled, withdrawn, lost];
    assert!(counts.iter().all(|count| *count >= 3), "{total:?}");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..8 {
        assert_eq!(simulate(seed, false).store.histories, simulate(seed, false).store.histories);
    }
}
