//! Tests which worker a step gets, and in which order steps start.

use std::{collections::BTreeSet, time::Duration};

use limpet_crds::{Gpu, GpuSharing, Phase};
use serde_json::{Value, json};

use super::{
    simulator::{Execution, World, worker},
    yaml,
};
use crate::WorkerFacts;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn fleet(seed: u64, count: u32, cached_keys: u32) -> World {
    let mut world = World::new(seed);
    for number in 0..count {
        world.add_worker(WorkerFacts { cached_keys, ..worker(&format!("w-{number}"), 1) });
    }
    world.run_for(SECOND);
    world
}

fn keyed(key: impl std::fmt::Display, steps: usize) -> Value {
    let step = |at: usize| {
        let before = Vec::from_iter(at.checked_sub(1).map(|before| format!("s{before}")));
        json!({"name": format!("s{at}"), "dependsOn": before, "task": "work", "input": {"ms": 100, "loadMs": 2000}})
    };
    json!({"sticky": "soft", "stickyKey": format!("key-{key}"), "steps": (0..steps).map(step).collect::<Vec<_>>()})
}

fn loads(world: &World) -> usize {
    world.executions.iter().filter(|it| !it.was_warm).count()
}

#[test]
fn a_deep_queue_does_not_turn_into_reloading() {
    for seed in 0..5 {
        let mut world = fleet(seed, 4, 1);
        for number in 0..200 {
            let key = world.rng.u32(..4);
            world.create(&format!("run-{number}"), &keyed(key, 1));
        }
        world.finish_within(HOUR);
        assert!(loads(&world) <= 20, "{} loads", loads(&world));
    }
}

#[test]
fn a_hot_key_spreads_to_every_worker() {
    let mut world = fleet(0, 4, 1);
    for number in 0..400 {
        let key = if number % 10 == 0 { number / 10 % 3 + 1 } else { 0 };
        world.create(&format!("run-{number}"), &keyed(key, 1));
    }
    world.finish_within(HOUR);
    let hot = world.executions.iter().filter(|it| it.task.key.as_ref().unwrap().name == "key-0");
    assert_eq!(hot.map(|it| &it.worker).collect::<BTreeSet<_>>().len(), 4);
}

#[test]
fn a_cold_key_is_overtaken_only_for_a_while() {
    let mut world = fleet(0, 1, 1);
    for number in 0..100 {
        world.create(&format!("run-{number}"), &keyed(u8::from(number == 1), 1));
    }
    world.finish_within(HOUR);
    // Only run-0 is older, so every other run before it has overtaken it. The manual promises at most 12.
    let position = world.executions.iter().position(|it| it.task.run_name == "run-1").unwrap();
    let overtakes = position - 1;
    assert!((1..=12).contains(&overtakes), "it was overtaken {overtakes} times");
}

#[test]
fn small_runs_do_not_starve_a_large_one() {
    let mut world = World::new(0);
    world.add_worker(WorkerFacts { slots: 4, ..worker("w", 2) });
    for number in 0..100 {
        let gpus = if number == 5 { 2 } else { 1 };
        let ms = 100 + number * 7;
        world.create(
            &format!("run-{number}"),
            &yaml(&format!(
                "{{resources: {{gpu: {{count: {gpus}}}}}, steps: [{{name: a, script: x, input: {{ms: {ms}}}}}]}}"
            )),
        );
    }
    world.finish_within(HOUR);
    assert!(world.executions.iter().position(|it| it.task.run_name == "run-5").unwrap() < 30);
}

#[test]
fn hard_runs_keep_their_order_and_their_room_across_a_restart() {
    let mut world = fleet(0, 2, 1);
    let spec = yaml(
        "{sticky: hard, timeout: 1h, steps: [{name: a, script: x}, {name: rest, dependsOn: [a], sleep: 2s}, {name: b, dependsOn: [rest], script: x}]}",
    );
    for number in 0..10 {
        world.create(&format!("run-{number}"), &spec);
    }
    world.run_for(3 * SECOND);
    world.stop_operator();
    world.start_operator();
    world.finish_within(HOUR);
    for name in ["w-0", "w-1"] {
        let runs: Vec<_> = world.executions.iter().filter(|it| it.worker == name).map(|it| &it.task.run_name).collect();
        assert_eq!(runs.len(), 10, "{name} did not get half of the steps");
        assert!(runs.is_sorted() && runs.chunks(2).all(|pair| pair[0] == pair[1]), "{runs:?}");
    }
}

#[test]
fn runs_on_one_worker_keep_devices_of_their_own() {
    let mut world = World::new(0);
    world.add_worker(WorkerFacts { slots: 2, max_runs: 2, ..worker("w", 2) });
    let spec = yaml(
        "{sticky: hard, timeout: 1h, resources: {gpu: {count: 1}}, steps: [{name: a, script: x, forEach: '${[1, 2, 3]}'}]}",
    );
    for name in ["one", "two"] {
        world.create(name, &spec);
    }
    world.finish_within(HOUR);
    let device = |it: &Execution| (it.task.run_name.clone(), it.task.gpus.clone().unwrap().devices);
    assert_eq!(
        world.executions.iter().map(device).collect::<BTreeSet<_>>(),
        [("one".into(), vec![0]), ("two".into(), vec![1])].into()
    );
}

#[test]
fn a_step_that_needs_two_devices_gets_no_two_shares_of_one_card() {
    let needing = |count| {
        yaml(&format!(
            "{{resources: {{gpu: {{count: {count}}}}}, steps: [{{name: a, script: x, input: {{ms: 9000}}}}]}}"
        ))
    };
    let mut world = World::new(0);
    world.add_worker(WorkerFacts { slots: 4, ..worker("w", 4) });
    world.show_gpus(0, 2);
    for (name, count) in [("one", 1), ("pair", 2), ("three", 3)] {
        world.create(name, &needing(count));
    }
    world.run_for(5 * SECOND);
    let mut devices: Vec<_> = world.executions.iter().map(|it| it.task.gpus.clone().unwrap().devices).collect();
    devices.sort();
    assert_eq!(devices, [vec![0], vec![1, 2]]);
    assert!(world.status("three").message.as_ref().unwrap().ends_with("has GPU count 2, needs 3"));
}

#[test]
fn a_gpu_matches_as_a_person_means_it_or_the_status_says_why_not() {
    let whole = Some(GpuSharing::None);
    for (product, memory, sharing, wanted, obstacle) in [
        ("NVIDIA-A100-SXM4-40GB", Some("40Gi"), whole, "{models: [a100], memory: 40Gi}", None),
        ("Tesla-T4", Some("15Gi"), whole, "{memory: 16Gi}", None),
        ("NVIDIA-A10", Some("23Gi"), whole, "{models: [a100]}", Some("has GPU model NVIDIA-A10, needs a100")),
        ("NVIDIA-A100-SXM4-40GB", Some("40Gi"), whole, "{models: [A10]}", Some("needs A10")),
        (
            "A100-40GB-MIG-1g.5gb",
            Some("5Gi"),
            Some(GpuSharing::MigSingle),
            "{memory: 40Gi}",
            Some("has GPU memory 5Gi, needs 40Gi"),
        ),
        ("NVIDIA-A100", None, whole, "{memory: 1Gi}", Some("has unknown GPU memory")),
        ("Tesla-T4", None, Some(GpuSharing::TimeSlicing), "{shared: false}", Some("has GPU sharing time-slicing")),
    ] {
        let mut world = World::new(0);
        let gpu =
            Gpu { count: 1, product: Some(product.into()), memory: memory.map(Into::into), sharing, ..Gpu::default() };
        world.add_worker(WorkerFacts { gpu: Some(gpu), ..worker("w", 0) });
        world.create("run", &yaml(&format!("{{resources: {{gpu: {wanted}}}, steps: [{{name: a, script: x}}]}}")));
        world.run_for(2 * SECOND);
        let status = world.status("run");
        assert_eq!(
            status.phase,
            Some(if obstacle.is_some() { Phase::Pending } else { Phase::Succeeded }),
            "{product} {wanted}"
        );
        assert!(obstacle.is_none_or(|text| status.message.as_ref().unwrap().contains(text)), "{:?}", status.message);
    }
}

#[test]
fn a_restart_that_is_due_waits_for_the_pinned_run_and_new_runs_wait_for_the_restart() {
    for seed in 0..5 {
        let mut world = World::new(seed);
        world.add_worker(WorkerFacts { slots: 2, max_runs: 2, ..worker("w", 0) });
        world.restart_handler_after(0, 1);
        let pinned = "
            sticky: hard
            timeout: 10m
            steps:
              - {name: a, task: work, input: {leaves: true}}
              - {name: pause, dependsOn: [a], sleep: 20s}
              - {name: b, dependsOn: [pause], task: work}";
        world.create("pinned", &yaml(pinned));
        world.run_for(5 * SECOND);
        world.create("new", &yaml("steps: [{name: each, task: work, forEach: [1, 2], parallelism: 1}]"));
        world.stop_operator();
        world.start_operator();
        world.finish_within(HOUR);

        let order: Vec<_> = world.executions.iter().map(|it| (&*it.task.step, it.task.incarnation.restarts)).collect();
        assert_eq!(order, [("a", 0), ("b", 0), ("each", 1), ("each", 2)]);
        assert_eq!(world.status("pinned").phase, Some(Phase::Succeeded));
    }
}
