"""The examples' own handlers and manifests, on real models.

No image holds PyTorch here. A worker mounts this machine's Python environment and models instead.
"""

import re
import subprocess
from pathlib import Path
from typing import Any

from cluster_support.cluster import Object
from cluster_support.manifests import WORKER_IMAGE, run_of
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
ENVIRONMENT = ROOT / ".tools/models"
HUB = ROOT / ".tools/hub"
# PyTorch is slow to start and to train on a busy machine.
LIMIT = 300

ANSWERS = {
    "Which animal sticks to stone?": "A limpet clings to its rock.",
    "Where can I get lunch?": "The harbour cafe serves soup.",
    "When does the boat depart?": "The ferry leaves at nine.",
    "Will the weather be bad?": "A storm is due tonight.",
    "Can I see a physician?": "A doctor visits on Fridays.",
}

# This script waits inside the pod, so that no slow kubectl comes between the epoch and the kill.
KILL_AFTER_TWO_EPOCHS = """
until [ -n "$(find /limpet/workspaces -name 'epoch-[3-9].pt' 2>/dev/null)" ]; do sleep 0.1; done
kill -9 "$1"
"""


def read_manifest(namespace: Namespace, file: str) -> Object:
    return namespace.parse(EXAMPLES / file)


def folders_for_python() -> set[str]:
    """Returns the directories of the Python environment, its base interpreter and the system's libraries."""
    assert ENVIRONMENT.is_dir() and HUB.is_dir(), "run: tools/install.sh models"
    program = (
        "import platform, sys; print(sys.prefix, sys.base_prefix, f'/lib/{platform.machine()}-linux-gnu', sep='\\n')"
    )
    return set(subprocess.check_output([ENVIRONMENT.resolve() / "bin/python3", "-c", program], text=True).splitlines())


def start_pool(namespace: Namespace, example: str, **spec: Any) -> None:
    """Starts the example's pool, with mounts in place of its image."""
    pool = read_manifest(namespace, f"{example}/pool.yaml")
    pool["spec"].update(spec)
    pod = pool["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    container["image"] = WORKER_IMAGE
    container["resources"]["requests"] = {"memory": "256Mi"}

    mounts = {"/app": str(EXAMPLES / example), "/hub": str(HUB.resolve())}
    mounts.update({folder: folder for folder in folders_for_python()})
    for number, (inside, outside) in enumerate(mounts.items()):
        name = f"host-{number}"
        pod.setdefault("volumes", []).append({"name": name, "hostPath": {"path": outside, "type": "Directory"}})
        container.setdefault("volumeMounts", []).append({"name": name, "mountPath": inside, "readOnly": True})
    variables = {
        "PATH": f"{ENVIRONMENT.resolve()}/bin:/usr/bin:/bin",
        "HF_HUB_CACHE": "/hub",
        "HF_HUB_OFFLINE": "1",
        "OMP_NUM_THREADS": "1",
        "USER": "worker",
    }
    container.setdefault("env", []).extend({"name": name, "value": value} for name, value in variables.items())

    namespace.apply(pool, witnessed=False)
    namespace.wait_until("workerpool", pool["metadata"]["name"], LIMIT, readyReplicas=pool["spec"]["replicas"])


def printed_by_workers(namespace: Namespace) -> str:
    """Returns the pods' logs, which hold what every start of a handler has printed."""
    return namespace.kubectl("logs", "--selector=limpet.dev/worker", "--tail=-1").stdout


def wait_for_outputs(namespace: Namespace, run: str) -> Object:
    return {step["name"]: step.get("output") for step in namespace.wait_for_success(run, LIMIT)["steps"]}


def test_five_hard_runs_on_two_workers_find_the_right_lines_with_one_load(namespace: Namespace) -> None:
    start_pool(namespace, "search", replicas=2)
    namespace.apply(read_manifest(namespace, "search/template.yaml"))

    for number, (query, answer) in enumerate(ANSWERS.items()):
        namespace.apply(run_of("search", f"query-{number}", params={"query": query}))
        outputs = wait_for_outputs(namespace, f"query-{number}")
        assert outputs["search"]["best"] == answer
        assert outputs["index"] == {"lines": 8, "loads": 1}

    # A second worker, or a handler that was started again, would also count 1. But it would print this again.
    assert printed_by_workers(namespace).count("loaded Xenova/all-MiniLM-L6-v2") == 1


def test_a_fine_tuning_whose_handler_is_killed_goes_on_from_its_checkpoint(namespace: Namespace) -> None:
    start_pool(namespace, "fine-tune")
    run = read_manifest(namespace, "fine-tune/run.yaml")
    namespace.apply({**run, "metadata": {"name": "unbroken"}})
    unbroken = wait_for_outputs(namespace, "unbroken")
    (handler,) = re.findall(r"in process (\d+)", printed_by_workers(namespace))

    pod = namespace.status("worker", "trainer-0")["pod"]
    in_pod = ["exec", pod, "--", "sh", "-c"]
    wait_for(
        "the first run's files to go",
        lambda: not namespace.kubectl(*in_pod, "find /limpet/workspaces -name '*.pt'").stdout,
    )
    namespace.apply({**run, "metadata": {"name": "killed"}})
    namespace.kubectl(*in_pod, KILL_AFTER_TWO_EPOCHS, "sh", handler)
    killed = wait_for_outputs(namespace, "killed")

    _, epoch, afterwards = re.split(r"resuming after epoch (\d+)", printed_by_workers(namespace))
    assert 1 <= int(epoch) < 6
    assert list(map(int, re.findall(r"saved epoch (\d+)", afterwards))) == list(range(int(epoch) + 1, 7))
    # Only the right weights, and the right state of the optimizer, give the same losses.
    assert killed["train"]["losses"] == unbroken["train"]["losses"]
    assert killed["evaluate"]["correct"] >= 10
