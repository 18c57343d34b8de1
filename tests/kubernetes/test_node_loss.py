"""A node loses its power or its network. Each fault takes long to detect, so several runs share it."""

import time

import pytest

from cluster_support.cluster import Cluster, is_terminating
from cluster_support.manifests import WORKER_IMAGE, pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import seconds, wait_for
from cluster_support.witness import Witness

ORDINARY_POD = {
    "apiVersion": "v1",
    "kind": "Pod",
    "metadata": {"name": "ordinary"},
    "spec": {
        "nodeName": "gpu-a",
        "terminationGracePeriodSeconds": 1,
        "containers": [{"name": "main", "image": WORKER_IMAGE, "command": ["sleep", "inf"]}],
    },
}


@pytest.mark.usefixtures("high_priority")
def test_hard_runs_wait_out_a_power_cut_and_a_soft_run_moves_once(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """The power goes between the steps of one hard run and during a step of another, until pods are evicted."""
    steps = [
        step("write", "echo kept >file", replay=True),
        step("work", after="write", gated=True),
        step("read", "grep kept file", after="work"),
    ]
    namespace.apply(pool("own", "gpu-a", gpus=1, slots=3), ORDINARY_POD, write_then_read("between", "hard"))
    namespace.apply(workflow("during", "hard", *steps), workflow("soft", "soft", *steps))
    namespace.pause_after("between", "write")
    for name in ("during", "soft"):
        witness.wait_for_start(name, "work")
    namespace.start_pools(pool("spare", "gpu-b", gpus=1, slots=3))

    cluster.power_off("gpu-a")
    cut_at = time.time()
    namespace.resume("between")
    for name in ("during", "soft"):
        witness.open_gate(name, "work")

    assert seconds(namespace.wait_for_event("own-0", "Lost")["eventTime"]) - cut_at < 15
    namespace.wait_for_success("soft")
    assert witness.steps("soft") == ["write", "work", "write", "work", "read"]
    assert [entry.node for entry in witness.starts("soft")] == ["gpu-a"] * 2 + ["gpu-b"] * 3
    assert len(namespace.events("soft", "Moved")) == 1
    for name in ("between", "during"):
        run = namespace.wait_until("workflow", name, phase="Waiting", reason="WaitingForPinnedNode")
        assert run["message"].startswith("pinned node gpu-a is NotReady; times out at ")
    assert namespace.table("workers", "own-0")[0]["STATUS"] == "Lost"

    # This cluster evicts after 5 s, where others take 300 s.
    wait_for("Kubernetes to evict", lambda: is_terminating(namespace.get("pod", "ordinary")))
    assert not is_terminating(namespace.pod_of("own-0"))
    cluster.control("power-on", "gpu-a")

    assert namespace.wait_for_success("between")["steps"][1]["output"] == "kept"
    namespace.wait_for_success("during")
    assert witness.steps("between") == ["write", "read"]
    assert witness.steps("during") == ["write", "work", "work", "read"]
    assert {entry.node for entry in witness.starts() if entry.run != "soft"} == {"gpu-a"}


def test_a_dead_nodes_idle_worker_is_replaced_elsewhere_and_its_pinned_one_is_not(
    namespace: Namespace, cluster: Cluster, release: Release
) -> None:
    release.upgrade("replaceLostWorkersAfter=1s")
    preferring = pool("gpu", gpus=1, replicas=2)
    pod = preferring["spec"]["template"]["spec"]
    del pod["nodeSelector"]
    first = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["gpu-a"]}]}
    wishes = {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": first}]}
    pod["affinity"] = {"nodeAffinity": wishes}
    namespace.start_pools(preferring)
    namespace.apply(write_then_read("run", "hard"))
    pinned = namespace.pause_after("run", "write").worker
    (idle,) = {"gpu-0", "gpu-1"} - {pinned}
    assert {worker["node"] for worker in namespace.statuses("workers").values()} == {"gpu-a"}

    cluster.power_off("gpu-a")
    namespace.wait_until("worker", idle, phase="Ready", node="gpu-b")
    namespace.wait_until("worker", pinned, phase="Lost", node="gpu-a")
    cluster.control("power-on", "gpu-a")
    namespace.resume("run")
    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"


@pytest.mark.usefixtures("high_priority")
def test_a_hard_run_fails_on_time_when_its_node_stays_off(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    timeout = 35
    namespace.start_pools(pool("own", "gpu-a", gpus=1), pool("spare", "gpu-b", gpus=1))
    namespace.apply(workflow("run", "hard", step("work", gated=True), timeout=f"{timeout}s"))
    node = witness.wait_for_start("run", "work").node
    cluster.power_off(node)

    run = namespace.wait_until("workflow", "run", phase="Failed", reason="DeadlineExceeded")
    assert f"node {node}" in run["message"]
    deadline = seconds(namespace.get("workflow", "run")["metadata"]["creationTimestamp"]) + timeout
    assert 0 <= seconds(run["finishedAt"]) - deadline < 1
    assert len(witness.starts()) == 1


def test_a_node_that_was_cut_off_has_its_late_result_dropped_and_its_orphans_stopped(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """Three steps keep running on the disconnected node. A fourth is in a deleted pod, which stays Terminating."""
    work = step("work", 'echo "$LIMPET_NODE" >"$LIMPET_OUTPUT"', gated=True)
    namespace.start_pools(pool("own", "gpu-a", slots=3, labels={"role": "a"}), pool("stuck", "gpu-a"))
    namespace.apply(workflow("late", "soft", work, affinity={"role": "a"}))
    namespace.apply(workflow("orphan", "soft", work, affinity={"role": "a"}))
    late, orphan = (witness.wait_for_start(name, "work") for name in ("late", "orphan"))
    namespace.start_pools(pool("spare", "gpu-b", slots=3, labels={"role": "a"}))
    hard_runs = {"hard": "own", "terminating": "stuck"}
    namespace.apply(*(workflow(name, "hard", work, pool=it, timeout="35s") for name, it in hard_runs.items()))
    hard, terminating = (witness.wait_for_start(name, "work") for name in hard_runs)

    cluster.disconnect("gpu-a")
    namespace.kubectl("delete", "pod", terminating.pod, "--wait=false")
    witness.open_gate("late", "work", node="gpu-a")
    assert witness.wait_for_end("late", "work").pod == late.pod

    for name in ("late", "orphan"):
        assert witness.wait_for_start(name, "work", times=2).node == "gpu-b"
    for name in hard_runs:
        assert "node gpu-a" in namespace.wait_until("workflow", name, reason="DeadlineExceeded")["message"]
    assert is_terminating(namespace.get("pod", terminating.pod))
    orphans = (orphan, hard, terminating)
    assert all(map(witness.is_alive, orphans))

    cluster.control("reconnect", "gpu-a")
    wait_for("the orphaned steps to be stopped", lambda: not any(map(witness.is_alive, orphans)))
    namespace.wait_until("worker", "own-0", phase="Ready", slots="0/3")

    for name in ("late", "orphan"):
        assert namespace.status("workflow", name)["phase"] == "Running"
        witness.open_gate(name, "work")
        assert namespace.wait_for_success(name)["steps"][0]["output"] == "gpu-b"
    assert len(witness.starts()) == 6


def test_pods_that_come_back_failed_from_a_reboot_are_replaced_on_their_node(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """The kubelet rejects a GPU pod until the GPUs are registered. A hostPath survives that; an emptyDir does not."""
    workspaces = {"host": {"hostPath": {"path": "/var/lib/workspaces"}}, "empty": {"emptyDir": {}}}
    for name, workspace in workspaces.items():
        namespace.apply(pool(name, "gpu-a", gpus=1, workspace=workspace), write_then_read(name, "hard", pool=name))
    for name in workspaces:
        namespace.pause_after(name, "write")
    old_pods = {pod["metadata"]["uid"] for pod in namespace.items("pods")}

    cluster.add_cleanup(lambda: cluster.control("add-gpus", "gpu-a"))
    cluster.power_off("gpu-a")
    cluster.control("power-on-without-gpus", "gpu-a")
    wait_for("new pods", lambda: len({pod["metadata"]["uid"] for pod in namespace.items("pods")} - old_pods) == 2)
    for name in workspaces:
        namespace.resume(name)
        namespace.wait_until("workflow", name, phase="Waiting", reason="WaitingForPinnedWorker")
    cluster.control("add-gpus", "gpu-a")

    assert namespace.wait_for_success("host")["steps"][1]["output"] == "kept"
    namespace.wait_until("workflow", "empty", phase="Failed", reason="StateLost")
    assert (witness.steps("host"), witness.steps("empty")) == (["write", "read"], ["write"])
