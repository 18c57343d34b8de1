"""A worker's pod is lost, while its node stays healthy."""

import time

import pytest

from cluster_support.cluster import Cluster
from cluster_support.manifests import CLAIM, gpu_pool, pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.waiting import seconds, wait_for
from cluster_support.witness import Witness


def test_a_pinned_worker_returns_to_its_node_and_its_host_directory(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """The pool may use either GPU node, and the pinned one is cordoned, so only the pin can bring the pod back."""
    folder = "/var/lib/workspaces"
    namespace.apply(gpu_pool("gpu", workspace={"hostPath": {"path": folder}}), write_then_read("run", "hard"))
    write = namespace.pause_after("run", "write")
    files = cluster.disk(write.node, folder) / namespace.name
    assert len(list(files.rglob("file"))) == 1

    cluster.cordon(write.node)
    namespace.kubectl("delete", "pod", write.pod)
    namespace.resume("run")

    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
    assert [(it.step, it.node) for it in witness.starts()] == [("write", write.node), ("read", write.node)]
    assert witness.starts("run", "read")[0].replay_mode == "sticky_hit_expected"


@pytest.mark.parametrize(
    "workspace", [{"hostPath": {"path": "/var/lib/workspaces"}}, {"volumeClaimTemplate": CLAIM}], ids=["host", "claim"]
)
def test_a_lasting_workspace_outlives_the_pod_but_not_the_run(
    namespace: Namespace, witness: Witness, workspace: dict[str, object]
) -> None:
    """One of two runs is cancelled while its worker is away."""
    namespace.apply(pool("gpu", "gpu-a", gpus=1, maxRuns=2, workspace=workspace))
    for name in ("run", "cancelled"):
        namespace.apply(write_then_read(name, "hard"))
        pod = namespace.pause_after(name, "write").pod

    def files() -> list[str]:
        return namespace.kubectl("exec", pod, "--", "find", "/limpet/workspaces", "-name", "file").stdout.split()

    assert len(files()) == 2
    namespace.set_quota("no-pods", "pods=0")
    namespace.kubectl("delete", "pod", pod)
    namespace.patch("workflow", "cancelled", cancel=True)
    namespace.resume("run")
    namespace.wait_until("workflow", "cancelled", phase="Cancelled")
    namespace.wait_until("workflow", "run", phase="Waiting", reason="WaitingForPinnedWorker")
    namespace.kubectl("delete", "quota", "no-pods")

    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
    assert witness.steps("run") == ["write", "read"]
    wait_for("both workspaces to be removed", lambda: not files())
    namespace.kubectl("delete", "workerpool/gpu")
    wait_for("the worker's claim to go", lambda: not namespace.items("pods,persistentvolumeclaims"))


def test_a_lost_empty_dir_is_reported_and_on_state_loss_decides(namespace: Namespace, witness: Witness) -> None:
    runs = {
        "default": write_then_read("default", "hard"),
        "fail": write_then_read("fail", "hard", replay=True, onStateLoss="fail"),
        "replay": write_then_read("replay", "hard", replay=True),
        "restart": write_then_read("restart", "hard", onStateLoss="restart"),
        "continue": write_then_read("continue", "hard", onStateLoss="continue"),
    }
    namespace.apply(pool("cpu", slots=5), *runs.values())
    (pod,) = {namespace.pause_after(name, "write").pod for name in runs}

    namespace.kubectl("delete", "pod", pod)
    for name in runs:
        namespace.resume(name)
    ends = namespace.wait_for_all_runs()

    assert {
        name: (end.get("reason"), end["steps"][1].get("output"), witness.steps(name)) for name, end in ends.items()
    } == {
        "default": ("StateLost", None, ["write"]),
        "fail": ("StateLost", None, ["write"]),
        "replay": (None, "kept", ["write", "write", "read"]),
        "restart": (None, "kept", ["write", "write", "read"]),
        "continue": (None, "missing", ["write", "read"]),
    }
    assert witness.starts("continue", "read")[0].replay_mode == "forced_cold_replay"
    assert ends["continue"]["steps"][1]["lost"] == ["workspace"]
    for name in runs:
        assert "workspace" in namespace.wait_for_event(name, "StateLost")["message"]


@pytest.mark.usefixtures("high_priority")
@pytest.mark.parametrize("grace", [[], ["--grace-period=0", "--force"]], ids=["graceful", "forced"])
def test_a_pod_deleted_during_a_step_is_noticed_at_once_and_spends_no_retry(
    namespace: Namespace, witness: Witness, grace: list[str]
) -> None:
    """Neither run has a retry. The soft one moves to a spare worker, and the hard one waits for its own."""
    modes = ("soft", "hard")
    namespace.apply(pool("own", "gpu-a", slots=2), *(workflow(it, it, step("work", gated=True)) for it in modes))
    (pod,) = {witness.wait_for_start(name, "work").pod for name in modes}
    namespace.start_pools(pool("spare", "gpu-b", slots=2))

    namespace.kubectl("delete", "pod", pod, "--wait=false", *grace)
    deleted_at = time.time()

    for name in modes:
        assert seconds(namespace.wait_for_event(name, "AttemptLost")["eventTime"]) - deleted_at < 2
        witness.wait_for_start(name, "work", times=2)
        witness.open_gate(name, "work")
        namespace.wait_for_success(name)
    assert [entry.worker for entry in witness.starts("soft")] == ["own-0", "spare-0"]
    assert [entry.worker for entry in witness.starts("hard")] == ["own-0", "own-0"]
    assert len(witness.ends("hard")) == 1
