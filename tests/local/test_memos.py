"""Memoized steps, with their executions counted inside the steps."""

import pytest

from manifests import chain, child, pool, pool_of, script, step, task, template, workflow

MEMOIZE = {"maxAge": "1h"}


def twice(local, *steps, pools=None, arguments=(), **spec):
    """Runs the steps as two children, one after the other, and returns the result."""
    run = workflow(*chain(child("first", "inner"), child("second", "inner")))
    return local.run(
        *pools or [pool_of("files_handler.py")], template("inner", *steps, **spec), run, arguments=arguments
    )


def test_equal_steps_that_start_together_run_once_and_share_their_files(local):
    steps = chain(
        script("make", "note; sleep 0.5; echo made > file", artifacts={"file": "file"}, memoize=MEMOIZE),
        script("use", 'cat "$FILE" > "$LIMPET_OUTPUT"', env={"FILE": "${steps.make.artifacts.file}"}),
    )
    result = local.run(pool(replicas=3), *(workflow(*steps, name=name) for name in "abc"))
    assert local.executed() == ["make"]
    assert [result.output("use", name) for name in "abc"] == ["made"] * 3
    assert sorted(result.step("make", name).get("cached", False) for name in "abc") == [False, True, True]


def test_a_file_counts_by_its_content_and_not_by_its_upload(local):
    make = script(
        "make", 'echo "$TEXT" > file', forEach=["a", "a", "b"], env={"TEXT": "${item}"}, artifacts={"file": "file"}
    )
    read = task("read", "read", {"file": "${item}"}, forEach="${steps.make.artifacts.file}", memoize=MEMOIZE)
    twice(local, *chain(make, read), pools=[pool_of("files_handler.py", replicas=2)])
    assert local.executed() == ["read"] * 2


@pytest.mark.parametrize(("arguments", "executions"), [([], 1), (["--no-memoize"], 2)])
def test_no_memoize_runs_every_step(local, arguments, executions):
    twice(local, script("work", memoize=MEMOIZE), arguments=arguments)
    assert len(local.executed()) == executions


@pytest.mark.parametrize(
    ("work", "executions"),
    [
        (script("work"), 1),
        (script("work", "note; touch left"), 2),
        (task("work", "count_in_state"), 2),
        (task("work", "announce"), 2),
    ],
    ids=["nothing", "workspace", "memory", "event"],
)
def test_a_result_is_not_stored_if_its_step_changed_local_state_or_emitted(local, work, executions):
    twice(local, {**work, "memoize": {"key": "v1"}}, sticky="soft")
    assert len(local.executed()) == executions


def test_a_result_whose_files_are_gone_is_a_miss(local):
    inner = template("inner", script("make", "note; echo made > file", artifacts={"file": "file"}, memoize=MEMOIZE))
    steps = chain(child("first", "inner"), child("hit", "inner"), step("hold", approval={}), child("miss", "inner"))
    local.start(pool(), inner, workflow(*steps))
    local.wait_for_phase("run/hold", "Waiting")
    assert local.executed() == ["make"]
    for blob in local.blobs():
        blob.unlink()
    local.tell("approve", "run", "hold")
    local.finish()
    assert local.executed() == ["make"] * 2


def test_a_sticky_step_needs_a_key(local):
    refusal = local.run(pool(), workflow(script("work", memoize=MEMOIZE), sticky="soft"), code=1)
    assert "spec.steps[0].memoize.key: a sticky step can read local state" in refusal.stderr
