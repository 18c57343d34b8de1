//! How batches are formed, sent ahead and recalled.

use std::time::Duration;

use limpet_crds::Phase;
use serde_json::{Value, json};

use super::simulator::{BATCHED_TASK, Execution, World, worker};
use crate::{Event, ExitCause, WorkerFacts};

const SECOND: Duration = Duration::from_secs(1);

/// Returns a cluster of one worker, which takes batches of this size.
fn cluster(size: u32, facts: WorkerFacts) -> World {
    let mut world = World::new(0);
    world.add_worker(facts);
    world.take_batches(0, size, Duration::ZERO);
    world.run_for(SECOND);
    world
}

fn step(model: &str, ms: u32) -> Value {
    json!({"name": "embed", "task": BATCHED_TASK, "input": {"model": model, "ms": ms}})
}

fn fan_out(items: u32, ms: u32) -> Value {
    let mut step = step("small", ms);
    step["forEach"] = (0..items).collect();
    step["input"]["item"] = json!("${item}");
    step
}

fn with(mut object: Value, field: &str, value: Value) -> Value {
    object[field] = value;
    object
}

fn batches(world: &World) -> Vec<&[Execution]> {
    world.executions.chunk_by(|one, next| one.batch.is_some() && one.batch == next.batch).collect()
}

fn sizes(world: &World) -> Vec<usize> {
    batches(world).iter().map(|batch| batch.len()).collect()
}

fn finish(world: &mut World) {
    world.finish_within(3600 * SECOND);
    assert!(world.workflows.values().all(|workflow| workflow.status.phase == Some(Phase::Succeeded)));
}

#[test]
fn a_lone_item_waits_for_nothing() {
    let mut world = cluster(64, worker("w", 0));
    let created_at = world.now;
    world.create("run", &json!({"steps": [step("small", 10)]}));
    finish(&mut world);
    assert!(world.executions[0].at.since(created_at) < SECOND / 100);
}

#[test]
fn the_steps_of_many_runs_share_one_slot_and_one_gpu() {
    let mut world = cluster(8, worker("w", 1));
    for number in 0..8 {
        let spec = json!({"resources": {"memory": "6Gi", "gpu": {"count": 1}}, "steps": [step("small", 100)]});
        world.create(&format!("run-{number}"), &spec);
    }
    finish(&mut world);
    assert_eq!(sizes(&world), [8]);
}

#[test]
fn batches_are_full_although_the_items_of_a_step_alternate_between_models() {
    let mut world = cluster(8, worker("w", 0));
    let mut step = fan_out(48, 100);
    step["input"]["model"] = json!("${item % 3}");
    world.create("run", &json!({"steps": [step]}));
    finish(&mut world);
    assert_eq!(sizes(&world), [8; 6]);
}

#[test]
fn runs_that_waited_before_any_worker_existed_are_batched() {
    let mut world = World::new(0);
    for number in 0..12 {
        world.create(&format!("run-{number}"), &json!({"steps": [step(["small", "large"][number % 2], 100)]}));
    }
    world.run_for(SECOND);
    world.add_worker(worker("w", 0));
    world.take_batches(0, 6, Duration::ZERO);
    finish(&mut world);
    assert_eq!(sizes(&world), [6, 6]);
}

#[test]
fn a_batch_with_a_wait_starts_when_it_is_full_or_the_wait_ends() {
    let mut world = World::new(0);
    world.add_worker(worker("w", 0));
    world.take_batches(0, 3, 5 * SECOND);
    world.run_for(SECOND);
    let began = world.now;
    world.create("other-model", &json!({"steps": [step("large", 10)]}));
    for number in 0..3 {
        world.create(&format!("run-{number}"), &json!({"steps": [step("small", 10)]}));
        world.run_for(SECOND);
    }
    let message = world.status("other-model").message.clone().unwrap();
    assert_eq!(message, "step embed: w has room, but waits for more items to fill a batch");
    finish(&mut world);
    let starts: Vec<_> = batches(&world).iter().map(|it| (it.len(), it[0].at.since(began).as_secs())).collect();
    assert_eq!(starts, [(3, 2), (1, 5)]);
}

#[test]
fn the_waits_of_several_models_do_not_add_up() {
    let models = ["a", "b", "c"];
    let fan_out = vec![with(step("${item}", 10), "forEach", json!(models))];
    let separate = Vec::from(models.map(|model| with(step(model, 10), "name", json!(model))));
    for steps in [fan_out, separate] {
        let mut world = World::new(0);
        world.add_worker(worker("w", 0));
        world.take_batches(0, 4, 5 * SECOND);
        world.run_for(SECOND);
        let began = world.now;
        world.create("run", &json!({"steps": steps}));
        finish(&mut world);
        let starts: Vec<_> = world.executions.iter().map(|it| it.at.since(began).as_secs()).collect();
        assert_eq!(starts, [5, 5, 5]);
    }
}

#[test]
fn sticky_runs_are_bound_together_as_far_as_max_runs_allows() {
    for (sticky, expected) in [("soft", vec![6]), ("hard", vec![2, 2, 2])] {
        let mut world = cluster(8, WorkerFacts { max_runs: 2, ..worker("w", 0) });
        for number in 0..6 {
            let spec = json!({"sticky": sticky, "timeout": "1h", "steps": [step("small", 2000)]});
            world.create(&format!("run-{number}"), &spec);
        }
        world.run_for(SECOND);
        let is_explained = world.why("run-0").iter().any(|line| line.contains("2 of 8") && line.contains("maxRuns: 2"));
        assert_eq!(is_explained, sticky == "hard");
        finish(&mut world);
        assert_eq!(sizes(&world), expected);
    }
}

#[test]
fn why_names_the_setting_that_keeps_batches_small() {
    for (field, value, cause) in [
        ("parallelism", json!(2), "step embed is at its parallelism of 2"),
        ("concurrency", json!({"key": "db", "limit": 2}), r#"the concurrency key "db" is at its limit of 2 steps"#),
        (
            "rateLimit",
            json!({"key": "api", "limit": 2, "per": "10s"}),
            r#"the rateLimit key "api" is at its limit of 2 starts"#,
        ),
    ] {
        let mut world = cluster(8, worker("w", 0));
        world.create("run", &json!({"steps": [with(fan_out(6, 2000), field, value)]}));
        world.run_for(SECOND);
        assert!(world.why("run").contains(&format!("w took 2 of 8 items in its last batch, because {cause}")));
        finish(&mut world);
        assert_eq!(sizes(&world), [2, 2, 2]);
    }
}

#[test]
fn the_next_batch_starts_without_the_operator_and_its_wait_counts_toward_no_timeout() {
    let mut world = cluster(4, worker("w", 0));
    world.create("run", &json!({"steps": [with(fan_out(12, 2000), "timeout", json!("3s"))]}));
    world.run_for(SECOND);
    world.stop_operator();
    world.run_for(10 * SECOND);
    assert_eq!(sizes(&world), [4, 4]);
    assert_eq!(world.executions[4].at.since(world.executions[0].at), 2 * SECOND);
    world.start_operator();
    finish(&mut world);
    assert_eq!(sizes(&world), [4, 4, 4]);
}

#[test]
fn a_batch_that_was_sent_ahead_is_recalled_for_an_idle_worker() {
    let mut world = cluster(4, worker("busy", 0));
    world.create("run", &json!({"steps": [fan_out(8, 60_000)]}));
    world.run_for(SECOND);
    world.add_worker(worker("idle", 0));
    world.take_batches(1, 4, Duration::ZERO);
    world.run_for(SECOND);
    assert_eq!(batches(&world).iter().map(|it| it[0].worker.as_str()).collect::<Vec<_>>(), ["busy", "idle"]);
    finish(&mut world);
    assert!(world.executions.iter().all(|it| it.task.attempt == 1));
    assert_eq!(world.status("run").steps[0].attempts, 8);
}

#[test]
fn a_batch_that_was_sent_ahead_gives_way_to_a_higher_priority_and_to_an_idle_fairness_key() {
    for (field, value) in [("priority", json!(1)), ("fairnessKey", json!("other"))] {
        let mut world = cluster(4, worker("w", 0));
        world.create("fan-out", &json!({"steps": [fan_out(16, 5000)]}));
        world.run_for(SECOND);
        world.create("urgent", &with(json!({"steps": [{"name": "only", "task": "work"}]}), field, value));
        finish(&mut world);
        assert_eq!(sizes(&world), [4, 1, 4, 4, 4]);
    }
}

#[test]
fn a_pause_recalls_the_batch_that_was_sent_ahead() {
    let mut world = cluster(4, worker("w", 0));
    world.create("run", &json!({"steps": [fan_out(8, 5000)]}));
    world.run_for(SECOND);
    world.edit("run", &json!({"paused": true}));
    world.run_for(60 * SECOND);
    assert_eq!(sizes(&world), [4]);
    world.edit("run", &json!({"paused": false}));
    finish(&mut world);
}

#[test]
fn a_killed_container_loses_only_the_running_batch_and_later_batches_are_smaller_for_a_while() {
    let mut world = cluster(4, worker("w", 0));
    world.create("run", &json!({"steps": [fan_out(8, 5000)]}));
    world.run_for(SECOND);
    world.kill_container(0, ExitCause::OutOfMemory);
    finish(&mut world);
    let history = &world.store.histories[&"run".parse().unwrap()];
    assert_eq!(history.iter().filter(|entry| matches!(entry.event, Event::AttemptLost { .. })).count(), 4);
    // The four suspects run alone.
    assert_eq!(sizes(&world), [4, 1, 1, 1, 1, 2, 2]);

    world.run_for(300 * SECOND);
    world.create("later", &json!({"steps": [fan_out(4, 10)]}));
    finish(&mut world);
    assert_eq!(sizes(&world).last(), Some(&4));
}
