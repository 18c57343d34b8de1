"""A pool scales with the runs that it could serve."""

import time

from cluster_support.manifests import pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

IDLE_AFTER = 2
AUTOSCALE = {"min": 0, "max": 2, "idleAfter": f"{IDLE_AFTER}s"}


def wait_for_zero(namespace: Namespace) -> None:
    wait_for("the workers to go", lambda: not namespace.items("workers,pods"))


def test_a_pool_wakes_from_zero_and_returns_but_not_for_a_run_that_it_cannot_serve(namespace: Namespace) -> None:
    """The template does not say which GPU model a worker gets, so that is unknown until a worker has started."""
    on = {model: {"gpu": {"count": 1, "models": [model]}} for model in ("T4", "A100")}
    namespace.apply(pool("gpu", "gpu-b", gpus=1, autoscale=AUTOSCALE))
    namespace.wait_until("workerpool", "gpu", observedGeneration=1, desiredReplicas=0, replicas=0)

    namespace.apply(workflow("first", "soft", step("work"), resources=on["T4"]))
    namespace.wait_for_success("first")
    wait_for_zero(namespace)
    (seen,) = namespace.wait_until("workerpool", "gpu", replicas=0)["lastSeen"]["workers"]
    assert seen["gpu"]["model"] == "T4"

    namespace.apply(
        workflow("other-card", "soft", step("work"), resources=on["A100"]),
        workflow("two-cards", "soft", step("work"), resources={"gpu": {"count": 2}}),
    )
    for name in ("other-card", "two-cards"):
        namespace.wait_until("workflow", name, reason="NoMatchingWorker")
    watch = namespace.kubectl("get", "workers", "--watch", "--request-timeout=5s", check=False)
    assert watch.stdout == ""

    namespace.apply(workflow("second", "soft", step("work"), resources=on["T4"]))
    namespace.wait_for_success("second")
    wait_for_zero(namespace)
    assert [entry.run for entry in namespace.witness.starts()] == ["first", "second"]


def test_a_pool_grows_to_its_limit_and_keeps_a_worker_that_is_pinned_between_steps(
    namespace: Namespace, witness: Witness
) -> None:
    namespace.apply(pool("cpu", autoscale=AUTOSCALE), write_then_read("pinned", "hard"))
    write = namespace.pause_after("pinned", "write")
    names = [f"run-{number}" for number in range(3)]
    namespace.apply(*(workflow(name, "hard", step("work", gated=True)) for name in names))

    for name in names:
        witness.wait_for_start(name, "work")
        assert len(namespace.items("workers")) == 2
        witness.open_gate(name, "work")
    wait_for("the idle worker to go", lambda: list(namespace.statuses("workers")) == [write.worker])
    time.sleep(2 * IDLE_AFTER)
    assert namespace.status("worker", write.worker)["phase"] == "Ready"

    namespace.resume("pinned")
    assert namespace.wait_for_success("pinned")["steps"][1]["output"] == "kept"
    wait_for_zero(namespace)


def test_a_deleted_worker_comes_back_for_the_run_that_is_pinned_to_it(namespace: Namespace, witness: Witness) -> None:
    steps = step("first", gated=True), step("second", after="first")
    namespace.apply(pool("cpu", autoscale=AUTOSCALE), workflow("pinned", "hard", *steps))
    first = namespace.pause_after("pinned", "first")
    namespace.kubectl("delete", "worker", first.worker)
    namespace.resume("pinned")

    namespace.wait_for_success("pinned")
    assert [(it.worker, it.pod == first.pod) for it in witness.starts(step="second")] == [(first.worker, False)]
