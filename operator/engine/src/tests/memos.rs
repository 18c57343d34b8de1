//! Which steps are equal, and when a memo stops counting.

use std::time::Duration;

use limpet_crds::Phase;
use serde_json::{Value, json};

use super::{
    simulator::{World, worker},
    yaml,
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn world() -> World {
    let mut world = World::new(0);
    world.add_worker(worker("w", 0));
    world
}

/// Runs a spec to its success, and returns how many of its steps executed.
fn executions_of(world: &mut World, spec: &Value) -> usize {
    let name = format!("run-{}", world.workflows.len());
    let before = world.executions.len();
    world.create(&name, spec);
    world.finish_within(HOUR);
    assert_eq!(world.status(&name).phase, Some(Phase::Succeeded), "{:?}", world.status(&name).message);
    world.executions.len() - before
}

fn memoized(fields: &str) -> Value {
    yaml(&format!("steps: [{{name: a, task: work, memoize: {{maxAge: 1h}}, {fields}}}]"))
}

#[test]
fn a_result_is_reused_until_its_age_or_its_pools_revision_ends_that() {
    let mut world = world();
    let spec = memoized("input: {n: 1}");
    assert_eq!(executions_of(&mut world, &spec), 1);
    world.stop_operator();
    world.start_operator();
    assert_eq!(executions_of(&mut world, &spec), 0);
    assert_eq!(world.status("run-1").steps[0].cached, Some(true));

    world.run_for(HOUR);
    assert_eq!(executions_of(&mut world, &spec), 1);
    world.set_pool_revision("second");
    assert_eq!(executions_of(&mut world, &spec), 1);
}

#[test]
fn a_step_accepts_no_result_that_is_older_than_its_own_max_age() {
    let mut world = world();
    executions_of(&mut world, &memoized("input: {n: 1}"));
    world.run_for(60 * SECOND);
    let strict = yaml("steps: [{name: a, task: work, memoize: {maxAge: 30s}, input: {n: 1}}]");
    assert_eq!(executions_of(&mut world, &strict), 1);
}

#[test]
fn any_difference_in_what_runs_is_a_miss() {
    let mut world = world();
    let variants = [
        "input: {n: 1}",
        "input: {n: 2}",
        "input: {n: '1'}",
        "input: {n: 1}, artifacts: {out: a}",
        "input: {n: 1}, artifacts: {out: b}",
        "input: {n: 1}, resources: {memory: 1Gi}",
    ];
    for expected in [1, 0] {
        for fields in variants {
            assert_eq!(executions_of(&mut world, &memoized(fields)), expected, "{fields}");
        }
    }
}

#[test]
fn a_key_stands_for_the_input_and_the_revision() {
    let mut world = world();
    let keyed = |key: &str, n: u32| json!({"steps": [{"name": "a", "task": "work", "input": {"n": n}, "memoize": {"key": key}}]});
    assert_eq!(executions_of(&mut world, &keyed("v1", 1)), 1);
    world.set_pool_revision("second");
    assert_eq!(executions_of(&mut world, &keyed("v1", 2)), 0);
    assert_eq!(executions_of(&mut world, &keyed("v2", 2)), 1);
}

#[test]
fn equal_items_run_once_and_each_round_of_a_loop_runs() {
    let mut world = world();
    world.add_worker(worker("other", 0));
    assert_eq!(executions_of(&mut world, &memoized("forEach: [1, 2, 1, 1, 2], input: {n: '${item}'}")), 2);
    assert_eq!(executions_of(&mut world, &memoized("repeat: {until: '${round == 2}', limit: 5}")), 3);
}

#[test]
fn when_the_step_that_its_equals_wait_for_is_cancelled_one_of_them_runs() {
    let mut world = world();
    world.add_worker(worker("other", 0));
    for name in ["first", "second", "third"] {
        world.create(name, &memoized("input: {ms: 10000}"));
        world.run_for(SECOND);
    }
    assert_eq!(world.status("second").reason.as_deref(), Some("WaitingForEqualStep"));
    world.edit("first", &json!({"cancel": true}));
    world.finish_within(HOUR);
    assert_eq!(world.executions.len(), 2);
    assert_eq!(world.status("third").steps[0].cached, Some(true));
}

#[test]
fn a_result_whose_files_are_gone_is_a_miss() {
    let mut world = world();
    let spec = memoized("artifacts: {out: a}");
    executions_of(&mut world, &spec);
    world.artifacts.blobs.clear();
    assert_eq!(executions_of(&mut world, &spec), 1);
}

#[test]
fn a_run_that_ignores_memos_executes_and_stores_its_result() {
    let mut world = world();
    let mut ignoring = memoized("input: {n: 1}");
    ignoring["ignoreMemos"] = json!(true);
    assert_eq!(executions_of(&mut world, &ignoring), 1);
    assert_eq!(executions_of(&mut world, &ignoring), 1);
    assert_eq!(executions_of(&mut world, &memoized("input: {n: 1}")), 0);
}

#[test]
fn items_are_told_apart_by_themselves_unless_the_key_reads_them() {
    let with_key =
        |key: &str| json!({"steps": [{"name": "a", "task": "work", "forEach": [1, 2, 3], "memoize": {"key": key}}]});
    assert_eq!(executions_of(&mut world(), &with_key("v1")), 3);
    assert_eq!(executions_of(&mut world(), &with_key("${item % 2}")), 2);
}
