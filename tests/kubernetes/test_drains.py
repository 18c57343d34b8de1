"""Nodes that are cordoned, drained or about to be terminated."""

from cluster_support.cluster import Cluster
from cluster_support.manifests import gpu_pool, pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
DO_NOT_DISRUPT = "karpenter.sh/do-not-disrupt"
POOL = "limpet.dev/pool"
DRAIN = ["drain", "--delete-emptydir-data"]


def pods_on(namespace: Namespace, node: str) -> list[str]:
    return [pod["metadata"]["name"] for pod in namespace.items("pods", f"--field-selector=spec.nodeName={node}")]


def test_a_drain_takes_the_idle_worker_and_waits_for_the_pinned_one(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    cluster.cordon("gpu-b")
    namespace.start_pools(gpu_pool("gpu", replicas=2, slots=2))
    cluster.kubectl("uncordon", "gpu-b")
    namespace.apply(write_then_read("pinned", "hard"))
    busy = namespace.pause_after("pinned", "write")

    cluster.cordon("gpu-a")
    wait_for("the idle worker to leave", lambda: pods_on(namespace, "gpu-a") == [busy.pod])
    assert "cordoned" in namespace.wait_until("worker", busy.worker, phase="Draining")["message"]
    namespace.apply(workflow("newcomer", "hard", step("work")))
    assert namespace.wait_for_success("newcomer")["node"] == "gpu-b"

    assert "disruption budget" in cluster.kubectl(*DRAIN, "gpu-a", "--timeout=3s", check=False).stderr
    namespace.resume("pinned")
    cluster.kubectl(*DRAIN, "gpu-a", "--timeout=90s")

    assert namespace.wait_for_success("pinned")["steps"][1]["output"] == "kept"
    assert pods_on(namespace, "gpu-a") == []


def test_a_pool_with_nowhere_to_go_serves_on_but_holds_no_drain_past_its_timeout(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    namespace.start_pools(gpu_pool("gpu", replicas=2))
    pods = {pod["metadata"]["name"] for pod in namespace.items("pods")}
    for node in ("gpu-a", "gpu-b"):
        cluster.cordon(node)

    def workers_that_serve_on() -> int:
        return sum(
            "serves until there is room" in it.get("message", "") for it in namespace.statuses("workers").values()
        )

    wait_for("both workers to know of the cordon", lambda: workers_that_serve_on() == 2)
    # This run lasts longer than the pool takes to look for room on another node.
    namespace.apply(workflow("early", "hard", step("first", "sleep 5"), step("second", after="first")))
    namespace.wait_for_success("early")
    namespace.apply(*(workflow(name, "hard", step("work", gated=True)) for name in ("one", "two")))
    assert {witness.wait_for_start(name, "work").pod for name in ("one", "two")} == pods

    namespace.patch("workerpool", "gpu", drainTimeout="3s")
    cluster.kubectl(*DRAIN, "gpu-a", "gpu-b", f"--pod-selector={POOL}=gpu", "--timeout=90s")
    assert pods_on(namespace, "gpu-a") + pods_on(namespace, "gpu-b") == []


def test_a_termination_taint_drains_a_worker_until_its_drain_timeout(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """Both steps outlast the drain, so the soft run moves and the hard one fails."""
    modes = ("soft", "hard")
    own = pool("own", "gpu-a", slots=2, drainTimeout="3s")
    namespace.apply(own, *(workflow(it, it, step("work", gated=True)) for it in modes))
    starts = [witness.wait_for_start(name, "work") for name in modes]
    namespace.start_pools(pool("spare", "gpu-b"))

    cluster.taint("gpu-a", "karpenter.sh/disrupted")

    assert "karpenter.sh/disrupted" in namespace.wait_for_event("own-0", "Draining")["message"]
    namespace.wait_until("workflow", "hard", phase="Failed", reason="DrainTimeout")
    assert witness.wait_for_start("soft", "work", times=2).worker == "spare-0"
    wait_for("the drained steps to be stopped", lambda: not any(map(witness.is_alive, starts)))
    witness.open_gate("soft", "work")
    namespace.wait_for_success("soft")


def test_only_a_worker_with_runs_is_protected_from_autoscalers_and_evictions(namespace: Namespace) -> None:
    namespace.apply(pool("cpu"), write_then_read("pinned", "hard"))
    pod = namespace.pause_after("pinned", "write").pod

    def annotations() -> tuple[str | None, str | None]:
        found = namespace.get("pod", pod)["metadata"]["annotations"]
        return found.get(SAFE_TO_EVICT), found.get(DO_NOT_DISRUPT)

    def refusal_to_evict() -> str:
        eviction = f'{{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {{"name": "{pod}"}}}}'
        path = f"/api/v1/namespaces/{namespace.name}/pods/{pod}/eviction"
        return namespace.kubectl("create", f"--raw={path}", "--filename=-", stdin=eviction, check=False).stderr

    def budget() -> tuple[int | None, int | None]:
        """Returns the desired and current healthy pods. KubePdbNotEnoughHealthyPods fires while too few are healthy."""
        status = namespace.status("poddisruptionbudget", "limpet-cpu")
        return status.get("desiredHealthy"), status.get("currentHealthy")

    wait_for("the pod to be protected", lambda: annotations() == ("false", "true") and budget() == (1, 1))
    assert "disruption budget" in refusal_to_evict()

    namespace.resume("pinned")
    wait_for("the protection to end", lambda: annotations() == ("true", None) and budget() == (0, 0))
    assert refusal_to_evict() == ""
