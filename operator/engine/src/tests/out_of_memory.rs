//! A container is killed whole, as on cgroup v2.

use std::{collections::BTreeMap, time::Duration};

use limpet_crds::Phase;
use serde_json::{Value, json};

use super::{
    simulator::{Execution, World, worker},
    yaml,
};
use crate::{Event, ExitCause, WorkerFacts};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const SEEDS: u64 = 20;

fn one_worker(seed: u64) -> World {
    let mut world = World::new(seed);
    world.add_worker(WorkerFacts { slots: 4, max_runs: 4, ..worker("w", 0) });
    world.run_for(SECOND);
    world
}

fn one_step(sticky: &str, input: Value, retries: u32) -> Value {
    let step = json!({"name": "work", "task": "work", "input": input, "retry": {"limit": retries}});
    json!({"sticky": sticky, "timeout": "1h", "steps": [step]})
}

fn executions<'a>(world: &'a World, run: &str) -> Vec<&'a Execution> {
    world.executions.iter().filter(|it| it.task.run_name == run).collect()
}

fn losses<'a>(world: &'a World, run: &str) -> Vec<&'a str> {
    // The store repeats some writes.
    let history = world.store.histories[&run.parse().unwrap()].iter();
    let history: BTreeMap<_, _> = history.map(|entry| (entry.index, &entry.event)).collect();
    let cause =
        |event: &'a Event| if let Event::AttemptLost { cause, .. } = event { Some(cause.as_str()) } else { None };
    history.into_values().filter_map(cause).collect()
}

#[test]
fn the_greedy_step_fails_and_its_bystanders_succeed() {
    for (seed, sticky) in (0..SEEDS).zip(["none", "soft", "hard"].into_iter().cycle()) {
        let mut world = one_worker(seed);
        world.create("before", &one_step(sticky, json!({"ms": 5000}), 0));
        world.create("greedy", &one_step(sticky, json!({"ms": 1000, "greedy": true}), 0));
        world.create("after", &one_step(sticky, json!({"ms": 5000}), 0));
        world.run_for(SECOND / 2);
        world.add_worker(worker("spare", 0));
        world.finish_within(HOUR);

        let message = world.status("greedy").message.clone().unwrap();
        assert!(message.ends_with("ran out of memory (OOMKilled) while this step ran alone"), "{message}");
        // Once with the others, once after `before` had used the container, and once in a fresh one.
        assert_eq!(executions(&world, "greedy").len(), 3);
        for bystander in ["before", "after"] {
            assert_eq!(world.status(bystander).phase, Some(Phase::Succeeded));
            assert_eq!(losses(&world, bystander), ["worker w on node node-of-w ran out of memory (OOMKilled)"]);
        }
        assert!(world.executions[3..].iter().all(|it| it.neighbours == 0 && it.worker == "w"));
    }
}

#[test]
fn only_a_death_alone_in_a_fresh_container_spends_a_retry() {
    for seed in 0..SEEDS {
        let mut world = one_worker(seed);
        world.create("greedy", &one_step("none", json!({"greedy": true}), 2));
        world.finish_within(HOUR);
        assert_eq!(executions(&world, "greedy").len(), 1 + 3);
        assert!(world.status("greedy").message.as_ref().unwrap().starts_with("step work failed 3 times"));
    }
}

#[test]
fn a_stream_of_other_steps_does_not_keep_a_suspect_from_its_turn() {
    for seed in 0..SEEDS {
        let mut world = one_worker(seed);
        world.create("suspect", &one_step("none", json!({"ms": 5000}), 0));
        world.run_for(SECOND);
        world.kill_container(0, ExitCause::OutOfMemory);
        world.edit("suspect", &json!({"paused": true}));
        let items: Vec<_> = (0..400).collect();
        let stream = json!({"name": "each", "task": "work", "forEach": items, "input": {"ms": "${500 + item}"}});
        world.create("stream", &json!({"priority": 1, "steps": [stream]}));
        world.run_for(30 * SECOND);
        assert!(!executions(&world, "stream").is_empty(), "a suspect that is paused holds the worker");
        world.stop_operator();
        world.start_operator();
        world.edit("suspect", &json!({"paused": false}));
        world.run_for(20 * SECOND);

        assert_eq!(world.status("suspect").phase, Some(Phase::Succeeded));
        assert_eq!(executions(&world, "suspect")[1].neighbours, 0);
        assert!(!world.status("stream").is_finished());
    }
}

#[test]
fn a_runs_own_replays_leave_the_container_fresh() {
    let spec = "
        sticky: hard
        timeout: 1h
        steps:
          - {name: load, task: work, replay: true, input: {leaves: true}}
          - {name: use, dependsOn: [load], task: work, input: {greedy: true}}";
    for seed in 0..SEEDS {
        let mut world = one_worker(seed);
        world.create("run", &yaml(spec));
        world.finish_within(HOUR);
        let steps: Vec<_> = world.executions.iter().map(|it| it.task.step.as_str()).collect();
        assert_eq!(steps, ["load", "use", "load", "use"]);
    }
}

#[test]
fn a_run_that_was_between_steps_is_told_why_its_state_is_gone() {
    let spec = "
        sticky: hard
        timeout: 1h
        steps:
          - {name: load, task: work, input: {leaves: true}}
          - {name: rest, dependsOn: [load], sleep: 1m}
          - {name: use, dependsOn: [rest], task: work}";
    let mut world = one_worker(0);
    world.create("run", &yaml(spec));
    world.run_for(5 * SECOND);
    world.kill_container(0, ExitCause::OutOfMemory);
    world.finish_within(HOUR);
    let message = world.status("run").message.clone().unwrap();
    assert!(message.starts_with("the run lost its memory on worker w, which ran out of memory"), "{message}");
}

#[test]
fn a_kill_that_is_not_known_to_be_for_memory_spends_no_retry() {
    let mut world = one_worker(0);
    world.create("run", &one_step("none", json!({"ms": 60_000}), 0));
    for _ in 0..2 {
        world.run_for(30 * SECOND);
        world.kill_container(0, ExitCause::Killed);
    }
    world.finish_within(HOUR);
    assert_eq!(world.status("run").phase, Some(Phase::Succeeded));
    assert_eq!(losses(&world, "run").len(), 2);
}

#[test]
fn no_step_is_sent_to_an_agent_that_is_known_to_be_dead() {
    for seed in 0..SEEDS {
        let mut world = one_worker(seed);
        world.kill_container(0, ExitCause::OutOfMemory);
        while !world.has_noticed_an_exit(0) {
            world.run_for(SECOND / 100);
        }
        world.create("newcomer", &one_step("none", json!({}), 0));
        world.finish_within(HOUR);
        assert_eq!(losses(&world, "newcomer"), [""; 0]);
    }
}
