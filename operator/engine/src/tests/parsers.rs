//! Seeded properties of the expressions in a spec.

use std::{cell::Cell, time::Duration};

use limpet_crds::Timestamp;
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{RngSeed, TestRunner},
};
use serde_json::{Value, json};

use super::simulator::{World, worker};
use crate::{RunHeader, Submission, Templates};

const PIECES: [&str; 40] = [
    "${",
    "$${",
    "}",
    "{",
    "$",
    "(",
    ")",
    "[",
    "]",
    "'",
    "\"",
    "'''",
    "\\",
    "\n",
    "\0",
    " ",
    ".",
    ",",
    ":",
    "?",
    "+",
    "-",
    "/",
    "%",
    "!",
    "==",
    "params",
    "params.text",
    "steps",
    "1",
    "0",
    "9223372036854775807",
    "1e999",
    "é",
    "😀",
    "size",
    ".map(x, x)",
    "r'",
    "//",
    "null",
];

fn noise() -> impl Strategy<Value = String> {
    vec(select(&PIECES[..]), 0..10).prop_map(|pieces| pieces.concat())
}

/// Checks a property on seeded samples, and shrinks the first one that fails.
fn check<S: Strategy>(cases: u32, samples: S, property: impl Fn(S::Value)) {
    let config =
        ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() };
    let test = |sample| {
        property(sample);
        Ok(())
    };
    TestRunner::new(config).run(&samples, test).unwrap();
}

/// Runs a Workflow to its end on one worker.
fn run(spec: &Value) -> World {
    let mut world = World::new(0);
    world.add_worker(worker("w", 0));
    world.create("run", spec);
    world.finish_within(Duration::from_secs(60));
    world
}

fn spec(text: &str, input: Value) -> Value {
    json!({"params": {"text": text}, "steps": [{"name": "a", "script": "x", "input": input}]})
}

#[test]
fn any_text_is_an_expression_or_an_error_that_names_its_field() {
    let accepted = Cell::new(0);
    check(3000, noise(), |noise| {
        let spec = spec("t", json!({"value": format!("${{{noise}}}")}));
        let header = RunHeader {
            id: "id".parse().unwrap(),
            namespace: "n".into(),
            name: "n".into(),
            created_at: Timestamp::default(),
        };
        match Submission::compile(header, serde_json::from_value(spec.clone()).unwrap(), &Templates::new()) {
            Err(rejection) => assert_eq!(rejection.error.path, "spec.steps[0].input.value"),
            Ok(_) => {
                accepted.set(accepted.get() + 1);
                run(&spec);
            }
        }
    });
    assert!(accepted.get() > 20, "only {} of the samples were expressions", accepted.get());
}

#[test]
fn data_arrives_as_it_was_given_and_is_never_evaluated() {
    check(300, noise(), |text| {
        let escaped = format!("<{}>", text.replace("$$", "").replace("${", "$${"));
        let world =
            run(&spec(&text, json!({"whole": "${params.text}", "part": "<${params.text}>", "escaped": escaped})));
        assert_eq!(world.executions.len(), 1);
        assert_eq!(
            world.executions[0].task.input,
            json!({"whole": text, "part": format!("<{text}>"), "escaped": format!("<{}>", text.replace("$$", ""))})
        );
    });
}

#[test]
fn an_expression_sees_all_that_it_names_and_is_refused_for_no_guess() {
    let params =
        json!({"a": {"b": {"c": 1}, "d": [{"e": 2}], "key": "b"}, "lines": "a long path to a file\n".repeat(9000)});
    for (expression, value) in [
        ("params.a.b.c + params['a'].d[0].e", json!(3)),
        ("[has(params.a.b), has(params.a.x), size(params.a)]", json!([true, false, 3])),
        ("params.a[params.a.key].c + 0", json!(1)),
        ("params.a.d.map(it, it.e + params.a.b.c)", json!([3])),
        ("params.a.?x.orValue(params.a.b)", json!({"c": 1})),
        ("size(params.lines.split('\\n').filter(line, line != ''))", json!(9000)),
        ("{'Succeeded': 'ok', 'Failed': 'bad'}[workflow.phase]", json!("ok")),
    ] {
        let last = json!({"name": "b", "script": "x", "input": {"value": format!("${{{expression}}}")}});
        let world = run(&json!({"params": params, "steps": [{"name": "a", "sleep": "1s"}], "finally": [last]}));
        assert_eq!(world.executions[0].task.input["value"], value, "{expression}");
    }
}
