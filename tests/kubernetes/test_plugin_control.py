"""The plugin's commands that start and steer runs, for a user with the `edit` role of one namespace."""

import json

import pytest

from cluster_support.manifests import pool, step, template, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.user import User
from cluster_support.waiting import wait_for

GREET = {"name": "greet", "command": ["sh", "-c", 'echo "hello $0" >"$LIMPET_OUTPUT"', "${params.who}"]}


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("cpu", slots=4))


def test_run_applies_a_pool_and_a_workflow_and_never_passes_an_old_run_off_as_new(
    user: User, shared: Namespace
) -> None:
    file = user.save(workflow("hello", "hard", GREET, pool="own", params={"who": "world"}), pool("own"))
    result = user.limpet("run", "-f", file, "-p", "who=you", "-o", "json")
    (run,) = json.loads(result.stdout)["items"]
    assert (run["status"]["worker"], run["status"]["steps"][0]["output"]) == ("own-0", "hello you")
    assert "hello/greet" in result.stderr and "\x1b" not in result.stderr

    assert "already exists" in user.refusal("run", "-f", file)
    user.kubectl("delete", "workerpool/own", "--cascade=foreground")


def test_run_takes_a_template_of_the_cluster_and_its_exit_code_is_honest(user: User, shared: Namespace) -> None:
    shared.apply(template("greeting", GREET, params={"who": "world"}), template("doomed", step("break", "exit 3")))
    (name,) = user.lines("run", "--template", "greeting", "-p", "who=all", "--detach")
    assert shared.wait_for_success(name)["steps"][0]["output"] == "hello all"
    assert "StepFailed" in user.refusal("run", "--template", "doomed")
    assert "absent" in user.refusal("run", "--template", "absent")


def test_pause_holds_the_next_step_back_until_resume(user: User, shared: Namespace) -> None:
    shared.apply(write_then_read("paused", "hard"))
    shared.witness.wait_for_start("paused", "write")
    user.limpet("pause", "paused")
    shared.wait_until("workflow", "paused", observedGeneration=2)
    shared.witness.open_gate("paused", "write")
    shared.wait_until("workflow", "paused", reason="Paused")
    assert shared.witness.steps("paused") == ["write"]

    user.limpet("resume", "paused")
    assert shared.wait_for_success("paused")["steps"][1]["output"] == "kept"


def test_cancel_stops_runs_by_name_or_label(user: User, shared: Namespace) -> None:
    runs = {name: workflow(name, "none", step("work", gated=True)) for name in ("named", "labelled", "spared")}
    runs["labelled"]["metadata"]["labels"] = {"batch": "7"}
    shared.apply(*runs.values())
    starts = [shared.witness.wait_for_start(name, "work") for name in runs]

    assert user.lines("cancel", "named") + user.lines("cancel", "-l", "batch=7") == [
        "workflow/named cancelled",
        "workflow/labelled cancelled",
    ]
    wait_for("their steps to be stopped", lambda: list(map(shared.witness.is_alive, starts)) == [False, False, True])
    shared.witness.open_gate("spared", "work")
    assert [shared.wait_for_all_runs()[name]["phase"] for name in runs] == ["Cancelled", "Cancelled", "Succeeded"]
    assert "has already finished" in user.refusal("cancel", "spared")


def test_approve_lets_a_step_pass_and_reject_fails_it(user: User, shared: Namespace) -> None:
    review = {"name": "review", "approval": {"message": "Publish?"}}
    shared.apply(*(workflow(name, "none", review, step("publish", after="review")) for name in ("yes", "no")))
    assert "Publish?" in shared.wait_until("workflow", "yes", reason="WaitingForApproval")["message"]
    assert "not an approval" in user.refusal("approve", "yes", "publish")

    user.limpet("approve", "yes", "review")
    user.limpet("reject", "no", "review", "-m", "too blurry")
    shared.wait_for_success("yes")
    assert "too blurry" in shared.wait_until("workflow", "no", phase="Failed", reason="Rejected")["message"]
    assert (shared.witness.steps("yes"), shared.witness.steps("no")) == (["publish"], [])


def test_signal_and_emit_give_waiting_steps_their_data(user: User, shared: Namespace) -> None:
    signal = {"name": "signal", "waitFor": {"signal": "go"}}
    event = {"name": "event", "waitFor": {"event": "labels.ready", "match": "${event.batch == 2}"}}
    shared.apply(workflow("listener", "none", signal, event))
    shared.wait_for_step("listener", "event", "Waiting")

    user.limpet("signal", "listener", "go", '{"rate": 0.1, "cap": null}')
    assert "already been sent" in user.refusal("signal", "listener", "go")
    for batch in (1, 2):
        user.limpet("emit", "labels.ready", json.dumps({"batch": batch}))
    shared.wait_for_success("listener")
    assert user.json("output", "listener") == {"signal": {"rate": 0.1, "cap": None}, "event": {"batch": 2}}


def test_retry_goes_on_from_the_failed_step_or_starts_afresh(user: User, shared: Namespace) -> None:
    count = step("count", 'echo 42 >"$LIMPET_OUTPUT"')
    check = step("check", '[ -e /witness/mended ]; [ "$N" = 42 ]', after="count", env={"N": "${steps.count.output}"})
    shared.apply(workflow("broken", "none", count, check, idempotencyKey="once"))
    shared.wait_until("workflow", "broken", phase="Failed")
    (shared.witness.folder / "mended").touch()
    shared.kubectl("label", "workflow/broken", "team=search", "app.kubernetes.io/instance=argo-cd-application")

    (resumed,), (fresh,) = (user.json("retry", "broken", *flags)["items"] for flags in ([], ["--fresh"]))
    assert shared.witness.steps(resumed["metadata"]["name"]) == ["check"]
    assert shared.witness.steps(fresh["metadata"]["name"]) == ["count", "check"]
    assert [key for key in fresh["metadata"]["labels"] if not key.startswith("limpet.dev/")] == ["team"]


def test_drain_lets_a_workers_run_finish_and_then_replaces_it(user: User, shared: Namespace) -> None:
    shared.apply(write_then_read("pinned", "hard", pool="cpu"))
    old = shared.witness.wait_for_start("pinned", "write")
    user.limpet("drain", old.worker)
    shared.wait_until("worker", old.worker, phase="Draining")
    shared.apply(workflow("newcomer", "none", step("work"), pool="cpu"))
    shared.wait_until("workflow", "newcomer", observedGeneration=1)
    shared.witness.open_gate("pinned", "write")

    assert shared.wait_for_success("pinned")["steps"][1]["output"] == "kept"
    assert shared.witness.wait_for_start("newcomer", "work").pod != old.pod
    wait_for("the old pod to go", lambda: not shared.get("pod", old.pod))
    shared.wait_until("workerpool", "cpu", readyReplicas=1, replicas=1)
