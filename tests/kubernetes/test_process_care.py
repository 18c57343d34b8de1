"""The agent as PID 1 of its container."""

import pytest

from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.waiting import seconds, wait_for

# An orphan in a session of its own, which holds the device and ignores SIGTERM.
HOG = """(setsid flock /tmp/device sh -c 'trap "" TERM; echo held >>"/witness/$LIMPET_RUN"; sleep 600' &)"""


@pytest.fixture(scope="module", autouse=True)
def worker(shared: Namespace) -> None:
    shared.start_pools(pool("gpu", "gpu-a", gpus=1, handler=HANDLER))


def test_a_deleted_runs_whole_tree_is_dead_before_the_next_run_starts(shared: Namespace) -> None:
    shared.apply(workflow("hog", "hard", step("hold", HOG, gated=True)))
    wait_for("the device to be held", lambda: shared.witness.lines("hog"))
    shared.apply(workflow("next", "hard", step("take", "flock --nonblock /tmp/device true")))
    shared.wait_until("workflow", "next", reason="WaitingForCapacity")
    shared.kubectl("delete", "workflow/hog", "--timeout=30s")

    shared.wait_for_success("next")
    pod = shared.witness.starts("next")[0].pod
    assert pod == shared.witness.starts("hog")[0].pod
    processes = shared.kubectl("exec", pod, "--", "ps", "-o", "stat,comm").stdout.splitlines()[1:]
    assert [it for it in processes if it.startswith("Z") or "sleep" in it] == []


@pytest.mark.usefixtures("high_priority")
def test_a_crashed_handler_is_noticed_at_once_and_its_pod_stays(shared: Namespace) -> None:
    shared.apply(workflow("crash", "soft", task("work", "crash_once")))
    shared.wait_for_success("crash")

    crashed_at, _ = map(float, shared.witness.lines("crash"))
    loss = shared.wait_for_event("crash", "AttemptLost")
    assert "SIGKILL" in loss["message"]
    assert seconds(loss["eventTime"]) - crashed_at < 2
    assert shared.pod_of("gpu-0")["status"]["containerStatuses"][0]["restartCount"] == 0
