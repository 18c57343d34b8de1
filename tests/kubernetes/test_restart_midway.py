"""The operator is killed once, while every kind of step and Trigger is in progress."""

import json
import time
from collections.abc import Iterator
from typing import NamedTuple

import pytest

from cluster_support.manifests import pool, step, template, trigger, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import seconds, wait_for

SLEEP = 30
QUIET_PERIOD = 15
CRON_PERIOD = 3
# How late a timer may fire on a busy machine. A timer that began anew at the restart would be later than this.
LEEWAY = 3

RECORD_PARAM = step(
    "record", 'echo "$VALUE" >>"/witness/$FILE"', env={"FILE": "${params.file}", "VALUE": "${params.value}"}
)
# Items and rounds from the third on wait at the gate.
ITEM = 'echo "$ITEM" >>/witness/items; [ "$ITEM" -lt 2 ] || wait_at_gate; echo $((ITEM * 10)) >"$LIMPET_OUTPUT"'
ROUND = 'echo $LIMPET_ROUND | tee -a /witness/rounds >"$LIMPET_OUTPUT"; [ "$LIMPET_ROUND" -lt 2 ] || wait_at_gate'
PINNED = workflow(
    "pinned",
    "hard",
    step("write", "echo kept >file"),
    step("items", ITEM, after="write", forEach="${[0, 1, 2, 3, 4, 5]}", parallelism=2, env={"ITEM": "${item}"}),
    step("rounds", ROUND, after="write", repeat={"until": "${output == 4}", "limit": 9}),
    {"name": "child", "dependsOn": ["write"], "workflow": {"template": "child"}},
    {"name": "review", "approval": {"message": "Go on?"}},
    step("approved", after="review"),
    pool="pinned",
    **{"finally": [step("clean", "rm file")]},
)
LISTENER = workflow(
    "listener",
    "none",
    {"name": "first", "waitFor": {"event": "tick"}},
    {"name": "second", "dependsOn": ["first"], "waitFor": {"event": "tick"}},
    {"name": "third", "dependsOn": ["second"], "waitFor": {"event": "tick"}},
    {"name": "early", "dependsOn": ["third"], "waitFor": {"event": "tock"}},
)
TRIGGERS = [
    trigger(
        "cron",
        "record",
        params={"file": "cron", "value": "${event.time}"},
        cron={"schedule": f"*/{CRON_PERIOD} * * * * *"},
    ),
    trigger(
        "debounce",
        "record",
        params={"file": "debounce", "value": "${event.n}"},
        event={"name": "upload", "debounce": {"period": f"{QUIET_PERIOD}s"}},
    ),
    trigger(
        "batch",
        "record",
        params={"file": "batch", "value": "${events.map(it, it.n)}"},
        event={"name": "part", "batch": {"size": 3, "timeout": "10m"}},
    ),
]


class Outage(NamedTuple):
    last_upload: float
    began: float
    ended: float


@pytest.fixture(scope="module", autouse=True)
def outage(shared: Namespace, release: Release) -> Iterator[Outage]:
    # The timers that fall due after the restart are held to LEEWAY.
    with release.cluster.high_priority():
        yield cause_outage(shared, release)


def cause_outage(shared: Namespace, release: Release) -> Outage:
    witness = shared.witness
    shared.start_pools(pool("pinned", replicas=2, slots=4), pool("aside"))
    child = template("child", step("inner", gated=True), step("read", "grep kept file", after="inner"))
    shared.apply(child, template("record", RECORD_PARAM, pool="aside"), *TRIGGERS, PINNED, LISTENER)
    shared.kubectl("wait", "triggers", "--all", "--for=condition=Ready", "--timeout=90s")
    wait_for("the loops to reach their gates", lambda: [len(witness.lines(it)) for it in ("items", "rounds")] == [4, 3])
    witness.wait_for_start("pinned", "inner")
    shared.wait_for_step("pinned", "review", "Waiting")
    wait_for("the schedule to fire", lambda: witness.lines("cron"))

    shared.apply(workflow("sleeper", "none", {"name": "nap", "sleep": f"{SLEEP}s"}))
    shared.wait_for_step("sleeper", "nap", "Waiting")
    shared.emit("tick", 1)
    shared.emit("tock", "before its step")
    shared.wait_for_step("listener", "second", "Waiting")
    for event, number in [("part", 1), ("part", 2), ("upload", 1), ("upload", 2)]:
        shared.emit(event, {"n": number})
        wait_for("the event to be stored", lambda: not shared.items("emissions"))
    last_upload = time.time()
    time.sleep(LEEWAY + 1)

    release.kill_operator()
    began = time.time()
    shared.emit("tick", 2)
    shared.patch("workflow", "pinned", approvals={"review": {"approved": True}})
    for gate in ("items", "rounds", "inner"):
        witness.open_gate("pinned", gate)
    # Deleted templates must not matter to a run that has read them.
    shared.kubectl("delete", "workflowtemplate/child")
    witness.wait_for_start("pinned", "approved")
    return Outage(last_upload, began, time.time())


def test_loops_an_approval_and_a_child_go_on_where_they_were_on_the_pinned_worker(shared: Namespace) -> None:
    steps = {it["name"]: it for it in shared.wait_for_success("pinned")["steps"]}
    assert (steps["items"]["output"], steps["rounds"]["output"]) == ([0, 10, 20, 30, 40, 50], 4)
    assert sorted(shared.witness.lines("items")) == list("012345")
    assert shared.witness.lines("rounds") == list("01234")
    once = ["write", "inner", "read", "approved", "clean"]
    assert sorted(shared.witness.steps("pinned")) == sorted(once + ["items"] * 6 + ["rounds"] * 5)
    assert len({entry.pod for entry in shared.witness.starts("pinned")}) == 1


def test_an_event_is_neither_lost_nor_used_twice(shared: Namespace) -> None:
    shared.wait_for_step("listener", "third", "Waiting")
    shared.emit("tick", 3)
    assert [it["output"] for it in shared.wait_for_success("listener")["steps"]] == [1, 2, 3, "before its step"]


def test_a_batch_keeps_its_first_events(shared: Namespace) -> None:
    assert shared.runs_of("batch") == []
    shared.emit("part", {"n": 3})
    assert list(map(json.loads, wait_for("the batch", lambda: shared.witness.lines("batch")))) == [[1, 2, 3]]


def test_each_time_of_a_schedule_makes_one_run(shared: Namespace, outage: Outage) -> None:
    def fired() -> list[float]:
        return sorted(map(seconds, shared.witness.lines("cron")))

    wait_for("the schedule to go on", lambda: fired()[-1] > outage.ended + CRON_PERIOD)
    shared.patch("trigger", "cron", paused=True)
    shared.wait_until("trigger", "cron", observedGeneration=2)
    wait_for("its runs to be executed", lambda: len(fired()) >= len(shared.runs_of("cron")))

    times = fired()
    assert times == sorted({seconds(run["spec"]["params"]["value"]) for run in shared.runs_of("cron")})
    # Of the scheduled times that pass while the operator is down, only the latest fires.
    missed = set(range(int(times[0]), int(times[-1]), CRON_PERIOD)) - set(times)
    assert all(outage.began - LEEWAY < moment < outage.ended for moment in missed)


def test_a_debounce_window_goes_on(shared: Namespace, outage: Outage) -> None:
    assert wait_for("the window to close", lambda: shared.witness.lines("debounce")) == ["2"]
    (run,) = shared.runs_of("debounce")
    fired = seconds(shared.wait_until("trigger", "debounce", lastRun=run["metadata"]["name"])["lastFiredAt"])
    assert outage.began < fired < max(outage.last_upload + QUIET_PERIOD, outage.ended) + LEEWAY


def test_a_sleep_ends_on_time(shared: Namespace, outage: Outage) -> None:
    (nap,) = shared.wait_for_success("sleeper")["steps"]
    began = seconds(nap["startedAt"])
    ended = seconds(nap["finishedAt"])
    assert began < outage.began < ended
    assert began + SLEEP <= ended < max(began + SLEEP, outage.ended) + LEEWAY
