"""A step uses up its worker's memory."""

from cluster_support.cluster import Cluster
from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness

SMALL = {"resources": {"limits": {"memory": "128Mi"}}}
GROW = "python3 -c 'b\"x\" * 2**29'"


def test_a_step_that_is_killed_alone_is_named_as_such_and_the_worker_goes_on(namespace: Namespace) -> None:
    namespace.start_pools(pool("small", container=SMALL))
    namespace.apply(workflow("greedy", "none", step("grow", GROW)))

    assert "OOMKilled" in namespace.wait_until("workflow", "greedy", phase="Failed")["message"]
    namespace.apply(workflow("modest", "none", step("work")))
    assert namespace.wait_for_success("modest")["worker"] == "small-0"


def test_when_the_whole_container_is_killed_only_the_greedy_step_fails(
    namespace: Namespace, witness: Witness, cluster: Cluster
) -> None:
    """On cgroup v1 the kernel kills one process, so the test kills the rest, as the kubelet arranges on v2."""
    namespace.start_pools(pool("small", container=SMALL, slots=2))
    namespace.apply(workflow("bystander", "soft", step("work", gated=True), priority=-1))
    witness.wait_for_start("bystander", "work")
    greedy = step("grow", f"{GROW} || echo killed >>/witness/kills; sleep 600")
    namespace.apply(workflow("greedy", "none", greedy))

    def kill_the_rest(kills: int) -> None:
        def has_restarted() -> bool:
            return bool(namespace.pod_of("small-0")["status"]["containerStatuses"][0]["restartCount"] >= kills)

        def running() -> int:
            (status,) = namespace.pod_of("small-0")["status"]["containerStatuses"]
            return int(status["restartCount"]) + 1 if "running" in status["state"] else 0

        wait_for("the kernel to kill", lambda: has_restarted() or len(witness.lines("kills")) == running() == kills)
        if not has_restarted():
            cluster.kill_container(namespace.pod_of("small-0"), "main")

    kill_the_rest(1)
    kill_the_rest(2)
    witness.open_gate("bystander", "work")

    message = namespace.wait_until("workflow", "greedy", phase="Failed")["message"]
    assert "ran out of memory (OOMKilled) while this step ran alone" in message
    namespace.wait_for_success("bystander")
    assert "ran out of memory" in namespace.wait_for_event("bystander", "AttemptLost")["message"]
    assert [it.run for it in witness.starts()] == ["bystander", "greedy", "greedy", "bystander"]
