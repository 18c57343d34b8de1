"""Uploads, downloads, saved workspaces and memos, as a user with the `edit` role in one namespace meets them."""

import json
import random
import re
from pathlib import Path

import pytest

from cluster_support.artifact_store import stalling, use_s3
from cluster_support.cluster import Cluster, Object
from cluster_support.identities import service_account, token
from cluster_support.manifests import pool, step, workflow
from cluster_support.metrics import Scrape
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.user import User
from cluster_support.waiting import wait_for

MIB = 1 << 20


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("cpu"), pool("gpu", "gpu-a"))


def copier(name: str, **spec: object) -> Object:
    """Returns a run that copies its param `file` on one node, and that copy on another."""

    def copy(name: str, pool: str, source: str, after: str = "") -> Object:
        return step(name, 'cp "$FILE" copy.bin', after, pool=pool, env={"FILE": source}, artifacts={"copy": "copy.bin"})

    steps = copy("first", "cpu", "${params.file}"), copy("second", "gpu", "${steps.first.artifacts.copy}", "first")
    return workflow(name, "none", *steps, **spec)


def random_file(user: User, name: str, size: int) -> Path:
    file = user.home / name
    file.write_bytes(random.Random(name).randbytes(size))
    return file


def test_a_file_goes_up_and_comes_back_with_progress_and_is_moved_to_each_worker_once(
    shared: Namespace, user: User, cluster: Cluster
) -> None:
    file = random_file(user, "talk.bin", 40 * MIB)
    upload = user.in_terminal("run", "-f", user.save(copier("copy")), f"--file=file={file}")
    assert upload.finish() == 0 and re.search(rb"Uploading .*/40.00 MiB", upload.written)
    shared.wait_for_success("copy")
    download = user.in_terminal("download", "copy", "-d", user.home / "all")
    assert download.finish() == 0 and re.search(rb"Downloading .*/40.00 MiB", download.written)
    for name in ("first", "second"):
        assert (user.home / "all" / name / "copy.bin").read_bytes() == file.read_bytes()
    assert [run["metadata"]["name"] for run in shared.items("workflows")] == ["copy"]

    user.limpet("run", "-f", user.save(copier("again")), f"--file=file={file}")

    def mebibytes(kind: str) -> dict[str, float]:
        totals = Scrape(cluster).by("direction", f"limpet_artifact_{kind}_bytes_total", namespace=shared.name)
        return {direction: total // MIB for direction, total in totals.items() if total >= MIB}

    wait_for("the workers' counts", lambda: mebibytes("spared") == {"download": 80, "upload": 160})
    assert mebibytes("moved") == {"download": 80}


def test_a_download_that_fails_names_the_cause_and_leaves_no_file(
    shared: Namespace, user: User, release: Release
) -> None:
    shared.apply(workflow("small", "none", step("make", "echo text >file", artifacts={"file": "file"})))
    shared.wait_for_success("small")
    assert "has no step" in user.refusal("download", "small", "mak")
    release.stop_store()
    assert "store" in user.limpet("doctor", check=False).stdout
    assert "the artifact store" in user.refusal("download", "small", "-d", user.home / "none")
    assert list((user.home / "none").iterdir()) == []
    release.start_store()


def test_an_upload_takes_the_right_to_create_workflows_and_a_download_the_right_to_read_them(
    shared: Namespace, user: User
) -> None:
    file = random_file(user, "rights.bin", 100)
    user.limpet("run", "-f", user.save(copier("rights")), f"--file=file={file}")

    def as_user(name: str, *words: str | Path) -> str:
        kubeconfig = json.loads(user.kubeconfig.read_text())
        kubeconfig["users"][0]["user"]["token"] = token(shared, name)
        (user.home / name).write_text(json.dumps(kubeconfig))
        result = user.limpet(f"--kubeconfig={user.home / name}", *words, check=False)
        return result.stderr if result.returncode else ""

    service_account(shared, "viewer", "view")
    service_account(shared, "stranger")
    wait_for("the viewer's download", lambda: not as_user("viewer", "download", "rights", "-d", user.home / "viewed"))
    assert "cannot create resource" in as_user("viewer", "run", "-f", user.save(copier("no")), f"--file=file={file}")
    assert "cannot get resource" in as_user("stranger", "download", "rights", "-d", user.home / "stolen")


def test_a_reference_from_another_namespace_reaches_nothing(shared: Namespace, namespace: Namespace) -> None:
    shared.apply(workflow("secret", "none", step("make", "echo secret >file", artifacts={"file": "file"})))
    reference = shared.wait_for_success("secret")["steps"][0]["artifacts"]["file"]
    namespace.start_pools(pool("cpu"))
    namespace.apply(copier("thief", params={"file": reference}))
    failed = namespace.wait_until("workflow", "thief", phase="Failed")
    assert "its content is not in the artifact store of this namespace" in failed["message"]
    assert namespace.witness.starts() == []


def test_a_workspace_outlasts_its_pod_and_its_run(shared: Namespace, user: User) -> None:
    steps = [
        step("write", "echo kept >file", gated=True, replay=True),
        step("append", "echo more >>file", after="write"),
        step("read", 'test -e /witness/mended; cat file >"$LIMPET_OUTPUT"', after="append"),
    ]
    shared.apply(workflow("saved", "hard", *steps, pool="cpu", persistWorkspace=True, onStateLoss="fail"))
    shared.kubectl("delete", "pod", shared.pause_after("saved", "write").pod, "--now")
    shared.resume("saved")
    shared.wait_until("workflow", "saved", phase="Failed", reason="StepFailed")

    (shared.witness.folder / "mended").touch()
    (retried,) = user.json("retry", "saved")["items"]
    assert retried["status"]["steps"][2]["output"] == "kept\nmore"
    assert [entry.step for entry in shared.witness.starts() if entry.run.startswith("saved")] == [
        "write",
        "append",
        "read",
        "read",
    ]


def test_a_memo_outlasts_the_operator_and_its_run_but_not_its_pools_revision(
    shared: Namespace, user: User, release: Release
) -> None:
    def run(name: str, *options: str) -> bool:
        work = step("work", "echo made >file", pool="cpu", artifacts={"file": "file"}, memoize={"maxAge": "1h"})
        user.limpet("run", "-f", user.save(workflow(name, "none", work)), *options)
        return bool(shared.witness.starts(name))

    assert run("memo-1")
    shared.kubectl("delete", "workflow", "memo-1")
    release.restart_operator()
    assert not run("memo-2")
    assert "cached" in user.limpet("get", "memo-2").stdout
    user.limpet("download", "memo-2", "work", "-d", user.home / "cached")
    assert (user.home / "cached/file").read_text() == "made\n"
    assert run("memo-3", "--no-memoize")

    old_pod = shared.status("worker", "cpu-0")["pod"]
    shared.apply(pool("cpu", container={"env": [{"name": "VERSION", "value": "2"}]}))
    wait_for("the new pod", lambda: shared.poll_status("worker", "cpu-0").get("pod") not in (None, old_pod))
    assert run("memo-4")


def test_an_output_that_is_too_large_for_the_history_is_printed_whole(shared: Namespace, user: User) -> None:
    shared.apply(
        workflow("large", "none", step("make", f'head -c {17 * MIB} /dev/zero | tr "\\0" x >"$LIMPET_OUTPUT"'))
    )
    shared.wait_for_success("large")
    is_whole = json.loads(user.limpet("output", "large", "make", "--output=json").stdout) == "x" * 17 * MIB
    assert is_whole


def test_with_a_bucket_the_bytes_bypass_the_store_and_workers_hold_no_credentials(
    namespace: Namespace, release: Release, cluster: Cluster
) -> None:
    secret = use_s3(release)
    namespace.start_pools(pool("cpu", "gpu-a"), pool("gpu", "gpu-b"))
    make = step("make", f"head -c {40 * MIB} /dev/urandom >file", pool="cpu", artifacts={"file": "file"})
    env = {"FILE": "${steps.make.artifacts.file}"}
    look = step("look", 'wc -c <"$FILE" >"$LIMPET_OUTPUT"; env >/witness/env', after="make", pool="gpu", env=env)
    with stalling(cluster, "gpu-a", mebibytes=1), stalling(cluster, "gpu-b", mebibytes=1):
        namespace.apply(workflow("direct", "none", make, look))
        assert namespace.wait_for_success("direct")["steps"][1]["output"] == 40 * MIB
    assert secret not in json.dumps([namespace.items("pods"), namespace.witness.lines("env")])
