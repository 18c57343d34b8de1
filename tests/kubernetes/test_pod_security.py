"""Limpet needs no privileges."""

from cluster_support.manifests import RESTRICTED_CONTEXT, pool, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import RESTRICTED, Release

READ_ONLY = {**RESTRICTED_CONTEXT, "runAsUser": 1000, "readOnlyRootFilesystem": True}


def test_the_charts_pods_run_where_the_restricted_level_is_enforced(release: Release) -> None:
    refusal = release.kubectl("run", "unconfined", "--image=none", "--dry-run=server", check=False).stderr
    assert "violates PodSecurity" in refusal
    assert [pod["status"]["phase"] for it in ("operator", "nats") for pod in release.pods(it)] == ["Running"] * 2


def test_a_confined_worker_runs_there_too_and_another_says_why_it_cannot(namespace: Namespace) -> None:
    namespace.kubectl("label", "namespace", namespace.name, *(f"{key}={value}" for key, value in RESTRICTED.items()))
    run = workflow("run", "hard", {"name": "work", "script": 'touch file && id -u >"$LIMPET_OUTPUT"'})
    namespace.apply(pool("confined", container={"securityContext": READ_ONLY}), pool("plain"), run, witnessed=False)

    assert namespace.wait_for_success("run")["steps"][0]["output"] == 1000
    assert "violates PodSecurity" in namespace.wait_until("worker", "plain-0", reason="PodRefused")["message"]
