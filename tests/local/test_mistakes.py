"""A mistake in templates, control flow or triggers is reported with its location, its field and its cause."""

import pytest

from manifests import chain, child, echo, handler_pool, run_of, step, template, trigger, workflow

A = echo("a")
BEFORE_THE_RUN = {
    "not-a-dependency": (workflow(A, echo("b", when="${steps.a.output}")), "spec.steps[1].when", "add it to dependsOn"),
    "no-such-step": (workflow(A, echo("b", "${steps.fetch.output}")), "spec.steps[1].input.value", "fetch"),
    "no-such-param": (
        workflow(echo("a", "${params.modle}"), params={"model": 1}),
        "spec.steps[0].input.value",
        "modle",
    ),
    "item-outside-a-loop": (workflow(echo("a", "${item}")), "spec.steps[0].input.value", "forEach"),
    "not-a-list": (workflow(echo("a", forEach="abc")), "spec.steps[0].forEach", "list"),
    "not-a-condition": (workflow(echo("a", when="yes")), "spec.steps[0].when", "${"),
    "no-template": (run_of("absent"), "spec.template", 'no WorkflowTemplate named "absent"'),
    "no-child-template": (workflow(child("a", "absent")), "spec.steps[0].workflow.template", '"absent"'),
    "bad-schema": (template("bad", A, paramsSchema={"type": "text"}), "spec.paramsSchema", "JSON Schema"),
    "wait-for-nothing": (workflow(step("a", waitFor={})), "spec.steps[0].waitFor", "one of event and signal"),
    "event-name": (workflow(step("a", waitFor={"event": "a.*"})), "spec.steps[0].waitFor.event", "not an event name"),
    "sleep": (workflow(step("a", sleep="10")), "spec.steps[0].sleep", "10"),
    "http-path": (workflow(step("a", http={"path": "v1/models"})), "spec.steps[0].http.path", "must start with /"),
    "two-loops": (
        workflow(echo("a", forEach=[1], repeat={"until": "${true}", "limit": 1})),
        "spec.steps[0].repeat",
        "forEach",
    ),
    "on-limit": (
        workflow(A, concurrency={"key": "k", "limit": 1, "onLimit": "drop"}),
        "spec.concurrency.onLimit",
        "replace",
    ),
    "cron-fields": (trigger("t", cron={"schedule": "0 2 * *"}), "spec.cron.schedule", "0 2 * *"),
    "cron-range": (trigger("t", cron={"schedule": "0 25 * * *"}), "spec.cron.schedule", "25"),
    "time-zone": (
        trigger("t", cron={"schedule": "0 2 * * *", "timeZone": "Europe/Berlim"}),
        "spec.cron.timeZone",
        "Europe/Berlim",
    ),
    "no-source": (trigger("t"), "spec", "exactly one of cron and event"),
    "events-with-no-batch": (trigger("t", event={"name": "a"}, params={"x": "${events}"}), "spec.params.x", "events"),
}
IN_THE_RUN = {
    "not-a-list": (echo("bad", forEach="${steps.a.output}"), "spec.steps[1].forEach", "list"),
    "not-a-condition": (echo("bad", when="${steps.a.output.n}"), "spec.steps[1].when", "true or false"),
    "until": (
        echo("bad", {}, repeat={"until": "${output.score > 1}", "limit": 3}),
        "spec.steps[1].repeat.until",
        "score",
    ),
    "limit-key": (
        echo("bad", concurrency={"key": "${steps.a.output.k}", "limit": 1}),
        "spec.steps[1].concurrency.key",
        '"k"',
    ),
    "childs-params": (
        child("bad", "strict", {"text": "${steps.a.output.n}"}),
        "template strict: spec.params.text",
        "string",
    ),
    "division": (echo("bad", "${1 / (steps.a.output.n - 1)}"), "spec.steps[1].input.value", "zero"),
}


@pytest.mark.parametrize("name", BEFORE_THE_RUN)
def test_a_mistake_is_found_before_anything_runs(local, name):
    bad, field, cause = BEFORE_THE_RUN[name]
    stderr = local.run(handler_pool(), workflow(A, name="good"), bad, code=1).stderr
    assert f"{bad['kind']} {bad['metadata']['name']}: {field}" in stderr
    assert cause in stderr.partition(field)[2]
    assert local.notes("setup") == []


def test_a_mistake_that_depends_on_an_output_fails_its_step(local):
    strict = template("strict", A, paramsSchema={"properties": {"text": {"type": "string"}}})
    runs = [workflow(*chain(echo("a", {"n": 1}), bad), name=name) for name, (bad, *_) in IN_THE_RUN.items()]
    result = local.run(handler_pool(), strict, *runs, code=1)
    for name, (_, field, cause) in IN_THE_RUN.items():
        assert result.ending(name) == ("Failed", "StepFailed")
        assert result.message(name).startswith("step bad")
        assert cause in result.message(name).partition(field)[2], result.message(name)
