"""Limpet itself is upgraded, configured and removed, with runs in flight."""

from cluster_support.cluster import Cluster
from cluster_support.manifests import pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import wait_for
from cluster_support.witness import Entry, Witness


def start_gpu_run(namespace: Namespace) -> Entry:
    namespace.apply(pool("gpu", "gpu-a", gpus=1, replicas=2), write_then_read("run", "hard"))
    return namespace.witness.wait_for_start("run", "write")


def test_an_upgrade_interrupts_no_run_and_renews_the_agents_by_draining(
    namespace: Namespace, witness: Witness, release: Release, cluster: Cluster
) -> None:
    busy = start_gpu_run(namespace)
    old_image = release.image
    new_image = f"{release.image}-next"
    cluster.control("tag", old_image, new_image)

    def agents() -> list[str]:
        return sorted(pod["spec"]["initContainers"][0]["image"] for pod in namespace.items("pods"))

    release.upgrade(f"image.tag={new_image.rpartition(':')[2]}")
    namespace.wait_until("worker", busy.worker, phase="Draining")
    assert agents() == [old_image, new_image]
    assert witness.is_alive(busy)

    witness.open_gate("run", "write")
    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
    assert [(it.step, it.pod) for it in witness.starts()] == [("write", busy.pod), ("read", busy.pod)]
    wait_for("both agents to be new", lambda: agents() == [new_image] * 2)


def test_with_soft_affinity_off_soft_runs_replay_cold_and_hard_runs_stay(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    release.upgrade("softAffinity=false")
    steps = [step("write", "touch file", replay=True), step("read", "cat file", after="write")]
    namespace.apply(pool("cpu", replicas=2), workflow("soft", "soft", *steps), workflow("hard", "hard", *steps))
    namespace.wait_for_success("hard")
    witness.wait_for_end("soft", "read")
    namespace.wait_for_success("soft")

    assert {entry.replay_mode for entry in witness.starts("soft")} == {"cold_replay"}
    assert [entry.replay_mode for entry in witness.starts("hard")] == ["cold_replay", "sticky_hit_expected"]

    # With affinity on, the last run would wait for the busy worker that is warm for its key.
    for name, is_gated in {"warming": False, "busy": True, "next": False}.items():
        namespace.apply(workflow(name, "soft", step("work", gated=is_gated), stickyKey="model", stickyWait="10m"))
        if is_gated:
            witness.wait_for_start(name, "work")
        else:
            witness.wait_for_end(name, "work")
    assert witness.starts("next")[0].worker != witness.starts("busy")[0].worker


def test_uninstalling_frees_the_gpus_and_a_reinstall_takes_the_runs_up_again(
    namespace: Namespace, witness: Witness, release: Release
) -> None:
    busy = start_gpu_run(namespace)
    release.uninstall()

    wait_for("the workers to go", lambda: not namespace.items("workers,pods"))
    assert not witness.is_alive(busy)
    assert [item["kind"] for item in namespace.items("workerpools,workflows")] == ["WorkerPool", "Workflow"]
    kept = release.kubectl("get", "pods,pvc", "-o=name").stdout.split()
    assert kept == ["persistentvolumeclaim/data-limpet-nats-0", "persistentvolumeclaim/limpet-store"]

    witness.open_gate("run", "write")
    release.install()
    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
    assert witness.steps("run") == ["write", "write", "read"]


def test_deleting_a_namespace_with_a_run_in_flight_does_not_hang(namespace: Namespace, witness: Witness) -> None:
    busy = start_gpu_run(namespace)
    namespace.kubectl("delete", "namespace", namespace.name, "--timeout=90s")

    assert not witness.is_alive(busy)


def test_deleting_a_busy_pool_needs_no_nats(namespace: Namespace, witness: Witness, release: Release) -> None:
    busy = start_gpu_run(namespace)
    release.stop_nats()
    namespace.kubectl("delete", "workerpool/gpu", "workflow/run", "--timeout=30s")

    wait_for("the workers to go", lambda: not namespace.items("workers,pods"))
    assert not witness.is_alive(busy)
    release.start_nats()
    namespace.apply(pool("gpu", "gpu-a", gpus=2), workflow("next", "hard", step("work")))
    namespace.wait_for_success("next")
