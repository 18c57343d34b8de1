"""WorkflowTemplates, and what a run may override in them."""

import pytest

from local_mode import seconds_of
from manifests import echo, handler_pool, run_of, script, template, workflow

SCHEMA = {
    "type": "object",
    "required": ["folder"],
    "properties": {"folder": {"type": "string"}, "count": {"type": "integer", "minimum": 1}},
}
SHOW = echo("show", "${params}")


def test_params_go_over_the_defaults_and_other_fields_replace_the_templates(local):
    defaults = template("show", SHOW, params={"a": 1, "b": 2}, sticky="soft", pool="main")
    runs = run_of("show", "plain"), run_of("show", "changed", params={"b": 3, "c": 4}, sticky="none", pool="other")
    result = local.run(handler_pool(), handler_pool("other"), defaults, *runs)
    seen = {note.run: (note.value, note.worker) for note in local.notes()}
    assert seen == {"plain": ({"a": 1, "b": 2}, "main-0"), "changed": ({"a": 1, "b": 3, "c": 4}, "other-0")}
    assert [result.status(run)["sticky"] for run in ("plain", "changed")] == ["soft", "none"]


def test_a_rule_across_fields_applies_after_merging(local):
    hard = template("hard", script("only"), sticky="hard")
    assert "a hard run needs a timeout" in local.run(handler_pool(), hard, run_of("hard"), code=1).stderr
    local.run(handler_pool(), hard, run_of("hard", timeout="5m"))
    assert local.executed() == ["only"]


def test_a_template_runs_by_name_and_its_schema_gives_params_their_types(local):
    manifests = handler_pool(), template("show", SHOW, paramsSchema=SCHEMA), workflow(script("left-out"))
    result = local.run(*manifests, arguments=["--template", "show", "-p", "folder=007", "-p", "count=7"])
    [name] = result.workflows
    assert name.startswith("show-")
    assert [note.value for note in local.notes()] == [{"folder": "007", "count": 7}]


@pytest.mark.parametrize(
    ("params", "field", "cause"),
    [
        ({}, "spec.params: ", "folder"),
        ({"folder": 7}, "spec.params.folder: ", "string"),
        ({"folder": "a", "count": 0}, "spec.params.count: ", "1"),
    ],
    ids=["missing", "type", "minimum"],
)
def test_params_that_fail_the_schema_are_refused(local, params, field, cause):
    manifests = handler_pool(), template("show", SHOW, paramsSchema=SCHEMA), run_of("show", params=params)
    problem = local.run(*manifests, code=1).stderr.partition(field)[2]
    assert cause in problem
    assert "paramsSchema" in problem
    assert local.executed() == []


def test_a_finished_run_says_when_it_expires(local):
    status = local.run(handler_pool(), workflow(script("only"), ttlAfterFinished="24h")).status()
    assert seconds_of(status["expiresAt"]) - seconds_of(status["finishedAt"]) == pytest.approx(24 * 3600, abs=1)
