"""The operator or NATS is unavailable, and the workers keep running their steps."""

import time

from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

# Each mode has a run whose step ends during the outage, and one whose step lasts through it.
RUNS = {f"{sticky}-{fate}": sticky for sticky in ("none", "soft", "hard") for fate in ("ends", "lasts")}
LONGEST_SILENCE = 15
# NATS has to stop within this time, on a busy machine too.
SPEAKER_TIMEOUT = 35


def start_runs(namespace: Namespace) -> None:
    steps = [step("before"), step("during", after="before", gated=True), step("after", after="during")]
    namespace.apply(pool("cpu", replicas=2, slots=3), *(workflow(name, mode, *steps) for name, mode in RUNS.items()))
    for name in RUNS:
        namespace.witness.wait_for_start(name, "during")


def end_steps(witness: Witness, fate: str) -> None:
    names = [name for name in RUNS if name.endswith(fate)]
    for name in names:
        witness.open_gate(name, "during")
    for name in names:
        witness.wait_for_end(name, "during")


def finish_runs(namespace: Namespace) -> dict[str, list[str]]:
    """Returns the steps that each run executed."""
    namespace.wait_for_success("hard-ends")
    end_steps(namespace.witness, "lasts")
    assert {run["phase"] for run in namespace.wait_for_all_runs().values()} == {"Succeeded"}
    return {name: namespace.witness.steps(name) for name in RUNS}


def test_killing_the_operator_repeats_no_step(namespace: Namespace, witness: Witness, release: Release) -> None:
    start_runs(namespace)
    release.kill_operator()
    end_steps(witness, "ends")

    assert finish_runs(namespace) == {name: ["before", "during", "after"] for name in RUNS}


def test_a_nats_outage_loses_no_worker_and_repeats_no_step(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    start_runs(namespace)
    # This task ends in time, but its event cannot be stored before its timeout.
    speak = {**task("tell", "announce", event="done", data=1, gated=True), "timeout": f"{SPEAKER_TIMEOUT}s"}
    namespace.apply(pool("handler", handler=HANDLER, allowCommands=False), workflow("speaker", "none", speak))
    wait_for("the speaker", lambda: witness.lines("announcers"))
    speaker_deadline = time.monotonic() + SPEAKER_TIMEOUT
    release.stop_nats()
    witness.open_gate("speaker", "tell")
    end_steps(witness, "ends")
    time.sleep(max(LONGEST_SILENCE, speaker_deadline - time.monotonic()) + 1)
    release.start_nats()

    namespace.wait_for_success("speaker")
    assert finish_runs(namespace) == {name: ["before", "during", "after"] for name in RUNS}
    assert not {event["reason"] for event in namespace.items("events")} & {"Lost", "AttemptLost", "StateLost", "Moved"}
