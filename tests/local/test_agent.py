"""How the agent handles resource limits, signals and handlers that fail to start."""

import resource
import signal
import subprocess

import pytest

from manifests import chain, handler_pool, pool, script, task, workflow


def test_steps_get_all_the_open_files_that_the_hard_limit_allows(local):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, before[1]))
    try:
        local.start(pool(), workflow(script("limit", 'ulimit -n > "$LIMPET_OUTPUT"')))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    assert local.finish().output("limit") == min(before[1], 1 << 20)


def test_a_command_that_dies_of_a_real_time_signal_only_fails(local):
    number = signal.SIGRTMIN + 2
    steps = chain(script("dies", f"note; kill -{number} $$", continueOnError=True), script("next"))
    result = local.run(pool(), workflow(*steps))
    assert result.failure("dies") == f"was killed by signal {number}"
    assert local.executed() == ["dies", "next"]


def test_a_handler_that_never_starts_ends_the_command_with_its_error(local):
    result = local.run(handler_pool(env={"SETUP_FAILS_UNTIL": "never"}), workflow(task("work", "echo")), code=1)
    cause = "the handler exited with code 1: RuntimeError: no weights at /models"
    assert result.stderr.endswith(f"worker main-0 failed to start 5 times in a row: {cause}\n")
    assert len(local.notes("setup")) == 5


def test_a_handler_that_was_once_ready_is_tried_for_longer(local):
    local.start(handler_pool(env={"SETUP_FAILS_AFTER": "run.work"}), workflow(task("work", "crash")))
    local.wait_until(lambda: local.stderr().count("[handler] RuntimeError") == 5, "five failed starts")
    with pytest.raises(subprocess.TimeoutExpired):
        local.process.wait(2)
    local.interrupt()
