"""A pool is scaled down, or gets a new image."""

from cluster_support.cluster import Cluster, Object, is_terminating
from cluster_support.manifests import IMAGE_WITHOUT_PYTHON, WORKER_IMAGE, pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

NEW_IMAGE = "limpet.test/worker:2"


def two_gpu_workers(image: str) -> Object:
    """Two workers take both GPUs of their node, so a rollout has none to spare."""
    handler = {"command": ["python3", "-c", "import limpet; limpet.serve()"]}
    return pool("gpu", "gpu-a", gpus=1, replicas=2, container={"image": image}, handler=handler)


def phases(namespace: Namespace) -> dict[str, str | None]:
    return {name: status.get("phase") for name, status in namespace.statuses("workers").items()}


def images(namespace: Namespace) -> dict[str, str]:
    pods = namespace.items("pods")
    return {pod["metadata"]["labels"]["limpet.dev/worker"]: pod["spec"]["containers"][0]["image"] for pod in pods}


def test_scaling_down_takes_the_idle_worker_first_and_lets_runs_end(namespace: Namespace, witness: Witness) -> None:
    """Of three workers, one is in a step, one is pinned between steps, and one is idle."""
    namespace.start_pools(pool("cpu", replicas=3))
    # This keeps the idle worker from being the last by name, which a pool might drop without looking.
    namespace.apply(workflow("brief", "none", step("work", gated=True)))
    witness.wait_for_start("brief", "work")
    namespace.apply(workflow("working", "none", step("work", gated=True)), write_then_read("pinned", "hard"))
    working = witness.wait_for_start("working", "work").worker
    pinned = namespace.pause_after("pinned", "write").worker
    witness.open_gate("brief", "work")
    namespace.wait_for_success("brief")

    namespace.kubectl("scale", "workerpool/cpu", "--replicas=2")
    wait_for("the idle worker to go", lambda: phases(namespace) == {working: "Ready", pinned: "Ready"})
    namespace.kubectl("scale", "workerpool/cpu", "--replicas=0")
    wait_for("the others to drain", lambda: phases(namespace) == {working: "Draining", pinned: "Draining"})
    witness.open_gate("working", "work")
    wait_for("the worker whose step ended to go", lambda: phases(namespace) == {pinned: "Draining"})
    namespace.resume("pinned")
    wait_for("the last worker to go", lambda: not namespace.items("workers,pods"))

    assert namespace.wait_for_success("pinned")["steps"][1]["output"] == "kept"
    namespace.wait_for_success("working")
    assert len(witness.starts()) == 4


def test_a_new_image_replaces_workers_one_at_a_time(namespace: Namespace, cluster: Cluster) -> None:
    cluster.control("tag", WORKER_IMAGE, NEW_IMAGE)
    namespace.start_pools(two_gpu_workers(WORKER_IMAGE))
    namespace.apply(two_gpu_workers(NEW_IMAGE))

    def is_rolled_out() -> bool:
        workers = phases(namespace)
        assert "Ready" in workers.values()
        return list(workers.values()) == ["Ready"] * 2 and list(images(namespace).values()) == [NEW_IMAGE] * 2

    wait_for("the rollout to end", is_rolled_out)
    namespace.wait_until("workerpool", "gpu", readyReplicas=2, updatedReplicas=2)


def test_an_image_whose_setup_fails_stops_the_rollout_with_one_good_worker(namespace: Namespace) -> None:
    namespace.start_pools(two_gpu_workers(WORKER_IMAGE))
    namespace.apply(two_gpu_workers(IMAGE_WITHOUT_PYTHON))

    wait_for(
        "the pool to show the error", lambda: "python3" in namespace.status("workerpool", "gpu").get("message", "")
    )
    namespace.apply(workflow("run", "hard", step("work")))
    good = namespace.wait_for_success("run")["worker"]

    rows = {row["NAME"]: row["STATUS"] for row in namespace.table("workers")}
    assert (rows.pop(good), *rows.values()) == ("Ready", "Unhealthy:SetupFailed")
    assert images(namespace)[good] == WORKER_IMAGE


def test_a_pool_takes_back_the_workers_that_a_restore_left_without_owners(namespace: Namespace) -> None:
    namespace.start_pools(pool("cpu", replicas=2))
    before = {it["metadata"]["name"]: it["metadata"]["uid"] for it in namespace.items("workers,pods")}
    no_owners = '--patch={"metadata": {"ownerReferences": null}}'
    namespace.kubectl("delete", "workerpool/cpu", "--cascade=orphan")
    namespace.kubectl("patch", "pod", namespace.status("worker", "cpu-0")["pod"], "--type=merge", no_owners)

    namespace.start_pools(pool("cpu", replicas=2))
    assert {it["metadata"]["name"]: it["metadata"]["uid"] for it in namespace.items("workers,pods")} == before
    namespace.kubectl("delete", "workerpool/cpu")
    wait_for("all that the pool owns to go", lambda: not namespace.items("workers,pods"))


def test_a_restored_pod_has_gone_before_its_successor_starts(namespace: Namespace) -> None:
    """Both pods would share a hostPath directory. The finalizer keeps the old pod for as long as the test needs."""
    namespace.start_pools(pool("cpu"))
    old = namespace.status("worker", "cpu-0")["pod"]

    def set_finalizers(finalizers: str) -> None:
        namespace.kubectl(
            "patch", "pod", old, "--type=merge", f'--patch={{"metadata": {{"finalizers": {finalizers}}}}}'
        )

    set_finalizers('["limpet.test/hold"]')
    try:
        namespace.kubectl("delete", "worker/cpu-0", "--cascade=orphan")
        wait_for("the old pod to be deleted", lambda: is_terminating(namespace.get("pod", old)))
        namespace.wait_until("worker", "cpu-0", phase="Pending")
        assert [pod["metadata"]["name"] for pod in namespace.items("pods")] == [old]
    finally:
        set_finalizers("null")
    assert namespace.wait_until("worker", "cpu-0", phase="Ready")["pod"] != old
