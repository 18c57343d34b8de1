"""A mistake is reported with its file and field, before anything runs."""

import pytest

from manifests import pool, script, task, workflow

A = script("a")
MISTAKES = {
    "spec.timeout: a hard run needs a timeout": workflow(A, sticky="hard", timeout=None),
    "spec.timeout: ": workflow(A, timeout="soon"),
    "spec.sticky: ": workflow(A, sticky="firm"),
    "spec.stickyness: unknown field": workflow(A, stickyness="hard"),
    "spec.steps: needs 1 to 1000 steps": workflow(),
    'spec.steps[1].name: two steps are named "a"': workflow(A, A),
    'spec.steps[0].dependsOn[0]: no step is named "z"': workflow(script("a", dependsOn=["z"])),
    "a -> b -> a": workflow(script("a", dependsOn=["b"]), script("b", dependsOn=["a"])),
    "exactly one of command, script, task, http": workflow(script("a", task="echo")),
    "spec.steps[0].input.x: ${1 +}": workflow(task("a", "echo", {"x": "${1 +}"})),
    "write $${ for a literal": workflow(script("a", env={"X": "${HOME}"})),
    "add it to dependsOn": workflow(A, task("b", "echo", "${steps.a.output}")),
    "write steps['load-model']": workflow(
        script("load-model"), task("b", "echo", "${steps.load-model.output}", dependsOn=["load-model"])
    ),
    "must be the whole element": workflow({"name": "a", "command": ["sh", "-c", "echo ${params.x}"]}, params={"x": 1}),
    "spec.slots: must be from 1 to 1024": pool("bad", slots=0),
    "spec.slots: must be 1 when state is reset or restart": pool("bad", state="reset", slots=2),
}


@pytest.mark.parametrize("problem", MISTAKES)
def test_a_bad_spec_is_refused(local, problem):
    bad = MISTAKES[problem]
    result = local.run(pool(), workflow(A, name="good"), bad, code=1)
    assert f"manifests.json:1: {bad['kind']} {bad['metadata']['name']}: spec." in result.stderr
    assert problem in result.stderr
    assert (result.stdout, local.executed()) == ("", [])


@pytest.mark.parametrize(
    ("manifests", "problem"),
    [
        ([pool()], "the files contain no Workflow"),
        ([workflow(A)], "the local mode needs a WorkerPool"),
        ([pool(), workflow(A), workflow(A)], "two Workflows have this name"),
        ([pool(), pool(), workflow(A)], "two pools have this name"),
    ],
    ids=["no-workflow", "no-pool", "same-workflow", "same-pool"],
)
def test_a_bad_set_of_manifests_is_refused(local, manifests, problem):
    assert problem in local.run(*manifests, code=1).stderr
    assert local.executed() == []


def test_broken_yaml_is_located(local):
    (local.folder / "broken.yaml").write_text("kind: Workflow\nspec:\n  steps: [a\n  pool: b\n")
    local.launch("-f", "broken.yaml")
    stderr = local.finish(code=1).stderr
    assert stderr.startswith("error: broken.yaml: ")
    assert "line " in stderr


def test_a_missing_file_is_named(local):
    local.launch("-f", "absent.yaml")
    assert "cannot read absent.yaml" in local.finish(code=1).stderr
