//! What the engine does about transfers, saved workspaces and values that are in the artifact store.

use std::time::Duration;

use limpet_crds::Phase;
use limpet_protocol::Reference;
use serde_json::json;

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

    assert_eq!(run("${steps.large.output.map(it, has(it.attempt))}"), (json!([true, true]), 1));
    assert!(run("${steps.large.output[1].attempt}").0.is_number());
    assert!(run("as text: ${steps.large.output[0]}").0.as_str().unwrap().starts_with(r#"as text: {"attempt":"#));
}
