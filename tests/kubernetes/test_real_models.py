"""The examples' own handlers and manifests, on real models.

No image holds PyTorch here. A worker mounts this machine's Python environment and models instead.
"""

import filecmp
import re
import subprocess
import wave
from itertools import product
from pathlib import Path
from typing import Any

import pytest

from cluster_support.artifact_store import has_blob_with, use_s3
from cluster_support.cluster import Cluster, Object
from cluster_support.manifests import WORKER_IMAGE, run_of
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.user import User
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

# This script waits inside the pod, so that no slow kubectl comes between the epoch and the signal.
STOP_AFTER_TWO_EPOCHS = """
until [ -n "$(find /limpet/workspaces -name 'epoch-[3-9].pt' 2>/dev/null)" ]; do sleep 0.1; done
kill -STOP "$1"
"""

# The handler maps the model's weights into its memory as it loads them, which it does inside its first batch.
STOP_IN_FIRST_BATCH = """
import os, pathlib, signal, time
processes = pathlib.Path("/proc").glob("[0-9]*")
(handler,) = [it for it in processes if (it / "cmdline").read_text() == "python3\\0embed.py\\0"]
print("watching")
while "/hub/" not in (handler / "maps").read_text():
    time.sleep(0.002)
os.kill(int(handler.name), signal.SIGSTOP)
"""
COMPARE_EMBEDDINGS = """
import json, pathlib, sys, torch, embed
lines, vectors = (pathlib.Path(name).read_text() for name in sys.argv[1:])
expected = embed.Encoder("sentence-transformers/all-MiniLM-L6-v2").encode(lines.splitlines())
torch.testing.assert_close(torch.tensor(json.loads(vectors)), expected, atol=1e-4, rtol=0)
"""


def read_manifest(namespace: Namespace, file: str) -> Object:
    return namespace.parse(EXAMPLES / file)


def paths_for_programs() -> set[str]:
    """Returns the paths of the Python environment, its base interpreter, ffmpeg and the system's libraries."""
    assert ENVIRONMENT.is_dir() and HUB.is_dir(), "run: tools/install.sh models"
    program = (
        "import platform, sys; print(sys.prefix, sys.base_prefix, f'/lib/{platform.machine()}-linux-gnu', sep='\\n')"
    )
    folders = subprocess.check_output([ENVIRONMENT.resolve() / "bin/python3", "-c", program], text=True).splitlines()
    return {*folders, f"/usr{folders[-1]}", "/etc/alternatives", str((ENVIRONMENT / "bin/ffmpeg").readlink())}


def start_pool(namespace: Namespace, example: str, file: str = "pool.yaml", gpus: int = 0, **spec: Any) -> None:
    """Starts a pool of the example, with mounts in place of its image."""
    pool = read_manifest(namespace, f"{example}/{file}")
    pool["spec"].update(spec)
    pod = pool["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    container["image"] = WORKER_IMAGE
    container["resources"]["requests"] = {"memory": "256Mi"}
    if gpus:
        container["resources"]["limits"]["nvidia.com/gpu"] = gpus

    mounts = {"/app": str(EXAMPLES / example), "/hub": str(HUB.resolve())}
    mounts.update({path: path for path in paths_for_programs()})
    for number, (inside, outside) in enumerate(mounts.items()):
        name = f"host-{number}"
        pod.setdefault("volumes", []).append({"name": name, "hostPath": {"path": outside}})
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


def test_a_batched_fan_out_loses_a_worker_in_mid_batch_and_every_item_gets_its_own_embedding(
    namespace: Namespace, cluster: Cluster, bundle: Path
) -> None:
    start_pool(namespace, "embed", replicas=2)
    user = User(namespace, bundle)
    words = ["tide", "ferry", "storm", "harbour", "island", "gull", "anchor", "lantern"]
    lines = [f"The {one} and the {other} wait for the {last}." for one, other, last in product(words, repeat=3)]
    (user.home / "lines.txt").write_text("\n".join(lines))
    lost = namespace.status("worker", "embedder-0")["pod"]
    in_lost_pod = ["kubectl", "--namespace", namespace.name, "exec", lost, "--"]
    # The handler stands still from the start of its first batch, so that it cannot finish that one before it is lost.
    stopper = cluster.start(*in_lost_pod, "python3", "-uc", STOP_IN_FIRST_BATCH, stdout=subprocess.PIPE)
    assert stopper.stdout.readline() == b"watching\n"
    user.limpet("run", "-f", EXAMPLES / "embed/run.yaml", f"--file=text={user.home}/lines.txt", "--detach")
    assert stopper.wait(LIMIT) == 0
    assert "embedding a batch of 64" in namespace.kubectl("logs", lost).stdout
    namespace.kubectl("delete", "pod", lost, "--grace-period=1")

    steps = {step["name"]: step for step in namespace.wait_for_success("duplicates", LIMIT)["steps"]}
    assert steps["embed"]["attempts"] == len(lines) + 64
    assert namespace.events("duplicates", "AttemptLost") and not namespace.events("duplicates", "AttemptFailed")
    (user.home / "vectors.json").write_text(user.limpet("output", "duplicates", "embed").stdout)
    check = [ENVIRONMENT / "bin/python3", "-c", COMPARE_EMBEDDINGS, user.home / "lines.txt", user.home / "vectors.json"]
    environment = {"PYTHONPATH": f"{EXAMPLES}/embed:{ROOT}/worker-agent/python", "HF_HUB_CACHE": str(HUB)}
    subprocess.run(check, env={**environment, "HF_HUB_OFFLINE": "1", "USER": "test"}, check=True, timeout=LIMIT)


def record_talk(file: Path) -> None:
    """Writes a recording in which each of two sentences has five seconds to itself."""
    with wave.open(str(file), "wb") as talk:
        for number, sentence in enumerate(["Good morning, and welcome to the meeting.", "Thank you very much."]):
            speak = ["espeak-ng", "-v", "en-us", "-s", "150", "-w", file.with_name("sentence.wav"), sentence]
            subprocess.run(speak, env={"HOME": str(file.parent), "PULSE_SERVER": "unix:/dev/null"}, check=True)
            with wave.open(str(file.with_name("sentence.wav"))) as spoken:
                if number == 0:
                    talk.setparams(spoken.getparams())
                talk.writeframes(spoken.readframes(spoken.getnframes()).ljust(5 * 2 * spoken.getframerate(), b"\0"))


@pytest.mark.parametrize("store", ["volume", "s3"])
def test_a_talk_is_split_on_the_cpu_node_and_transcribed_on_a_gpu_node_and_its_subtitles_download(
    namespace: Namespace, release: Release, bundle: Path, store: str
) -> None:
    if store == "s3":
        use_s3(release)
    start_pool(namespace, "transcribe", "audio-pool.yaml")
    start_pool(namespace, "transcribe", "whisper-pool.yaml", gpus=1)
    user = User(namespace, bundle)
    record_talk(user.home / "talk.wav")
    user.limpet("run", "-f", EXAMPLES / "transcribe/run.yaml", f"--file=talk={user.home}/talk.wav", "-p=clipSeconds=5")

    steps = {step["name"]: step for step in namespace.wait_for_success("subtitles")["steps"]}
    assert steps["split"]["node"] == "cpu-a" and steps["transcribe"]["node"] in ("gpu-a", "gpu-b")
    assert len(steps["split"]["artifacts"]["clips"]) >= 2
    namespace.kubectl("delete", "workerpools", "--all")
    wait_for("the pods to go", lambda: not namespace.items("pods"))
    user.limpet("download", "subtitles", "join", "-d", user.home)

    subtitles = (user.home / "subtitles.vtt").read_text()
    assert len(subtitles.encode()) == steps["join"]["output"]["subtitles"]["size"]
    cues = re.findall(r"^00:00:(\d\d)\.\d+ --> .*\n(.*)$", subtitles, re.MULTILINE)
    assert subtitles.startswith("WEBVTT\n") and " ".join(text for _, text in cues) == steps["join"]["output"]["text"]
    assert "welcome to the meeting" in " ".join(text for second, text in cues if int(second) < 5)
    assert "very much" in " ".join(text for second, text in cues if int(second) >= 5)


def test_a_fine_tuning_that_loses_its_node_for_good_ends_elsewhere_with_the_same_weights(
    namespace: Namespace, cluster: Cluster, bundle: Path
) -> None:
    start_pool(namespace, "fine-tune", gpus=1)
    run = read_manifest(namespace, "fine-tune/run.yaml")
    lost = namespace.status("worker", "trainer-0")
    namespace.apply({**run, "metadata": {"name": "moved"}})
    handler = wait_for("training", lambda: re.search(r"in process (\d+)", printed_by_workers(namespace)), LIMIT)[1]
    # The handler stands still, so that the training cannot end before the power goes.
    namespace.kubectl("exec", lost["pod"], "--", "sh", "-c", STOP_AFTER_TWO_EPOCHS, "sh", handler)
    second_loss = re.findall(r"saved epoch 2, with a loss of (\S+)", printed_by_workers(namespace))[0]
    wait_for("that epoch's checkpoint", lambda: has_blob_with(cluster, namespace.name, f",{second_loss}".encode()))
    cluster.taint(lost["node"], "reclaimed")
    namespace.patch("workerpool", "trainer", replicas=2)
    namespace.wait_until("workerpool", "trainer", LIMIT, readyReplicas=2)
    cluster.power_off(lost["node"])

    moved = wait_for_outputs(namespace, "moved")
    train = namespace.step_status("moved", "train")
    assert train["node"] != lost["node"]
    assert namespace.events("moved", "StateLost") == []
    printed = namespace.kubectl("logs", namespace.status("worker", train["worker"])["pod"]).stdout
    _, epoch, afterwards = re.split(r"resuming after epoch (\d+)", printed)
    assert 2 <= int(epoch) < 6
    assert list(map(int, re.findall(r"saved epoch (\d+)", afterwards))) == list(range(int(epoch) + 1, 7))

    namespace.apply({**run, "metadata": {"name": "undisturbed"}})
    assert moved == wait_for_outputs(namespace, "undisturbed")
    assert moved["evaluate"]["correct"] >= 10
    user = User(namespace, bundle)
    for name in ("moved", "undisturbed"):
        user.limpet("download", name, "train", "-d", user.home / name)
    weights = [user.home / name / "tuned/model.safetensors" for name in ("moved", "undisturbed")]
    assert filecmp.cmp(*weights, shallow=False)
