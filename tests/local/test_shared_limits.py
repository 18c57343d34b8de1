"""Idempotency keys, concurrency and rate limits, under contention and counted inside the steps."""

import time

import pytest

from manifests import chain, echo, handler_pool, script, step, task, workflow


def occupying(name="work", **fields):
    return task(name, "occupy", {"value": "${params.tenant}", "seconds": 0.05, "mark": "go"}, **fields)


def test_fifty_runs_with_one_idempotency_key_run_once(local):
    def run(name, folder):
        return workflow(echo("work"), name=name, idempotencyKey="${params.folder}", params={"folder": folder})

    twins = [f"twin-{number}" for number in range(50)]
    result = local.run(handler_pool(slots=4), *(run(name, "june") for name in twins), run("other", "july"), code=1)
    assert sorted(note.run for note in local.notes()) == ["other", "twin-0"]
    assert {result.ending(name) for name in twins[1:]} == {("Cancelled", "Duplicate")}
    assert all("twin-0 " in result.message(name) for name in twins[1:])


@pytest.mark.parametrize("level", ["run", "step"])
def test_a_concurrency_of_two_never_shows_three_and_other_keys_are_apart(local, level):
    limit = {"concurrency": {"key": "of-${params.tenant}", "limit": 2}}
    of_run, of_step = (limit, {}) if level == "run" else ({}, limit)
    runs = [
        workflow(occupying(**of_step), name=f"{tenant}-{number}", params={"tenant": tenant}, **of_run)
        for tenant in "ab"
        for number in range(12)
    ]
    local.start(handler_pool(replicas=2, slots=4), *runs)
    local.wait_for_notes(4)
    local.wait_for_text("ConcurrencyLimit")
    local.mark("go")
    local.finish()
    assert (local.most_at_once(value="a"), local.most_at_once(value="b"), local.most_at_once()) == (2, 2, 4)
    assert len(local.executed()) == 24


def test_a_singleton_holds_its_permit_between_steps_and_others_start_in_order(local):
    steps = chain(echo("first"), step("nap", sleep="100ms"), echo("second"))
    runs = [workflow(*steps, name=name, concurrency={"key": "one", "limit": 1}) for name in "abc"]
    local.run(handler_pool(slots=4), *runs)
    assert [note.run for note in local.notes()] == list("aabbcc")


def test_a_permit_comes_back_after_a_failure_a_timeout_and_a_crash(local):
    limit = {"key": "one", "limit": 1}
    steps = task("work", "fail"), task("work", "wait", timeout="300ms"), task("work", "crash"), echo("work")
    runs = [workflow({**work, "concurrency": limit}, name=f"run-{number}") for number, work in enumerate(steps)]
    result = local.run(handler_pool(slots=4), *runs, code=1)
    assert [result.status(name)["phase"] for name in result.workflows] == ["Failed"] * 2 + ["Succeeded"] * 2


def test_skip_ends_the_newcomer(local):
    limit = {"key": "one", "limit": 1, "onLimit": "skip"}
    result = local.run(handler_pool(), *(workflow(echo(name), name=name, concurrency=limit) for name in "ab"), code=1)
    assert result.ending("b") == ("Cancelled", "ConcurrencyLimit")
    assert local.executed() == ["a"]


def test_replace_cancels_the_oldest_and_stops_its_step_first(local):
    limit = {"key": "one", "limit": 1, "onLimit": "replace"}
    old = workflow(script("old", "hog-device; note; await never"), name="old", concurrency=limit)
    new = workflow(script("new", "take-device; note"), name="new", concurrency=limit, paused=True)
    local.start(handler_pool(slots=2), old, new)
    local.wait_for_note(step="old")
    local.tell("resume", "new")
    result = local.finish(code=1)
    assert (result.ending("old"), result.ending("new")) == (("Cancelled", "ConcurrencyLimit"), ("Succeeded", None))
    assert "Workflow new replaced it" in result.message("old")


def test_runs_share_a_rate_limit_and_retries_count_against_it(local):
    limit = {"key": "vendor", "limit": 5, "per": "1h"}
    retry = {"limit": 100, "backoff": "1ms"}
    runs = [workflow(task("call", "fail", rateLimit=limit, retry=retry), name=name) for name in "abc"]
    other_key = echo("other", rateLimit={**limit, "key": "other"})
    last = workflow(*chain(step("wait", waitFor={"signal": "go"}), step("nap", sleep="500ms"), other_key))
    local.start(handler_pool(slots=4), *runs, last)
    local.wait_for_notes(5)
    local.tell("signal", "run", "go")
    local.wait_for_note(step="other")
    local.interrupt()
    assert local.executed() == ["call"] * 5 + ["other"]


def test_a_rate_limit_is_checked_again_when_a_deferred_step_is_sent(local):
    """The items wait for a worker for several periods. The unused allowance must not be spent in one burst."""
    each = echo("call", forEach=list(range(8)), rateLimit={"key": "vendor", "limit": 2, "per": "600ms"})
    local.start(
        handler_pool(slots=8, env={"SETUP_AWAITS": "go"}),
        workflow(each),
        workflow(step("nap", sleep="2s"), name="clock"),
    )
    local.wait_for_phase("clock/nap", "Succeeded")
    freed_at = time.time()
    local.mark("go")
    local.finish()
    # Measure from the mark and not between notes, since a busy machine can delay one note until the next.
    earliest = [freed_at + 0.59 * (position // 2) for position in range(8)]
    assert all(note.time >= at for note, at in zip(local.notes(), earliest, strict=True))
