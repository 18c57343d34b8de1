"""A step's whole process tree is dead before its slot is used again."""

import pytest

from manifests import chain, handler_pool, pool, script, task, workflow

NEXT_RUN = workflow(script("next", "take-device; note"), name="next")


@pytest.mark.parametrize(
    ("hog", "reason"),
    [
        (workflow(script("hog", "hog-device; await never", timeout="2s")), "StepFailed"),
        (workflow(script("hog", "hog-device; await never"), timeout="4s"), "DeadlineExceeded"),
        (workflow(script("hog", "hog-device; kill -KILL $$")), "StepFailed"),
        (workflow(script("hog", "hog-device")), None),
        (workflow(task("hog", "wait", {"hog": True}, timeout="2s")), "StepFailed"),
        (workflow(task("hog", "crash", {"hog": True})), None),
    ],
    ids=["step-timeout", "run-timeout", "script-killed", "script-succeeded", "task-timeout", "handler-crashed"],
)
def test_the_next_run_gets_the_device_from_an_orphan_that_ignores_sigterm(local, hog, reason):
    result = local.run(handler_pool(), hog, NEXT_RUN, code=1 if reason else 0)
    assert result.status().get("reason") == reason
    [hogged] = local.notes("hog")
    [taken] = local.notes(run="next")
    assert hogged.time < taken.time


def test_a_failed_step_stops_the_steps_beside_it(local):
    steps = (
        script("long", "trap 'note stopped; exit' TERM; note; await never & wait"),
        script("bad", "await run.long; false"),
    )
    local.start(pool(slots=2), workflow(*steps), workflow(script("stay", "await checked"), name="other"))
    local.wait_for_note("stopped", step="long")
    local.mark("checked")
    assert local.finish(code=1).step("long")["phase"] == "Cancelled"


def test_a_task_that_stops_when_asked_keeps_the_model_warm(local):
    steps = chain(task("load", "use_model"), task("stuck", "wait", timeout="1s"))
    later = workflow(task("reuse", "use_model"), name="later", sticky="hard")
    local.run(handler_pool(), workflow(*steps, sticky="hard"), later, code=1)
    assert local.executed() == ["load", "stuck", "reuse"]
    assert len(local.notes("load")) == len(local.notes("setup")) == 1


def test_a_task_that_will_not_stop_restarts_the_handler_and_its_neighbour_is_lost_not_failed(local):
    stubborn = workflow(task("stubborn", "refuse_to_stop", timeout="1s"))
    neighbour = workflow(task("innocent", "wait_on_first_attempt"), name="neighbour")
    result = local.run(handler_pool(slots=2), stubborn, neighbour, code=1)
    assert "the step's timeout of 1s passed" in result.message()
    assert result.ending("neighbour") == ("Succeeded", None)
    before, after = local.notes(step="innocent")
    assert before.pid != after.pid
    assert len(local.notes(step="stubborn")) == 1
    assert (
        "AttemptLost: step innocent: the handler was restarted, because step stubborn would not stop" in result.stderr
    )


def test_a_task_that_stops_is_not_blamed_for_the_process_of_its_neighbour(local):
    stuck = workflow(task("stuck", "wait", timeout="2s"))
    neighbour = workflow(task("innocent", "wait_in_a_process"), name="neighbour")
    result = local.run(handler_pool(slots=2), stuck, neighbour, code=1)
    assert result.ending("neighbour") == ("Succeeded", None)
    assert len(local.notes(step="innocent")) == len(local.notes("setup")) == 1
