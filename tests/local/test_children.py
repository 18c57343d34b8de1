"""Child workflows."""

import pytest

from manifests import chain, child, echo, handler_pool, script, task, template, workflow

LOOK = task("look", "recall")


def test_a_child_gets_params_and_gives_the_outputs_of_its_steps(local):
    double = template("double", echo("twice", "${params.n * params.by}"), params={"n": 0, "by": 2})
    steps = chain(
        child("each", "double", {"n": "${item}"}, forEach=[1, 2, 3]),
        echo("last", "${steps.each.output[2].twice}"),
    )
    result = local.run(handler_pool(), double, workflow(*steps))
    assert result.output("each") == [{"twice": 2}, {"twice": 4}, {"twice": 6}]
    assert result.output("last") == 6


@pytest.mark.parametrize(
    ("of_template", "of_step", "shares"),
    [({}, {}, True), ({"sticky": "soft"}, {}, True), ({"sticky": "none"}, {}, False), ({}, {"sticky": "none"}, False)],
    ids=["by-default", "soft", "template-says-none", "step-says-none"],
)
def test_a_child_shares_its_parents_state_unless_told_not_to(local, of_template, of_step, shares):
    steps = chain(script("write", "touch data"), task("build", "remember"), child("child", "look", **of_step))
    result = local.run(handler_pool(), template("look", LOOK, **of_template), workflow(*steps, sticky="hard"))
    shared = {"memory": ["build"], "files": ["data"]}
    nothing = {"memory": [], "files": []}
    assert result.output("child")["look"] == (shared if shares else nothing)


def test_a_childs_needs_count_in_its_parents_binding(local):
    pools = handler_pool("a-plain", replicas=2), handler_pool("big", labels={"size": "big"}, env={"SETUP_AWAITS": "go"})
    needy = template("needy", echo("inner"), affinity={"size": "big"})
    run = workflow(*chain(echo("outer"), child("child", "needy")), sticky="hard")
    local.start(*pools, needy, run, workflow(echo("plain"), name="other"))
    local.wait_for_note(step="plain")
    local.mark("go")
    local.finish()
    assert local.executed(worker="big-0") == ["outer", "inner"]


def test_a_child_never_waits_for_what_its_parent_holds(local):
    only_one = {"key": "only-one", "limit": 1}
    inner = template("inner", echo("inner", concurrency=only_one), sticky="hard", timeout="5m", concurrency=only_one)
    outer = workflow(child("child", "inner", concurrency=only_one), sticky="hard", concurrency=only_one)
    local.run(handler_pool(slots=1, maxRuns=1), inner, outer)
    assert local.executed() == ["inner"]


def test_a_failure_in_a_child_is_named_by_its_path_and_a_retry_runs_the_child_again(local):
    failing = template("failing", *chain(echo("good"), script("bad", "note; exit 3")))
    run = workflow(child("child", "failing", retry={"limit": 1, "backoff": "10ms"}))
    result = local.run(handler_pool(), failing, run, code=1)
    assert local.executed() == ["good", "bad"] * 2
    assert all(part in result.message() for part in ("child", "bad", "exited with code 3"))


def test_a_cancel_reaches_a_grandchild_and_each_level_cleans_up(local):
    long = script("long", "trap 'note stopped; exit' TERM; note; await never & wait")
    inner = template("inner", long, cleanup=[echo("clean-inner", "${workflow.phase}")])
    middle = template("middle", child("grandchild", "inner"))
    run = workflow(child("child", "middle"), cleanup=[echo("clean-outer", "${workflow.phase}")])
    local.start(handler_pool(), inner, middle, run)
    local.wait_for_note(step="long")
    local.tell("cancel", "run")
    assert local.finish(code=1).ending() == ("Cancelled", "Cancelled")
    assert len(local.notes("stopped")) == 1
    assert local.executed(value="Cancelled") == ["clean-inner", "clean-outer"]


def test_a_childs_own_timeout_fails_only_its_step(local):
    slow = template("slow", {"name": "nap", "sleep": "1h"}, timeout="300ms")
    steps = chain(child("child", "slow", continueOnError=True), echo("after"))
    result = local.run(handler_pool(), slow, workflow(*steps))
    assert "the child's timeout of 300ms passed" in result.step("child")["message"]
    assert local.executed() == ["after"]
