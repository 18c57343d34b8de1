"""The command line: its arguments, its output, and how it ends."""

import json
import os
import signal

import pytest

from local_mode import wait_until
from manifests import handler_pool, pool, script, task, workflow

COPY_INPUT = 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"'


def test_one_failure_gives_exit_code_1_and_json_lists_every_run(local):
    good = workflow(script("talk", "echo chatter"), name="good")
    result = local.run(pool(), workflow(script("fail", "false"), name="bad"), good, code=1)
    printed = json.loads(result.stdout)
    assert (printed["kind"], [item["kind"] for item in printed["items"]]) == ("List", ["Workflow"] * 2)
    assert all("limpet.dev/finished" in item["metadata"]["labels"] for item in printed["items"])
    for run, succeeded in ("good", "True"), ("bad", "False"):
        conditions = {condition["type"]: condition["status"] for condition in result.status(run)["conditions"]}
        assert (conditions["Finished"], conditions["Succeeded"]) == ("True", succeeded)
    assert "[good/talk] chatter" in result.stderr


def test_manifests_come_from_standard_input_and_progress_goes_to_standard_error(local):
    with local.write(pool(), workflow(script("only"))).open() as manifests:
        local.launch("-f", "-", stdin=manifests)
    result = local.finish()
    assert result.stdout == ""
    assert result.stderr.splitlines()[-1].split()[:2] == ["run", "Succeeded"]
    assert local.executed() == ["only"]


def test_a_param_takes_the_type_of_the_value_that_it_replaces(local):
    run = workflow(script("show", COPY_INPUT, input="${params}"), params={"count": 1, "tag": "a", "kept": True})
    result = local.run(pool(), run, arguments=["-p", "count=2", "-p", "tag=007", "-p", "new=x=y"])
    assert result.output("show") == {"count": 2, "tag": "007", "kept": True, "new": "x=y"}


@pytest.mark.parametrize(
    ("arguments", "code", "problem"),
    [(["-p", "count=many"], 1, "is not JSON of the same type"), (["-p", "count"], 2, "expected NAME=VALUE")],
)
def test_a_bad_param_is_refused(local, arguments, code, problem):
    result = local.run(pool(), workflow(script("only"), params={"count": 1}), arguments=arguments, code=code)
    assert problem in result.stderr
    assert local.executed() == []


def start_busy_workers(local):
    steps = script("script", "hog-device; note; await never"), task("task", "wait")
    local.start(handler_pool(replicas=2), workflow(*steps))
    for step in "script", "task":
        local.wait_for_note(step=step)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGHUP], ids=["ctrl-c", "hang-up"])
def test_an_interruption_leaves_no_process_and_no_file(local, sent):
    start_busy_workers(local)
    # A terminal signals the whole foreground group.
    os.killpg(local.process.pid, sent)
    assert local.finish(code=130).stdout == ""


def test_a_killed_plugin_leaves_no_process(local):
    start_busy_workers(local)
    local.process.kill()
    assert local.process.wait() == -signal.SIGKILL
    wait_until(lambda: not local.processes(), "the workers and NATS to end")
