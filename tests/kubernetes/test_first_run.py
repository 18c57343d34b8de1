"""What a new user applies, and what kubectl then shows."""

import json
from pathlib import Path

from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.release import Release

EXAMPLE = Path(__file__).with_name("index_docs")


def test_a_gpu_workflow_runs_and_the_next_finds_its_model_warm(namespace: Namespace, release: Release) -> None:
    namespace.kubectl("create", "configmap", "app", f"--from-file={EXAMPLE / 'handlers.py'}")
    namespace.kubectl("create", "configmap", "docs", "--from-literal=a.txt=one", "--from-literal=b.txt=two")
    namespace.kubectl("apply", f"--filename={EXAMPLE}")
    namespace.kubectl("wait", "workflow/index-docs", "--for=condition=Finished", "--timeout=90s")

    run = namespace.status("workflow", "index-docs")
    owner = run["worker"]
    assert run["steps"][1]["output"] == {"count": 2, "loads": 1}
    assert [it["replayMode"] for it in run["steps"]] == ["cold_replay", "sticky_hit_expected", "cold_replay"]
    (row,) = namespace.table("workflows")
    assert list(row) == ["NAME", "PHASE", "STICKY", "WORKER", "NODE", "PROGRESS", "AGE", "MESSAGE"]
    assert list(row.values())[:6] == ["index-docs", "Succeeded", "hard", owner, "gpu-a", "3/3"]

    namespace.wait_until("workerpool", "embed", readyReplicas=2)
    namespace.wait_until("worker", owner, warm="minilm", runs=0)
    (row,) = namespace.table("workers", "--selector=limpet.dev/gpu-model=A100")
    assert list(row) == ["NAME", "POOL", "NODE", "STATUS", "GPU", "VRAM", "SLOTS", "RUNS", "WARM", "AGE"]
    assert list(row.values())[:9] == [owner, "embed", "gpu-a", "Ready", "1xA100", "40Gi", "0/1", "0", "minilm"]
    (row,) = namespace.table("workers", "--selector=team=vision,topology.kubernetes.io/zone=zone-b")
    assert (row["NODE"], row["GPU"]) == ("gpu-b", "1xT4")

    namespace.kubectl("delete", "workflow/index-docs")
    plugin = [release.bundle / "kubectl-limpet", "run", "-n", namespace.name]
    result = release.cluster.control("exec", *plugin, "-f", EXAMPLE / "workflow.yaml", "-o", "json")
    (second,) = json.loads(result.stdout)["items"]
    assert second["status"]["steps"][1]["output"] == {"count": 2, "loads": 1}


def test_kubectl_wait_returns_for_a_failed_run_whose_status_says_why(namespace: Namespace) -> None:
    namespace.apply(pool("cpu"), workflow("doomed", "none", step("break", "echo no such model >&2; exit 3")))
    namespace.kubectl("wait", "workflow/doomed", "--for=condition=Finished", "--timeout=90s")

    run = namespace.status("workflow", "doomed")
    assert (run["phase"], run["reason"]) == ("Failed", "StepFailed")
    assert "no such model" in run["message"]
    assert {it["type"]: it["status"] for it in run["conditions"]}["Succeeded"] == "False"
