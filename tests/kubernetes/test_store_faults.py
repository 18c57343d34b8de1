"""A worker, the store or the operator is killed in the middle of a transfer, or the store is down or full."""

import pytest

from cluster_support.artifact_store import has_blob_with, stalling, stored_blobs
from cluster_support.cluster import Cluster, Object
from cluster_support.manifests import pool, step, template, trigger, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.waiting import wait_for

MIB = 1 << 20


def start_pools(namespace: Namespace) -> None:
    namespace.start_pools(pool("sender", "gpu-a", slots=2), pool("receiver", "gpu-b", slots=2))


def hand_over(name: str, mebibytes: int, gated: bool = False) -> Object:
    """Returns a run whose last step fails unless it gets the very file that the first step made on another node."""
    write = f'head -c {mebibytes * MIB} /dev/urandom >file; sha256sum <file >"$LIMPET_OUTPUT"'
    env = {"FILE": "${steps.make.artifacts.file}", "SUM": "${steps.make.output}"}
    return workflow(
        name,
        "none",
        step("make", write, pool="sender", artifacts={"file": "file"}),
        step("hold", after="make", gated=gated, pool="sender"),
        step("check", '[ "$(sha256sum <"$FILE")" = "$SUM" ]', after="hold", pool="receiver", env=env),
    )


@pytest.mark.parametrize("victim", ["worker", "store", "operator"])
def test_a_kill_in_the_middle_of_an_upload_and_a_download_yields_whole_files(
    namespace: Namespace, release: Release, cluster: Cluster, victim: str
) -> None:
    witness = namespace.witness
    start_pools(namespace)
    namespace.apply(hand_over("download", 100, gated=True))
    witness.wait_for_start("download", "hold")

    with stalling(cluster, "gpu-a", mebibytes=75) as upload, stalling(cluster, "gpu-b", mebibytes=75) as download:
        witness.open_gate("download", "hold")
        namespace.apply(hand_over("upload", 100))
        wait_for("both transfers to stall", lambda: upload.has_begun() and download.has_begun())
        assert witness.starts(step="check") == []
        if victim == "worker":
            for worker in ("sender-0", "receiver-0"):
                cluster.kill_container(namespace.pod_of(worker), "main")
        elif victim == "store":
            cluster.add_cleanup(release.start_store)
            cluster.kill_container(release.pods("store")[0], "store")
        else:
            release.kill_operator()

    for run in ("upload", "download"):
        namespace.wait_for_success(run, limit=240)
    assert witness.steps("download") == ["make", "hold", "check"]
    # A step succeeds only once its files are stored, so only the loss of its worker makes it run again.
    assert witness.steps("upload") == ["make"] * (2 if victim == "worker" else 1) + ["hold", "check"]


def test_a_store_that_is_down_holds_back_only_the_steps_that_use_it(namespace: Namespace, release: Release) -> None:
    namespace.start_pools(pool("sender"), pool("receiver"))
    release.stop_store()
    namespace.apply(hand_over("held", 1))
    held = namespace.wait_until("workflow", "held", reason="WaitingForArtifactStore")
    assert held["message"].startswith("step make: the artifact store cannot be reached")

    # The pool has one slot.
    namespace.apply(workflow("plain", "none", step("work"), pool="sender"))
    namespace.wait_for_success("plain")
    release.start_store()
    namespace.wait_for_success("held")
    assert namespace.witness.steps("held") == ["make", "hold", "check"]


def test_content_stays_while_anything_refers_to_it_and_its_removal_frees_the_quota(
    namespace: Namespace, release: Release, cluster: Cluster
) -> None:
    release.upgrade("artifacts.keepUnreferenced=4s", f"artifacts.quotas.{namespace.name}=3Mi")
    namespace.start_pools(pool("sender", slots=4), pool("receiver"))

    def is_stored(name: str) -> bool:
        return has_blob_with(cluster, namespace.name, f"for the {name}".encode())

    def store(name: str, **fields: object) -> Object:
        make = step("make", f"echo for the {name} >file", pool="sender", artifacts={"file": "file"}, **fields)
        namespace.apply(workflow(name, "none", make))
        reference: Object = namespace.wait_for_success(name)["steps"][0]["artifacts"]["file"]
        return reference

    store("memo", memoize={"maxAge": "1h"})
    for name in ("run", "nobody"):
        store(name)
    namespace.apply(template("user", step("work"), params={"file": store("template")}))
    namespace.apply(trigger("user", "user", params={"file": store("trigger")}, event={"name": "never"}))
    namespace.emit("uploaded", {"file": store("event")})
    wait_for("the event to be stored", lambda: not namespace.items("emissions"))
    namespace.kubectl("delete", "workflows", "memo", "template", "trigger", "event")
    namespace.kubectl("delete", "workflows", "nobody")

    wait_for("the content of nobody to go", lambda: not is_stored("nobody"))
    assert [name for name in ("memo", "run", "template", "trigger", "event") if not is_stored(name)] == []
    namespace.kubectl("delete", "workflow/run", "workflowtemplate/user", "trigger/user")
    wait_for("their content to go", lambda: len(stored_blobs(cluster, namespace.name)) == 2)

    namespace.apply(hand_over("first", 2))
    namespace.wait_for_success("first")
    namespace.apply(hand_over("second", 2))
    held = namespace.wait_until("workflow", "second", reason="WaitingForArtifactStore")
    assert "the namespace's quota of 3 MiB has no room for 2 MiB more" in held["message"]
    namespace.kubectl("delete", "workflow", "first")
    namespace.wait_for_success("second")
    assert namespace.witness.steps("second") == ["make", "hold", "check"]


def test_without_a_store_a_step_that_needs_one_waits_until_there_is_one(namespace: Namespace, release: Release) -> None:
    release.upgrade("artifacts.enabled=false")
    wait_for("the store to go", lambda: not release.pods("store"))
    namespace.start_pools(pool("sender"), pool("receiver"))
    namespace.apply(hand_over("held", 1), workflow("plain", "none", step("work")))
    namespace.wait_for_success("plain")
    namespace.wait_until("workflow", "held", reason="WaitingForArtifactStore")
    release.install()
    namespace.wait_for_success("held")
    assert namespace.witness.steps("held") == ["make", "hold", "check"]
