"""Handlers that cannot start, or that become unhealthy."""

from local_mode import wait_until
from manifests import HANDLER, chain, handler_pool, script, step, task, workflow


def test_a_sick_handler_is_restarted_and_does_not_swallow_the_queue(local):
    pools = handler_pool("sick", env={"FALLS_SICK": "yes"}), handler_pool("well", env={"SETUP_AWAITS": "sick"})
    names = [f"run-{number}" for number in range(8)]
    runs = [workflow(task("infer", "infer"), name=name) for name in names]
    local.start(*pools, *runs, workflow(script("stay", "await checked"), name="last", pool="well"))
    local.wait_for_text("Unhealthy  the handler failed its health check: RuntimeError: device_answers returned False")
    wait_until(lambda: len(local.notes("setup", worker="sick-0")) > 1, "a restart")
    local.mark("checked")
    local.finish()
    assert len(local.notes(worker="sick-0")) == 1
    assert sorted(note.run for note in local.notes(worker="well-0")) == names


def test_a_failing_setup_says_why_backs_off_and_recovers(local):
    local.start(handler_pool(env={"SETUP_FAILS_UNTIL": "mended"}), workflow(task("work", "echo")))
    local.wait_for_text("main-0 is unhealthy: the handler exited with code 1: RuntimeError: no weights at /models")
    wait_until(lambda: len(local.notes("setup")) > 1, "a second try")
    wait_until(lambda: local.stderr().count("[handler] RuntimeError") > 1, "a second failure")
    assert local.executed() == []
    local.mark("mended")
    local.finish()
    first, second, third, *_ = local.notes("setup")
    assert second.time - first.time > 0.5
    assert third.time - second.time > 1
    assert local.executed() == ["work"]


def test_a_setup_that_hangs_is_ended_at_its_timeout(local):
    hanging = handler_pool(env={"SETUP_AWAITS": "mended"}, handler={**HANDLER, "setupTimeout": "2s"})
    local.start(hanging, workflow(task("work", "echo")))
    local.wait_for_text("the handler was not ready within its setupTimeout of 2s")
    local.mark("mended")
    local.finish()
    assert local.notes()[0].pid != local.notes("setup")[0].pid


def test_a_handler_that_does_not_exist_is_named(local):
    local.start(handler_pool(handler={"command": ["no-such-handler"]}), workflow(task("work", "echo")))
    local.wait_for_text("main-0 is unhealthy: the handler could not start: no-such-handler")
    assert "NoMatchingWorker" in local.interrupt().stderr


def test_an_idle_handler_outlives_the_default_socket_timeout_that_a_library_set(local):
    steps = chain(task("first", "echo"), step("nap", sleep="1s"), task("second", "echo"))
    local.start(handler_pool(env={"SOCKET_TIMEOUT": "0.2"}), workflow(*steps))
    local.finish()
    assert local.executed() == ["first", "second"]
    assert len(local.notes("setup")) == 1
