"""`finally` steps run however a run ends, and never hide its outcome."""

import pytest

from manifests import chain, echo, handler_pool, pool, script, step, task, workflow


@pytest.mark.parametrize(("text", "phase"), [("true", "Succeeded"), ("false", "Failed"), ("await never", "Cancelled")])
def test_cleanup_steps_run_in_order_and_see_the_outcome(local, text, phase):
    cleanup = echo("first", "${workflow.phase}"), echo("on-failure", when="${workflow.phase == 'Failed'}"), echo("last")
    local.start(handler_pool(slots=3), workflow(script("work", f"note; {text}"), cleanup=cleanup))
    if phase == "Cancelled":
        local.wait_for_note(step="work")
        local.tell("cancel", "run")
    result = local.finish(code=int(phase != "Succeeded"))
    assert result.status()["phase"] == result.output("first") == phase
    assert local.executed() == ["work", "first", *["on-failure"] * (phase == "Failed"), "last"]
    assert list(result.phases()) == ["work", "first", "on-failure", "last"]


@pytest.mark.parametrize(("text", "blamed"), [("true", "step clean"), ("false", "step work")])
def test_a_failed_cleanup_spoils_a_success_and_hides_no_failure(local, text, blamed):
    run = workflow(script("work", text), cleanup=[script("clean", "false"), script("next")])
    assert local.run(pool(), run, code=1).message().startswith(blamed)
    assert local.executed() == ["next"]


def test_after_a_timeout_cleanup_has_its_own_limit_and_the_pinned_workers_files(local):
    steps = chain(script("write", "touch scratch; note"), script("stuck", "await never"))
    cleanup = script("clean", "rm scratch; note"), script("slow", "await never", timeout="1s")
    result = local.run(pool(replicas=3), workflow(*steps, sticky="hard", timeout="8s", cleanup=cleanup), code=1)
    assert result.ending() == ("Failed", "DeadlineExceeded")
    assert local.executed(worker=result.status()["worker"]) == ["write", "clean"]
    assert "the step's timeout of 1s passed" in result.step("slow")["message"]


def test_cleanup_is_reported_as_skipped_if_the_pinned_worker_does_not_come_back(local):
    pools = (
        handler_pool(env={"SETUP_FAILS_AFTER": "run.crash"}),
        handler_pool("spare", env={"SETUP_AWAITS": "run.crash"}),
    )
    run = workflow(task("crash", "crash"), sticky="hard", timeout="8s", cleanup=[echo("clean", timeout="1s")])
    result = local.run(*pools, run, code=1)
    assert result.ending() == ("Failed", "DeadlineExceeded")
    assert result.phases()["clean"] == "Skipped"
    assert "could not start" in result.step("clean")["message"]
    assert local.executed() == ["crash"]


def test_a_cleanup_that_no_worker_matches_does_not_keep_the_run_from_ending(local):
    run = workflow(step("nap", sleep="1h"), pool="absent", timeout="300ms", cleanup=[script("clean")])
    result = local.run(pool(), run, code=1)
    assert (result.ending(), result.phases()["clean"]) == (("Failed", "DeadlineExceeded"), "Skipped")
