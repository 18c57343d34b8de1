//! A run that an earlier release admitted goes on, whatever today's rules say of its spec.

use limpet_crds::{Phase, Timestamp, WorkflowSpec, WorkflowStatus, read};
use serde_json::{Value, json};

use super::yaml;
use crate::{Engine, Entry, Event, RunHeader, Settings, Submission, Templates};

/// The status of a run whose history holds only this spec, once its waits are over.
fn recover(spec: &Value) -> WorkflowStatus {
    let at = Timestamp::from_millis(0);
    let header = RunHeader { id: "run".parse().unwrap(), namespace: "ns".into(), name: "run".into(), created_at: at };
    let spec: WorkflowSpec = read("spec", spec).unwrap();
    let admission = Submission::compile(header.clone(), spec.clone(), &Templates::new());
    assert!(admission.is_err(), "today's rules admit {spec:?}");

    let event = Event::Submitted { header, sequence: 0, spec: Box::new(spec), templates: Templates::new() };
    let mut engine = Engine::new(Settings::default());
    engine.restore(&[Entry { index: 0, at, event }]).unwrap();
    for second in 0..5 {
        engine.decide(Timestamp::from_millis(second * 1000));
    }
    engine.take_changes().runs.remove(0).1
}

#[test]
fn a_stored_run_succeeds_although_its_spec_would_now_be_refused() {
    let long = format!("${{{}true}}", " ".repeat(2000));
    for spec in [
        yaml("{sticky: hard, steps: [{name: a, sleep: 1s}]}"),
        yaml("steps: [{name: a.b, sleep: 1s, retry: {limit: 5000}}]"),
        yaml("{stickyTTL: 0s, steps: [{name: a, sleep: 1s}]}"),
        yaml("{params: {n: x}, paramsSchema: {properties: {n: {type: integer}}}, steps: [{name: a, sleep: 1s}]}"),
        yaml("steps: [{name: a, when: false, script: s, input: '${no such thing}'}]"),
        yaml("steps: [{name: a, when: false, waitFor: {event: 'a b'}}]"),
        json!({"stickyKey": "k".repeat(1000), "steps": [{"name": "a", "sleep": "1s"}]}),
        json!({"steps": [{"name": "a", "sleep": "1s", "when": long}]}),
    ] {
        let status = recover(&spec);
        assert_eq!(status.phase, Some(Phase::Succeeded), "{spec}: {:?}", status.message);
    }
}

#[test]
fn an_expression_that_no_longer_compiles_fails_only_the_step_that_evaluates_it() {
    let status = recover(&yaml("steps: [{name: a, sleep: 1s}, {name: b, dependsOn: [a], sleep: 1s, when: '${1 +}'}]"));
    let phases: Vec<_> = status.steps.iter().map(|step| step.phase).collect();
    assert_eq!(phases, [Phase::Succeeded, Phase::Failed]);
    assert!(status.message.unwrap().contains("spec.steps[1].when: ${1 +}"));
}
