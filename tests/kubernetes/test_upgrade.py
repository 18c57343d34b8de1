"""An upgrade from the last release to this one, with work of every kind under way. Run it with `make test-upgrade`.

LIMPET_SAVE_STORE=FOLDER also saves what the release has stored, for the quick test of tests/fixtures.
"""

import json
import os
import threading
from itertools import pairwise
from pathlib import Path

import pytest

from cluster_support.admission import Rejection, install_webhook
from cluster_support.cluster import Cluster, Object
from cluster_support.installer import Installer
from cluster_support.manifests import HANDLER, pool, step, task, template, trigger, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.saved_store import save_store
from cluster_support.user import User
from cluster_support.waiting import wait_for

# More than one NATS message holds.
LARGE = 1_500_000
FINISHED = ["narrated", "large", "failed", "cancelled", "retried", "tour", "lost", "restarted"]


@pytest.fixture(scope="module")
def release(cluster: Cluster) -> Release:
    """Provides the last release, in place of the current one."""
    released = Release(cluster, Path(os.environ["LIMPET_RELEASED_DIST"]))
    released.prepare()
    released.install()
    return released


def on_main(name: str, sticky: str, *steps: Object, **spec: object) -> Object:
    return workflow(name, sticky, *steps, pool="main", **spec)


def leave_finished_runs(shared: Namespace) -> None:
    talk = {**task("talk", "narrate", words=["one", "two"]), "rateLimit": {"key": "talk", "limit": 1, "per": "1h"}}
    shared.apply(
        on_main("narrated", "soft", talk, idempotencyKey="once"),
        on_main("large", "none", task("make", "inflate", item=0, size=LARGE, failing_every=2)),
        on_main("failed", "none", step("work"), step("break", "exit 3", "work", retry={"limit": 1, "backoff": "10ms"})),
        on_main("cancelled", "none", {"name": "nap", "sleep": "1h"}, cancel=True),
    )
    shared.wait_for_all_runs()
    shared.apply(on_main("retried", "none", step("work"), step("break", after="work"), resumeFrom="failed"))
    shared.wait_for_success("retried")


def leave_a_run_that_used_every_kind_of_step(shared: Namespace) -> None:
    """The run also idles past its stickyTTL, and so loses its file."""
    steps = [
        step("write", "touch file", replay=True),
        {"name": "nap", "sleep": "2s"},
        step("each", forEach=[1, 2]),
        step("again", repeat={"until": "${round > 0}", "limit": 3}),
        {"name": "child", "workflow": {"template": "nap"}},
        {"name": "hear", "waitFor": {"event": "hello"}},
        {"name": "ask", "approval": {"message": "Go on?"}},
    ]
    for earlier, later in pairwise(steps):
        later["dependsOn"] = [earlier["name"]]
    spec = {"stickyTTL": "1s", "concurrency": {"key": "tour", "limit": 1}, "finally": [step("clean")]}
    shared.apply(on_main("tour", "soft", *steps, **spec))
    shared.wait_until("workflow", "tour", reason="WaitingForEvent")
    shared.emit("hello", {})
    shared.wait_until("workflow", "tour", reason="WaitingForApproval")
    shared.patch("workflow", "tour", approvals={"ask": {"approved": True}})
    shared.wait_for_success("tour")


def leave_runs_that_lost_their_pod(shared: Namespace) -> None:
    lost = workflow("lost", "none", step("work", gated=True), pool="trainer")
    shared.apply(write_then_read("restarted", "hard", pool="trainer", onStateLoss="restart"))
    pod = shared.pause_after("restarted", "write").pod
    shared.apply(lost)
    shared.witness.wait_for_start("lost", "work")
    shared.kubectl("delete", "pod", pod, "--now")
    shared.witness.open_gate("lost", "work")
    shared.resume("restarted")
    shared.wait_for_all_runs()


def leave_triggers(shared: Namespace) -> None:
    record = step("record", 'echo "$VALUE" >>/witness/uploads', env={"VALUE": "${params.value}"})
    shared.apply(
        template("record", record, pool="main"),
        trigger("upload", "record", params={"value": "${event.folder}"}, event={"name": "upload"}),
        trigger("clock", "nap", cron={"schedule": "*/20 * * * * *"}),
    )
    shared.wait_until("trigger", "upload", observedGeneration=1)
    shared.emit("upload", {"folder": "before"})
    wait_for("the Trigger's run", lambda: shared.witness.ends(step="record"))


def leave_an_owed_run(shared: Namespace, is_allowed: threading.Event) -> None:
    """A Trigger fires, and an admission webhook rejects its run."""

    def refuse(request: Object) -> None:
        if request["name"].startswith("owing-") and not is_allowed.is_set():
            raise Rejection("not yet")

    install_webhook(shared, ["workflows"], refuse)
    shared.apply(trigger("owing", "nap", event={"name": "go"}))
    shared.wait_until("trigger", "owing", observedGeneration=1)
    shared.emit("go", {})
    shared.wait_for_event("owing", "CreateFailed")


def leave_unfinished_runs(shared: Namespace) -> None:
    then = step("then", after="wait")
    shared.apply(
        on_main("event", "soft", {"name": "wait", "waitFor": {"event": "labels.ready"}}, then),
        on_main("approval", "none", {"name": "wait", "approval": {"message": "Publish?"}}, then),
        template("inner", step("held", gated=True), pool="main"),
        on_main("parent", "none", {"name": "child", "workflow": {"template": "inner"}}),
        *(write_then_read(name, "hard", pool="main") for name in ("paused", "running")),
        workflow("training", "soft", task("train", "train", epochs=4, stall_after=2), pool="trainer"),
    )
    shared.pause_after("paused", "write")
    shared.witness.wait_for_start("running", "write")
    shared.witness.wait_for_start("parent", "held")
    for run in ("event", "approval"):
        shared.wait_until("workflow", run, phase="Waiting")
    wait_for("two checkpoints", lambda: shared.step_status("training", "train").get("progress") == "2/4")


def leave_an_event_cursor(shared: Namespace) -> None:
    """The operator stores its cursor in the event stream once an event arrives a minute after another."""
    wait_for("the clock to fire for over a minute", lambda: len(shared.runs_of("clock")) >= 5, limit=120)
    shared.emit("late", {})
    wait_for("the event to be stored", lambda: not shared.items("emissions"))


def test_everything_goes_on_after_an_upgrade(shared: Namespace, release: Release, bundle: Path) -> None:
    witness = shared.witness
    shared.start_pools(pool("main", slots=6, maxRuns=6, handler=HANDLER), pool("trainer", handler=HANDLER))
    shared.apply(template("nap", {"name": "nap", "sleep": "1ms"}))
    leave_finished_runs(shared)
    leave_triggers(shared)
    leave_a_run_that_used_every_kind_of_step(shared)
    leave_runs_that_lost_their_pod(shared)
    may_make_owed_run = threading.Event()
    leave_an_owed_run(shared, may_make_owed_run)
    leave_unfinished_runs(shared)
    leave_an_event_cursor(shared)
    if folder := os.environ.get("LIMPET_SAVE_STORE"):
        save_store(Installer(release), Path(folder))
    finished = {name: shared.status("workflow", name) for name in FINISHED}
    old_pod = witness.starts("running")[0].pod

    upgraded = Release(release.cluster, bundle)
    upgraded.prepare()
    # The new chart's values then get no defaults.
    upgraded.install(options=("--reuse-values",))
    Installer(upgraded).helm("test", "limpet")

    old_plugin = User(shared, release.bundle)
    assert {name: shared.status("workflow", name) for name in FINISHED} == finished
    assert "about to say two" in old_plugin.limpet("logs", "narrated").stdout
    assert len(json.loads(old_plugin.limpet("output", "large", "make", "--output=json").stdout)) == LARGE
    assert "exit" in old_plugin.limpet("get", "failed").stdout

    # The old agent finishes what it had begun, and takes the next steps of its pinned runs.
    shared.resume("paused")
    witness.open_gate("running", "write")
    witness.open_gate("parent", "held")
    for run in ("paused", "running"):
        assert shared.wait_for_success(run)["steps"][1]["output"] == "kept"
        assert [(it.step, it.pod) for it in witness.starts(run)] == [("write", old_pod), ("read", old_pod)]
    shared.wait_for_success("parent")

    # A new agent resumes from an old one's checkpoint.
    shared.kubectl("delete", "pod", shared.status("worker", "trainer-0")["pod"], "--now")
    shared.wait_for_success("training")
    assert witness.lines("epochs") == ["0", "1", "2", "3"]

    old_plugin.limpet("emit", "labels.ready", "{}")
    old_plugin.limpet("approve", "approval", "wait")
    old_plugin.limpet("emit", "upload", '{"folder": "after"}')
    for run in ("event", "approval"):
        shared.wait_for_success(run)
    wait_for("the Trigger's second run", lambda: witness.lines("uploads") == ["before", "after"])
    ticks = shared.status("trigger", "clock")["lastFiredAt"]
    wait_for("the clock to fire again", lambda: shared.poll_status("trigger", "clock")["lastFiredAt"] > ticks)
    may_make_owed_run.set()
    wait_for("the run that was owed", lambda: shared.runs_of("owing"), limit=180)

    # The idempotency key and the rate limit still hold.
    limited = step("talk", rateLimit={"key": "talk", "limit": 1, "per": "1h"})
    shared.apply(on_main("repeat", "none", step("work"), idempotencyKey="once"), on_main("limited", "none", limited))
    shared.wait_until("workflow", "repeat", reason="Duplicate")
    shared.wait_until("workflow", "limited", reason="RateLimit")

    def agent_images() -> list[str]:
        return [pod["spec"]["initContainers"][0]["image"] for pod in shared.items("pods")]

    wait_for("both workers to have the new agent", lambda: agent_images() == [upgraded.image] * 2)
    make = step("make", "echo new >file", artifacts={"file": "file"})
    use = step("use", 'grep new "$FILE"', after="make", env={"FILE": "${steps.make.artifacts.file}"})
    shared.apply(on_main("files", "none", make, use))
    shared.wait_for_success("files")
    wait_for("doctor to find nothing wrong", lambda: old_plugin.limpet("doctor", check=False).returncode == 0)
    assert witness.steps("parent") == ["held"]
    assert witness.steps("failed") == ["work", "break", "break"]
