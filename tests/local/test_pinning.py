"""Every step of a hard run goes to the pinned worker, however the step was created."""

from collections import Counter

from manifests import chain, child, echo, handler_pool, script, step, task, template, workflow

RUNS = ["a", "b", "c"]


def test_every_item_round_retry_deferred_step_child_and_cleanup_runs_on_the_pinned_worker(local):
    inner = template("inner", echo("grandchild"))
    outer = template(
        "outer", echo("child-item", forEach=[1, 2]), child("nested", "inner"), cleanup=[echo("child-cleanup")]
    )
    roots = [
        echo("item", forEach=list(range(6))),
        echo("round", "${round}", repeat={"until": "${output == 2}", "limit": 5, "delay": "50ms"}),
        task("retry", "fail", {"times": 2}, retry={"limit": 2, "backoff": "50ms"}),
        task("retry-after", "be_throttled", {"seconds": 0.1}, retry={"limit": 1}),
        echo("rate-limited", forEach=[1, 2, 3], rateLimit={"key": "shared", "limit": 2, "per": "200ms"}),
        echo("one-at-a-time", forEach=[1, 2], concurrency={"key": "shared", "limit": 1}),
        child("children", "outer", forEach=[1, 2]),
        *chain(step("nap", sleep="200ms"), script("after-sleep")),
    ]
    runs = [workflow(*roots, name=name, sticky="hard", paused=True, cleanup=[script("cleanup")]) for name in RUNS]
    # Two workers stay idle all along, so a step that ignored its binding would find one.
    local.start(handler_pool(replicas=5), inner, outer, *runs)
    local.wait_for_notes(5, "setup")
    local.tell("resume", *RUNS)
    result = local.finish()

    expected = {"item": 6, "round": 3, "retry": 3, "retry-after": 2, "rate-limited": 3, "one-at-a-time": 2}
    expected |= {"child-item": 4, "grandchild": 2, "child-cleanup": 2, "after-sleep": 1, "cleanup": 1}
    for run in RUNS:
        assert result.ending(run) == ("Succeeded", None)
        assert Counter(local.executed(run=run)) == expected
        assert {note.worker for note in local.notes(run=run)} == {result.status(run)["worker"]}
        assert [note.mode for note in local.notes(run=run)][1:] == ["sticky_hit_expected"] * 28
