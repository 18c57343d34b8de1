"""Cancelling, pausing, scheduling and ordering whole runs."""

import pytest

from local_mode import seconds_of, timestamp_in
from manifests import chain, echo, handler_pool, pool, script, workflow


def test_a_cancel_kills_the_steps_tree_before_the_next_run_starts(local):
    hog = workflow(*chain(script("hog", "hog-device; note; await never"), script("after")))
    local.start(pool(), hog, workflow(script("next", "take-device; note"), name="next"))
    local.wait_for_note(step="hog")
    local.tell("cancel", "run")
    result = local.finish(code=1)
    assert (result.ending(), result.ending("next")) == (("Cancelled", "Cancelled"), ("Succeeded", None))
    assert local.executed() == ["hog", "next"]


def test_a_pause_lets_the_running_step_end_and_holds_back_the_next(local):
    steps = chain(script("first", "note; await paused; note end"), script("second"))
    local.start(pool(), workflow(*steps), workflow(script("later"), name="other"))
    local.wait_for_note(step="first")
    local.tell("pause", "run")
    local.mark("paused")
    local.wait_for_note(step="later")
    assert (local.executed(), len(local.notes("end"))) == (["first", "later"], 1)
    local.tell("resume", "run")
    local.finish()
    assert local.executed() == ["first", "later", "second"]


@pytest.mark.parametrize("words", [("cancel", "run"), ("approve", "run", "review"), ("emit", "labels.ready")])
def test_a_command_says_so_when_no_local_mode_is_running(local, words):
    assert "no `kubectl limpet run --local`" in local.tell(*words, code=1).stderr


def test_a_run_starts_at_its_time_and_its_timeout_counts_from_there(local):
    soon = timestamp_in(3)
    later = timestamp_in(3600)
    distant = workflow(echo("never"), name="distant", startAt=later, timeout="1s")
    local.start(handler_pool(), workflow(echo("soon"), startAt=soon), distant)
    assert local.wait_for_note(step="soon").time >= seconds_of(soon)
    local.tell("cancel", "distant")
    result = local.finish(code=1)
    assert result.ending("distant") == ("Cancelled", "Cancelled")
    assert "Scheduled: " in result.stderr


def test_a_higher_priority_goes_first_and_then_the_oldest(local):
    priorities = {"low": -1, "old": 0, "high": 10, "new": 0, "middle": 5}
    runs = [workflow(echo(name), name=name, priority=priority) for name, priority in priorities.items()]
    local.run(handler_pool(), *runs)
    assert local.executed() == ["high", "middle", "old", "new", "low"]
