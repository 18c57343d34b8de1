//! Where children meet needs, limits, waits and cleanup.

use std::time::Duration;

use limpet_crds::Phase;
use serde_json::json;

use super::{
    simulator::{World, worker},
    yaml,
};
use crate::history::Event;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

fn with_child(child: &str) -> World {
    let mut world = World::new(0);
    world.add_worker(worker("a-cpu", 0));
    world.add_template("child", &yaml(child));
    world
}

fn phases(world: &World, run: &str) -> Vec<Phase> {
    world.status(run).steps.iter().map(|step| step.phase).collect()
}

#[test]
fn a_run_that_only_has_children_still_gets_what_it_asks_for() {
    let mut world = with_child("steps: [{name: a, script: x}]");
    world.add_worker(worker("b-gpu", 1));
    world.create("run", &yaml("{sticky: hard, timeout: 1h, resources: {gpu: {count: 1}}, steps: [{name: a, workflow: {template: child}}]}"));
    world.finish_within(MINUTE);
    assert_eq!(world.executions[0].worker, "b-gpu");
    assert_eq!(world.executions[0].task.gpus.as_ref().unwrap().devices, [0]);
}

#[test]
fn hard_runs_do_not_deadlock_on_the_concurrency_of_their_childs_template() {
    let mut world = with_child("{concurrency: {key: k, limit: 1}, steps: [{name: a, script: x}]}");
    let prepare = "{name: a, script: x, input: {ms: 5000}}";
    world.create("first", &yaml(&format!("{{sticky: hard, timeout: 1h, steps: [{prepare}, {{name: b, dependsOn: [a], workflow: {{template: child}}}}]}}")));
    world.run_for(2 * SECOND);
    world.create("second", &yaml("{sticky: hard, timeout: 1h, steps: [{name: b, workflow: {template: child}}]}"));
    world.finish_within(MINUTE);
    assert_eq!(world.executions.len(), 3);
}

#[test]
fn each_round_of_a_child_has_a_signal_of_its_own() {
    let mut world = with_child("steps: [{name: a, waitFor: {signal: reply}}]");
    world.create(
        "run",
        &yaml(
            r#"steps: [{name: chat, workflow: {template: child}, repeat: {until: "${output.a == 'bye'}", limit: 3}}]"#,
        ),
    );
    world.edit("run", &json!({"signals": {"reply.0": {"data": "hello"}}}));
    world.run_for(SECOND);
    assert!(world.status("run").message.as_ref().unwrap().contains("the signal reply.1"));
    world.edit("run", &json!({"signals": {"reply.1": {"data": "bye"}}}));
    world.finish_within(MINUTE);
    assert_eq!(phases(&world, "run"), [Phase::Succeeded]);
}

#[test]
fn a_run_stores_no_event_that_its_waiting_child_cannot_use() {
    let mut world = with_child("steps: [{name: a, waitFor: {event: paid, match: '${event == params.order}'}}]");
    world.create("run", &yaml("steps: [{name: a, workflow: {template: child, params: {order: 7}}}]"));
    world.run_for(SECOND);
    for order in 0..10 {
        world.publish("paid", json!(order));
    }
    world.finish_within(MINUTE);
    let history = &world.store.histories[&"run".parse().unwrap()];
    assert_eq!(history.iter().filter(|entry| matches!(entry.event, Event::Received(_))).count(), 1);
}

#[test]
fn the_time_for_a_cleanup_begins_when_that_of_its_child_is_over() {
    let mut world = with_child("{steps: [{name: a, sleep: 1h}], finally: [{name: b, sleep: 90s}]}");
    world.create(
        "run",
        &yaml("{steps: [{name: a, workflow: {template: child}}], finally: [{name: b, script: x, timeout: 1m}]}"),
    );
    world.run_for(SECOND);
    world.edit("run", &json!({"cancel": true}));
    world.finish_within(3 * MINUTE);
    assert_eq!(phases(&world, "run"), [Phase::Cancelled, Phase::Succeeded]);
}

#[test]
fn a_cleanup_that_needs_no_pinned_worker_runs_without_it() {
    let mut world = with_child("{sticky: none, steps: [{name: a, script: x}]}");
    let cleanup = "[{name: b, script: x}, {name: c, workflow: {template: child}}, {name: d, sleep: 1s}]";
    world.create(
        "run",
        &yaml(&format!(
            "{{sticky: hard, timeout: 1m, steps: [{{name: a, script: x, input: {{ms: 600000}}}}], finally: {cleanup}}}"
        )),
    );
    world.run_for(2 * SECOND);
    world.add_worker(worker("b-cpu", 0));
    world.cut_off_for_good(0);
    world.finish_within(2 * MINUTE);
    assert_eq!(phases(&world, "run"), [Phase::Cancelled, Phase::Skipped, Phase::Succeeded, Phase::Succeeded]);
}
