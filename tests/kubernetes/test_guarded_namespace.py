"""Namespaces as platform teams set them up: with quotas, limit ranges, UID ranges, policies and a service mesh."""

import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from cluster_support.admission import UID_RANGE, Rejection, enforce_uid_range, inject_proxy, install_webhook
from cluster_support.cluster import Object
from cluster_support.installer import Installer
from cluster_support.manifests import CLAIM, RESTRICTED_CONTEXT, pool, step, template, trigger
from cluster_support.namespace import Namespace
from cluster_support.release import RESTRICTED, Release
from cluster_support.waiting import wait_for

EXAMPLE = Path(__file__).with_name("index_docs")
SMALLEST = {"cpu": "150m", "memory": "100Mi"}
LIMIT_RANGE = {
    "apiVersion": "v1",
    "kind": "LimitRange",
    "metadata": {"name": "sizes"},
    "spec": {"limits": [{"type": "Container", "min": SMALLEST, "defaultRequest": SMALLEST, "default": {"cpu": "1"}}]},
}


class Conflicts:
    """An admission rule that rejects the first requests for each object with a conflict, as a contended quota does."""

    def __init__(self, times: int) -> None:
        self.times = times
        self.requests = Counter[str]()

    def __call__(self, request: Object) -> None:
        self.requests[request["name"]] += 1
        if self.requests[request["name"]] <= self.times:
            raise Rejection('Operation cannot be fulfilled on resourcequotas "team"', 409, "Conflict")


def test_the_main_job_runs_under_every_guard_at_once(namespace: Namespace) -> None:
    namespace.kubectl("label", "namespace", namespace.name, *(f"{key}={value}" for key, value in RESTRICTED.items()))
    namespace.apply(LIMIT_RANGE)
    # Exactly what two workers and their proxies need.
    namespace.set_quota("team", "pods=2,requests.cpu=600m,requests.memory=400Mi,requests.nvidia.com/gpu=2")
    install_webhook(namespace, ["pods"], inject_proxy, enforce_uid_range)

    embed = namespace.parse(EXAMPLE / "pool.yaml")
    (container,) = embed["spec"]["template"]["spec"]["containers"]
    container["securityContext"] = RESTRICTED_CONTEXT
    container["resources"]["requests"] = {"memory": SMALLEST["memory"]}
    namespace.kubectl("create", "configmap", "app", f"--from-file={EXAMPLE / 'handlers.py'}")
    namespace.kubectl("create", "configmap", "docs", "--from-literal=a.txt=one", "--from-literal=b.txt=two")
    namespace.apply(embed, namespace.parse(EXAMPLE / "workflow.yaml"), witnessed=False)

    # The run needs the worker's A100 and its 8Gi, and the proxy has neither.
    run = namespace.wait_for_success("index-docs")
    assert run["steps"][1]["output"] == {"count": 2, "loads": 1}
    namespace.wait_until("workerpool", "embed", readyReplicas=2)
    pod = namespace.pod_of(run["worker"])
    assert [it["name"] for it in pod["spec"]["containers"]] == ["proxy", "main"]
    assert int(namespace.kubectl("exec", pod["metadata"]["name"], "-c=main", "--", "id", "-u").stdout) in UID_RANGE


def test_the_charts_pods_fit_a_uid_range_and_can_stay_out_of_a_mesh(namespace: Namespace, release: Release) -> None:
    installer = Installer(release)
    install_webhook(namespace, ["pods"], enforce_uid_range)

    def pods_of(values: Object) -> dict[str, Object]:
        objects = installer.parse(installer.render({"alwaysRenderHooks": True, **values}).stdout)
        kinds = ("Deployment", "StatefulSet", "Job", "Pod")
        return {
            f"{it['kind']}/{it['metadata']['name']}": it["spec"].get("template", it)
            for it in objects
            if it["kind"] in kinds
        }

    def refusal(pod: Object) -> str:
        containers = [{**it, "volumeMounts": []} for it in pod["spec"]["containers"]]
        spec = {"securityContext": pod["spec"]["securityContext"], "containers": containers}
        bare = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "trial"}, "spec": spec}
        return namespace.apply(bare, check=False, options=("--dry-run=server",)).stderr

    assert ["65532: must be in" in refusal(pod) for pod in pods_of({}).values()] == [True] * 5
    no_ids = {"podSecurityContext": dict.fromkeys(["runAsUser", "runAsGroup", "fsGroup"])}
    annotations = {
        "podAnnotations": {"team": "ml", "linkerd.io/inject": "enabled"},
        "hookPodAnnotations": {"sidecar.istio.io/inject": "false"},
    }
    pods = pods_of({**no_ids, "nats": no_ids, **annotations})
    assert [refusal(pod) for pod in pods.values()] == [""] * 5
    hooks = [name for name in pods if name.startswith(("Job/", "Pod/"))]
    assert len(hooks) == 2
    for hook in hooks:
        assert pods[hook]["metadata"]["annotations"].items() >= {("team", "ml"), ("sidecar.istio.io/inject", "false")}
        assert "linkerd.io/inject" not in pods[hook]["metadata"]["annotations"]
    assert "sidecar.istio.io/inject" not in pods["Deployment/limpet-operator"]["metadata"]["annotations"]


def test_a_conflict_in_admission_costs_no_run_worker_or_claim(namespace: Namespace) -> None:
    """There are more conflicts than the operator retries within one attempt to create an object."""
    namespace.apply(template("work", step("work")), trigger("each", "work", event={"name": "upload"}))
    namespace.wait_until("trigger", "each", observedGeneration=1)
    install_webhook(namespace, ["workflows", "workers", "persistentvolumeclaims", "pods"], Conflicts(6))
    install_webhook(namespace, ["emissions"], Conflicts(1), operation="DELETE")

    for number in range(3):
        namespace.emit("upload", {"number": number})
    namespace.start_pools(pool("cpu", "gpu-b", workspace={"volumeClaimTemplate": CLAIM}))

    wait_for("a run for each event", lambda: len(namespace.witness.ends()) >= 3)
    wait_for("the Emissions to go", lambda: not namespace.items("emissions"))
    assert len(namespace.runs_of("each")) == 3


def test_a_pod_is_replaced_although_its_own_claim_fills_the_quota(namespace: Namespace) -> None:
    namespace.set_quota("team", "persistentvolumeclaims=1")
    namespace.start_pools(pool("cpu", "gpu-b", workspace={"volumeClaimTemplate": CLAIM}))
    first = namespace.pod_of("cpu-0")["metadata"]

    namespace.kubectl("delete", "pod", first["name"])

    def has_successor() -> bool:
        return namespace.get("pod", first["name"]).get("metadata", first)["uid"] != first["uid"]

    wait_for("another pod", has_successor)


def test_a_refused_pod_is_tried_less_and_less_often(namespace: Namespace) -> None:
    tried_at = []

    def refuse(_: Object) -> None:
        tried_at.append(time.monotonic())
        raise Rejection("images must be signed")

    install_webhook(namespace, ["pods"], refuse)
    namespace.apply(pool("cpu"))

    assert "images must be signed" in namespace.wait_until("worker", "cpu-0", reason="PodRefused")["message"]
    wait_for("five tries", lambda: len(tried_at) >= 5)
    waits = [later - earlier for earlier, later in pairwise(tried_at)]
    assert [wait >= least for wait, least in zip(waits, [1, 2, 4, 8], strict=False)] == [True] * 4
