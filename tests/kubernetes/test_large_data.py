"""Runs and values that are far larger than a Kubernetes object or a NATS message."""

import hashlib
import json

import pytest

from cluster_support.cluster import Object
from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.user import User
from cluster_support.waiting import wait_for

ITEMS = 1500
ITEM_SIZE = 4096
LARGEST_STATUS = 16 * 1024


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("cpu", replicas=2, slots=4, handler=HANDLER))


def fan_out(name: str) -> Object:
    """Every hundredth item fails with an error of 20 KB."""
    items = task("items", "inflate", item="${item}", size=ITEM_SIZE, failing_every=100)
    items |= {"forEach": "${params.items}", "parallelism": 8, "continueOnError": True}
    return workflow(name, "none", items, params={"items": list(range(ITEMS))})


def test_a_wide_fan_out_keeps_a_small_status_and_all_its_outputs(shared: Namespace, user: User) -> None:
    shared.apply(fan_out("wide"))

    def has_finished() -> bool:
        status = shared.poll_status("workflow", "wide")
        assert len(json.dumps(status)) < LARGEST_STATUS
        return "finishedAt" in status

    wait_for("the run to finish", has_finished, limit=300)
    shared.wait_for_success("wide")
    assert sorted(map(int, shared.witness.lines("items"))) == list(range(ITEMS))
    outputs = [None if item % 100 == 99 else str(item).ljust(ITEM_SIZE, ".") for item in range(ITEMS)]
    assert user.json("output", "wide", "items") == outputs
    assert len(user.json("dead-letters", "wide")) == ITEMS // 100
    assert len(user.lines("get", "wide")) < 100
    user.kubectl("delete", "workflow/wide", "--timeout=30s")


@pytest.mark.parametrize("ending", ["cancel", "delete"])
def test_a_wide_fan_out_can_be_stopped_in_its_middle(shared: Namespace, user: User, ending: str) -> None:
    """From the 200th on, items wait at a gate that never opens."""
    script = f'head -c {ITEM_SIZE} /dev/zero | tr "\\0" x >"$LIMPET_OUTPUT"; [ "$ITEM" -lt 200 ] || wait_at_gate'
    items = step("items", f"show_life; {script}", forEach="${params.items}", parallelism=8, env={"ITEM": "${item}"})
    shared.apply(workflow(ending, "none", items, params={"items": list(range(ITEMS))}))
    shared.witness.wait_for_start(ending, "items", times=208)

    if ending == "cancel":
        user.limpet("cancel", ending)
        assert len(json.dumps(shared.wait_until("workflow", ending, phase="Cancelled"))) < LARGEST_STATUS
    else:
        user.kubectl("delete", "workflow", ending, "--timeout=30s")
    wait_for("its items to be stopped", lambda: not any(map(shared.witness.is_alive, shared.witness.starts(ending))))
    for worker in ("cpu-0", "cpu-1"):
        shared.wait_until("worker", worker, slots="0/4")
    assert len(shared.witness.starts(ending)) == 208


def test_a_value_of_several_megabytes_passes_between_steps_and_outlives_the_operator(
    shared: Namespace, user: User, release: Release
) -> None:
    text = "".join(f"line {number};" for number in range(500_000))
    assert len(text) > 5_000_000
    make = step("make", """seq 0 499999 | awk '{printf "line %s;", $1}' >"$LIMPET_OUTPUT" """)
    turn = task("turn", "reverse", after="hold", text="${steps.make.output}")
    digest = "import hashlib, json, sys; print(hashlib.sha256(json.load(sys.stdin)['text'].encode()).hexdigest())"
    check = step("check", f'python3 -c "{digest}" <"$LIMPET_INPUT" >"$LIMPET_OUTPUT"', after="turn")
    check["input"] = {"text": "${steps.turn.output}"}
    shared.apply(workflow("large", "none", make, step("hold", after="make", gated=True), turn, check))
    shared.witness.wait_for_start("large", "hold")
    release.restart_operator()
    shared.witness.open_gate("large", "hold")

    status = shared.wait_for_success("large")
    assert status["steps"][3]["output"] == hashlib.sha256(text[::-1].encode()).hexdigest()
    assert len(json.dumps(status)) < LARGEST_STATUS
    is_whole = user.lines("output", "large", "make") == [text]
    assert is_whole
    assert shared.witness.steps("large") == ["make", "hold", "check"]
