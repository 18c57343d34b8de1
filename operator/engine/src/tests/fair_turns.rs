//! How fairness keys take turns.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};

use super::simulator::{BATCHED_TASK, World, worker};

const SECOND: Duration = Duration::from_secs(1);

fn cluster(workers: u32) -> World {
    let mut world = World::new(0);
    for number in 0..workers {
        world.add_worker(worker(&format!("w-{number}"), 0));
    }
    world.run_for(SECOND);
    world
}

/// Returns a run of `items` steps of `ms` each. An empty key is no key.
fn run(key: &str, items: u32, ms: u32) -> Value {
    let step = json!({"name": "each", "task": "work", "forEach": Vec::from_iter(0..items), "input": {"ms": ms}});
    json!({"params": {"team": key}, "fairnessKey": "${params.team}", "steps": [step]})
}

/// Returns the share of the worker time that the runs whose names start with `prefix` get in the next `period`.
fn share_of(prefix: &str, world: &mut World, period: Duration) -> f64 {
    world.executions.clear();
    world.run_for(period);
    let mut times = BTreeMap::<bool, f64>::new();
    for execution in &world.executions {
        let is_counted = execution.task.run_name.starts_with(prefix);
        *times.entry(is_counted).or_default() += execution.task.input["ms"].as_f64().unwrap();
    }
    times.get(&true).unwrap_or(&0.0) / times.values().sum::<f64>()
}

#[track_caller]
fn assert_near(share: f64, expected: f64) {
    assert!((share - expected).abs() < 0.06, "the share is {share}, not about {expected}");
}

/// Returns how many steps of other runs start between the creation of a run with one step and that step.
fn steps_before(mut world: World, spec: &Value) -> usize {
    world.executions.clear();
    world.create("single", spec);
    world.finish_within(3600 * SECOND);
    world.executions.iter().position(|it| it.task.run_name == "single").unwrap()
}

#[test]
fn a_single_step_goes_next_behind_another_keys_fan_out() {
    for sticky in ["none", "soft", "hard"] {
        let mut world = cluster(1);
        let mut fan_out = run("a", 400, 100);
        fan_out["sticky"] = json!(sticky);
        fan_out["timeout"] = json!("1h");
        world.create("fan-out", &fan_out);
        world.run_for(SECOND + SECOND / 20);
        assert_eq!(steps_before(world, &run("b", 1, 100)), 0, "{sticky}");
    }
}

#[test]
fn runs_with_no_key_or_with_one_key_keep_their_order() {
    for key in ["", "a"] {
        let mut world = cluster(1);
        world.create("fan-out", &run(key, 40, 100));
        world.run_for(SECOND / 20);
        assert_eq!(steps_before(world, &run(key, 1, 100)), 39);
    }
}

#[test]
fn priority_comes_before_turns() {
    let mut world = cluster(1);
    let mut fan_out = run("a", 40, 100);
    fan_out["priority"] = json!(1);
    world.create("fan-out", &fan_out);
    world.run_for(SECOND / 20);
    assert_eq!(steps_before(world, &run("b", 1, 100)), 39);
}

#[test]
fn keys_get_equal_time_whatever_the_length_of_their_steps_and_the_number_of_their_runs() {
    let mut world = cluster(3);
    world.create("long", &run("a", 200, 2000));
    for number in 0..40 {
        world.create(&format!("short-{number}"), &run("b", 50, 100));
    }
    assert_near(share_of("long", &mut world, 60 * SECOND), 0.5);
}

#[test]
fn time_is_shared_by_weight() {
    let mut world = cluster(2);
    let mut heavy = run("a", 1000, 200);
    heavy["fairnessWeight"] = json!(3);
    world.create("light", &run("", 1000, 200));
    world.create("heavy", &heavy);
    assert_near(share_of("heavy", &mut world, 30 * SECOND), 0.75);
}

#[test]
fn a_key_that_was_idle_has_saved_up_no_turns() {
    // The second case has had no placement since the long steps began.
    for first_ms in [200, 59_000] {
        let mut world = cluster(2);
        let mut busy = run("a", 2000, 200);
        busy["steps"][0]["input"]["ms"] = json!(format!("${{item < 2 ? {first_ms} : 200}}"));
        world.create("early", &run("b", 1, 10));
        world.create("busy", &busy);
        world.run_for(58 * SECOND);
        world.create("late", &run("b", 1000, 200));
        world.run_for(3 * SECOND);
        assert_near(share_of("late", &mut world, 10 * SECOND), 0.5);
    }
}

#[test]
fn slots_that_are_free_together_are_shared_out() {
    let mut world = cluster(4);
    world.create("one", &run("a", 10, 60_000));
    world.create("other", &run("b", 10, 60_000));
    assert_near(share_of("one", &mut world, SECOND), 0.5);
}

#[test]
fn keys_take_turns_at_a_shared_concurrency_limit() {
    let mut world = cluster(4);
    for (name, key) in [("one", "a"), ("other", "b")] {
        let mut spec = run(key, 500, 100);
        spec["steps"][0]["concurrency"] = json!({"key": "database", "limit": 1});
        world.create(name, &spec);
    }
    assert_near(share_of("one", &mut world, 10 * SECOND), 0.5);
}

#[test]
fn warmth_overtakes_a_turn_only_twelve_times() {
    let mut world = cluster(1);
    let mut warm = run("a", 400, 100);
    warm["stickyKey"] = json!("warm");
    world.create("warm", &warm);
    world.run_for(SECOND + SECOND / 20);
    let mut cold = run("b", 1, 100);
    cold["stickyKey"] = json!("cold");
    assert_eq!(steps_before(world, &cold), 12);
}

#[test]
fn a_key_with_many_small_runs_gets_its_share_of_the_batches() {
    let mut world = World::new(0);
    world.add_worker(worker("w", 0));
    world.take_batches(0, 8, Duration::ZERO);
    let batched = |key, items| {
        let mut spec = run(key, items, 200);
        spec["steps"][0]["task"] = json!(BATCHED_TASK);
        spec
    };
    world.create("fan-out", &batched("a", 1000));
    for number in 0..250 {
        world.create(&format!("small-{number}"), &batched("b", 1));
    }
    assert_near(share_of("small", &mut world, 10 * SECOND), 0.5);
}

#[test]
fn a_turn_does_not_evict_a_soft_run_that_has_a_step_waiting() {
    let mut world = World::new(0);
    world.add_worker(crate::WorkerFacts { cached_runs: 1, ..worker("w", 0) });
    world.run_for(SECOND);
    for key in ["a", "b"] {
        let mut spec = run(key, 3, 1000);
        spec["sticky"] = "soft".into();
        world.create(key, &spec);
    }
    world.finish_within(60 * SECOND);
    let order: String = world.executions.iter().map(|execution| execution.task.run_name.as_str()).collect();
    assert_eq!(order, "aaabbb");
}
