"""`when`, `forEach`, `repeat` and `continueOnError`."""

import json
from itertools import pairwise

import pytest

from manifests import chain, echo, handler_pool, script, task, workflow


def test_a_skipped_step_counts_as_done(local):
    steps = chain(
        echo("score", 0.97),
        echo("review", when="${steps.score.output < 0.95}"),
        echo("publish", ["${steps.review.phase}", "${steps.review.output}"], when="${steps.score.output > 0.5}"),
    )
    result = local.run(handler_pool(), workflow(*steps))
    assert local.executed() == ["score", "publish"]
    assert result.output("publish") == ["Skipped", None]
    assert result.status()["progress"] == "3/3"


def test_the_outputs_of_items_keep_their_order_whichever_ends_first(local):
    steps = chain(
        echo("list", ["a", "b", "c"]),
        task("each", "occupy", {"value": "${item}", "mark": "${item}"}, forEach="${steps.list.output}"),
    )
    local.start(handler_pool(slots=3), workflow(*steps))
    for item in "cba":
        local.mark(item)
        local.wait_for_note("end", value=item)
    each = local.finish().step("each")
    assert (each["output"], each["progress"], each["attempts"]) == (["a", "b", "c"], "3/3", 3)


def test_parallelism_bounds_the_items_under_way(local):
    given = {"value": "${item}", "seconds": 0.05, "mark": "go"}
    local.start(handler_pool(slots=8), workflow(task("each", "occupy", given, forEach=list(range(12)), parallelism=3)))
    local.wait_for_notes(3)
    local.mark("go")
    assert local.finish().output("each") == list(range(12))
    assert local.most_at_once() == 3


def test_an_empty_list_gives_an_empty_list(local):
    result = local.run(
        handler_pool(), workflow(*chain(echo("each", forEach=[]), echo("after", "${steps.each.output}")))
    )
    assert local.executed() == ["after"]
    assert result.output("after") == []


def test_a_condition_on_the_item_skips_items(local):
    each = echo("each", "${item.n}", forEach=[{"n": n} for n in range(5)], when="${item.n % 2 == 0}")
    assert local.run(handler_pool(), workflow(each)).output("each") == [0, None, 2, None, 4]
    assert [note.value for note in local.notes()] == [0, 2, 4]


def test_each_item_has_its_own_retries(local):
    each = task("each", "fail", {"times": "${item}"}, forEach=[2, 0, 2], retry={"limit": 2, "backoff": "10ms"})
    local.run(handler_pool(), workflow(each))
    assert sorted(note.attempt for note in local.notes()) == [1, 1, 1, 2, 2, 3, 3]


def test_a_failed_item_is_named_and_no_further_item_starts(local):
    each = task("each", "fail_on", {"value": "${item}", "bad": [11]}, forEach=[10, 11, 12], parallelism=1)
    result = local.run(handler_pool(), workflow(each), code=1)
    assert result.message().startswith("step each.1 failed: ValueError: item 11 is bad")
    assert [note.value for note in local.notes()] == [10, 11]


def test_continue_on_error_leaves_null_for_what_failed(local):
    steps = chain(
        script("optional", "false", continueOnError=True),
        task("each", "fail_on", {"value": "${item}", "bad": [2]}, forEach=[1, 2, 3], continueOnError=True),
        echo("after", ["${steps.optional.phase}", "${steps.optional.output}", "${steps.each.output}"]),
    )
    result = local.run(handler_pool(), workflow(*steps))
    assert result.output("after") == ["Failed", None, [1, None, 3]]
    assert "exited with code 1" in result.step("optional")["message"]


def test_each_round_sees_its_number_and_the_last_output(local):
    repeat = {"until": "${output >= 8}", "limit": 10, "delay": "200ms"}
    result = local.run(handler_pool(), workflow(echo("double", "${round == 0 ? 1 : output * 2}", repeat=repeat)))
    assert [(note.round, note.attempt, note.value) for note in local.notes()] == [(n, 1, 2**n) for n in range(4)]
    assert all(after.time - before.time > 0.19 for before, after in pairwise(local.notes()))
    assert result.output("double") == 8


@pytest.mark.parametrize(("limit", "code"), [(3, 0), (2, 1)], ids=["last-round", "too-few"])
def test_a_loop_fails_only_if_it_needs_more_rounds_than_its_limit(local, limit, code):
    loop = script(
        "loop", 'note; echo $LIMPET_ROUND > "$LIMPET_OUTPUT"', repeat={"until": "${output == 2}", "limit": limit}
    )
    result = local.run(handler_pool(), workflow(loop), code=code)
    assert [note.round for note in local.notes()] == list(range(limit))
    assert ("step loop.1 reached its repeat.limit of 2 rounds" in result.stderr) == bool(code)


def wide_run():
    """Returns a run of 1,500 items. Every tenth fails with a long error, and the others output 4 KB."""
    given = {"value": "${item % 10 == 0 ? 'bad' : params.text}", "bad": ["bad"], "length": 50_000}
    steps = chain(
        task("list", "make", {"shape": "list", "size": 1500}),
        task("each", "fail_on", given, forEach="${steps.list.output}", continueOnError=True),
        echo("count", "${size(steps.each.output.filter(it, it != null))}"),
    )
    return workflow(*steps, params={"text": "x" * 4096})


def test_the_status_of_a_wide_fan_out_stays_small(local):
    # A debug build needs half a minute of CPU for this, and shares the cores with other tests.
    local.wait_limit = 240
    result = local.run(handler_pool(slots=4), wide_run())
    assert len(local.notes(step="each")) == 1500
    assert result.output("count") == 1350
    assert len(json.dumps(result.status())) < 16_000


def test_a_wide_fan_out_can_be_cancelled(local):
    run = wide_run()
    # The rate limit stalls the run partway, however fast the machine is.
    run["spec"]["steps"][1]["rateLimit"] = {"key": "wide", "limit": 300, "per": "1h"}
    local.start(handler_pool(slots=4), run)
    local.wait_for_notes(300, step="each")
    local.tell("cancel", "run")
    result = local.finish(code=1)
    assert result.ending() == ("Cancelled", "Cancelled")
    assert len(local.notes(step="each")) == 300
    assert len(json.dumps(result.status())) < 16_000
