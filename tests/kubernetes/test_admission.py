"""Which Workflows are admitted, and how long they are retained."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster_support.manifests import pool, run_of, step, template, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import seconds, wait_for


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("cpu", replicas=2, slots=4))


def test_fifty_runs_with_one_idempotency_key_run_once(shared: Namespace, release: Release) -> None:
    """Five clients create them at once. The key then outlives both the operator and the Workflow that ran."""
    shared.apply(template("once", step("charge"), params={"order": "7"}, idempotencyKey="${params.order}"))
    batches = [[run_of("once", f"order-{client}-{number}") for number in range(10)] for client in range(5)]
    with ThreadPoolExecutor(len(batches)) as clients:
        list(clients.map(lambda batch: shared.apply(*batch), batches))

    runs = {name: run for name, run in shared.wait_for_all_runs().items() if name.startswith("order-")}
    (first,) = (entry.run for entry in shared.witness.starts(step="charge"))
    assert runs.pop(first)["phase"] == "Succeeded"
    assert [(run["reason"], first in run["message"]) for run in runs.values()] == [("Duplicate", True)] * 49

    shared.kubectl("delete", "workflow", first)
    release.restart_operator()
    shared.apply(run_of("once", "late"), run_of("once", "another", params={"order": "8"}))
    assert first in shared.wait_until("workflow", "late", reason="Duplicate")["message"]
    shared.wait_for_success("another")
    assert [entry.run for entry in shared.witness.starts(step="charge")] == [first, "another"]


def test_a_missing_template_and_params_that_fail_the_schema_are_named(shared: Namespace) -> None:
    schema = {"type": "object", "properties": {"size": {"type": "integer"}}}
    shared.apply(
        template("strict", step("work"), paramsSchema=schema),
        run_of("strict", "mistyped", params={"size": "large"}),
        run_of("absent", "orphan"),
        workflow("parent", "none", {"name": "child", "workflow": {"template": "absent"}}),
    )
    mistakes = {
        "mistyped": ("InvalidSpec", "size", "integer"),
        "orphan": ("TemplateNotFound", "spec.template", "absent"),
        "parent": ("TemplateNotFound", "spec.steps[0].workflow", "absent"),
    }
    for name, (reason, field, cause) in mistakes.items():
        message = shared.wait_until("workflow", name, phase="Failed", reason=reason)["message"]
        assert field in message and cause in message
        assert shared.witness.starts(name) == []


def test_an_edit_of_a_template_changes_only_later_runs(shared: Namespace) -> None:
    shared.apply(template("edited", step("first", gated=True), step("old", after="first")), run_of("edited", "live"))
    shared.witness.wait_for_start("live", "first")
    shared.apply(template("edited", step("new")), run_of("edited", "later"))
    shared.witness.open_gate("live", "first")

    for name, steps in {"live": ["first", "old"], "later": ["new"]}.items():
        shared.wait_for_success(name)
        assert shared.witness.steps(name) == steps


def test_a_finished_workflow_restored_with_no_status_does_not_run_again(shared: Namespace) -> None:
    shared.apply(workflow("saved", "none", step("work")))
    wait_for(
        "the label", lambda: "limpet.dev/finished" in shared.get("workflow", "saved")["metadata"].get("labels", {})
    )
    backup = shared.get("workflow", "saved")
    shared.kubectl("delete", "workflow/saved")
    backup["metadata"] = {"name": "saved", "labels": backup["metadata"]["labels"]}
    del backup["status"]
    shared.kubectl("create", "--filename=-", stdin=json.dumps(backup))

    shared.apply(workflow("behind", "none", step("work")))
    shared.wait_for_success("behind")
    assert shared.witness.steps("saved") == ["work"]


def test_a_workflow_and_all_that_it_stored_go_when_its_time_to_live_is_over(shared: Namespace) -> None:
    lives = {"brief": "3s", "instant": "0s", "lasting": "1h"}
    keep = step("keep", 'echo a-remnant | tee "$LIMPET_OUTPUT"')
    steps = [keep, step("hold", after="keep", gated=True)]
    shared.apply(*(workflow(name, "none", *steps, ttlAfterFinished=life) for name, life in lives.items()))
    shared.wait_for_step("brief", "hold", "Running")
    brief = shared.get("workflow", "brief")

    def stored() -> list[str]:
        path = f"/v1/runs/{brief['metadata']['uid']}"
        token = f"Limpet-Read-Token={brief['status']['readToken']}"
        return [
            it for it in ("logs", "output") if "a-remnant" in shared.call_operator("cpu-0", f"{path}/{it}", token)[1]
        ]

    wait_for("its log and output to be stored", lambda: stored() == ["logs", "output"])
    opened_at = time.time()
    for name in lives:
        shared.witness.open_gate(name, "hold")
    wait_for("the brief run to go", lambda: not shared.get("workflow", "brief"))
    assert time.time() > opened_at + 3
    wait_for("what it stored to go", lambda: not stored())
    wait_for("the instant run to go", lambda: not shared.get("workflow", "instant"))

    lasting = shared.wait_for_success("lasting")
    assert seconds(lasting["expiresAt"]) - seconds(lasting["finishedAt"]) == pytest.approx(3600, abs=1)
    assert [shared.witness.steps(name) for name in lives] == [["keep", "hold"]] * 3
