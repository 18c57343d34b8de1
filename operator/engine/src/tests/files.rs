//! What the engine does about transfers, saved workspaces and values that are in the artifact store.

use std::time::Duration;

use limpet_crds::Phase;
use limpet_protocol::Reference;
use serde_json::{Value, json};

use super::{
    simulator::{Holds, World, worker},
    yaml,
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn world() -> World {
    let mut world = World::new(0);
    world.add_worker(worker("w", 1));
    world
}

fn executed(world: &World) -> Vec<&str> {
    world.executions.iter().map(|execution| execution.task.step.as_str()).collect()
}

#[test]
fn a_store_that_is_down_holds_its_steps_with_a_reason_and_leaves_their_slot_and_gpu_to_others() {
    let mut world = world();
    world.artifacts.is_down = true;
    let with_gpu = |step: &str| yaml(&format!("{{resources: {{gpu: {{count: 1}}}}, steps: [{step}]}}"));
    world.create("held", &with_gpu("{name: stores, task: work, artifacts: {out: a}}"));
    world.run_for(5 * SECOND);
    world.create("plain", &with_gpu("{name: plain, task: work}"));
    world.run_for(HOUR);
    assert_eq!(world.status("plain").phase, Some(Phase::Succeeded));
    assert_eq!(world.status("held").reason.as_deref(), Some("WaitingForArtifactStore"));

    world.artifacts.restart(world.now);
    world.finish_within(HOUR);
    assert_eq!(world.status("held").phase, Some(Phase::Succeeded));
    assert_eq!(executed(&world).len(), 2);
}

#[test]
fn a_store_that_is_down_fills_no_worker_with_a_whole_fan_out() {
    let mut world = world();
    world.artifacts.is_down = true;
    world.create(
        "run",
        &json!({"steps": [{"name": "a", "task": "work", "forEach": vec![0; 50], "artifacts": {"out": "a"}}]}),
    );
    world.run_for(HOUR);
    assert_eq!(world.status("run").steps[0].attempts, 3);
}

#[test]
fn a_retried_run_restores_the_workspace_and_replays_nothing() {
    let mut world = world();
    let spec = |fails: u32| {
        json!({"sticky": "hard", "timeout": "1h", "persistWorkspace": true, "steps": [
            {"name": "write", "script": "-", "replay": true, "input": {"leaves": true}},
            {"name": "read", "dependsOn": ["write"], "script": "-", "input": {"fails": fails}},
        ]})
    };
    world.create("first", &spec(1));
    world.finish_within(HOUR);
    world.run_for(HOUR);
    let mut again = spec(0);
    again["resumeFrom"] = json!("first");
    world.create("again", &again);
    world.finish_within(HOUR);

    assert_eq!(world.status("again").phase, Some(Phase::Succeeded));
    assert_eq!(executed(&world), ["write", "read", "read"]);
    let task = &world.executions[2].task;
    assert!(!task.lost.any());
    let restored = world.artifacts.get(&task.files.as_ref().unwrap().save.unwrap().listing);
    assert!(
        matches!(restored, Some(Holds::Workspace(marks)) if marks.contains(&world.executions[0].task.token.number))
    );
}

#[test]
fn a_large_value_is_loaded_only_for_an_expression_that_looks_inside() {
    let run = |read: &str| {
        let mut world = world();
        let large = json!({"name": "large", "task": "work", "forEach": [1, 2], "input": {"large": true}});
        let next = json!({"name": "next", "dependsOn": ["large"], "task": "work", "input": {"value": read}});
        world.create("run", &json!({"steps": [large, next]}));
        world.finish_within(HOUR);
        (world.executions.pop().unwrap().task.input["value"].take(), world.loads())
    };
    let (whole, loads) = run("${steps.large.output}");
    assert!(Reference::stored_value(&whole[0]).is_some() && loads == 0);
    let (one, loads) = run("${steps.large.output[1]}");
    assert!(Reference::stored_value(&one).is_some() && loads == 0);

    assert_eq!(run("${steps.large.output.map(it, has(it.attempt))}"), (json!([true, true]), 2));
    let (field, loads) = run("${steps.large.output[1].attempt}");
    assert!(field.is_number() && loads == 1);
    assert!(run("as text: ${steps.large.output[0]}").0.as_str().unwrap().starts_with(r#"as text: {"attempt":"#));
}

/// Starts a run in which the step `large` has two stored outputs, and `next` follows it.
fn start_after_large_values(world: &mut World, mut next: Value) {
    next["name"] = json!("next");
    next["dependsOn"] = json!(["large"]);
    let large = json!({"name": "large", "task": "work", "forEach": [1, 2], "input": {"large": true}});
    world.create("run", &json!({"steps": [large, next]}));
    world.run_for(60 * SECOND);
}

#[test]
fn items_that_each_pass_on_one_large_value_load_none() {
    let mut world = world();
    start_after_large_values(
        &mut world,
        yaml("{task: work, forEach: [0, 1], input: {v: '${steps.large.output[item]}'}}"),
    );
    assert_eq!((world.status("run").phase, world.loads()), (Some(Phase::Succeeded), 0));
}

#[test]
fn the_key_of_a_child_reads_a_large_value_and_not_its_reference() {
    let mut world = world();
    world.add_template("child", &yaml("{stickyKey: 'of-${params.doc.attempt}', steps: [{name: inner, task: work}]}"));
    let next = yaml("{forEach: '${steps.large.output}', workflow: {template: child, params: {doc: '${item}'}}}");
    start_after_large_values(&mut world, next);
    let keys = world.executions.iter().filter_map(|execution| execution.task.key.as_ref());
    assert_eq!(keys.map(|key| key.name.as_str()).collect::<Vec<_>>(), ["of-1", "of-2"]);
}

#[test]
fn a_wait_whose_condition_is_not_loaded_keeps_its_event_and_its_timeout() {
    for (event, phase) in [(Some(1), Phase::Succeeded), (None, Phase::Failed)] {
        let mut world = world();
        let wait = yaml("waitFor: {event: done, match: '${event == steps.large.output[0].attempt}', timeout: 30m}");
        start_after_large_values(&mut world, wait);
        world.artifacts.is_down = true;
        world.stop_operator();
        world.start_operator();
        if let Some(data) = event {
            world.publish("done", json!(data));
            world.run_for(60 * SECOND);
            world.artifacts.restart(world.now);
        }
        world.finish_within(HOUR);
        assert_eq!(world.status("run").phase, Some(phase));
    }
}
