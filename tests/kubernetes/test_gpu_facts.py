"""Runs are placed by the properties of a worker's GPUs and node, whichever source reports them."""

import json

import pytest

from cluster_support.cluster import Cluster, Object
from cluster_support.manifests import GPU, pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness


def needing(name: str, **gpu: object) -> Object:
    return workflow(name, "soft", step("work"), resources={"gpu": {"count": 1, **gpu}})


def claiming_pool(claim_template: str) -> Object:
    claiming = pool("dra", container={"resources": {"claims": [{"name": "gpu"}]}})
    pod = claiming["spec"]["template"]["spec"]
    pod["resourceClaims"] = [{"name": "gpu", "resourceClaimTemplateName": claim_template}]
    del pod["nodeSelector"]
    return claiming


def test_runs_land_by_model_memory_and_node_label(namespace: Namespace, witness: Witness, cluster: Cluster) -> None:
    projected = ["team", "example.com/*"]
    namespace.start_pools(*(pool(it, it, gpus=1, projectNodeLabels=projected) for it in ("gpu-a", "gpu-b")))
    cases = [
        (needing("a100", models=["a100", "H100"]), "gpu-a"),
        (needing("t4", models=["T4"]), "gpu-b"),
        # The card reports 40537 MiB, which is less than 40Gi.
        (needing("large", memory="40Gi"), "gpu-a"),
        (needing("ampere", computeCapability="8.0"), "gpu-a"),
        (workflow("search", "hard", step("work"), affinity={"team": "search"}), "gpu-a"),
        (workflow("vision", "hard", step("work"), affinity={"team": "vision"}), "gpu-b"),
    ]
    # One at a time, so that both workers are free for each.
    for run, node in cases:
        name = run["metadata"]["name"]
        namespace.apply(run)
        namespace.wait_for_success(name)
        assert [entry.node for entry in witness.starts(name)] == [node]

    unplaced = {"a10": "A10", "huge": "80Gi", "racked": "example.com/rack=r7"}
    racked = workflow("racked", "none", step("work"), affinity={"example.com/rack": "r7", "limpet.dev/gpu-model": "T4"})
    namespace.apply(needing("a10", models=["A10"]), needing("huge", memory="80Gi"), racked)
    for name, shortfall in unplaced.items():
        assert shortfall in namespace.wait_until("workflow", name, reason="NoMatchingWorker")["message"]

    # Feature discovery takes its labels away while it restarts.
    cluster.label("gpu-b", "nvidia.com/gpu.product", None)
    cluster.label("gpu-b", "example.com/rack", "r7")
    assert namespace.wait_for_success("racked")["node"] == "gpu-b"
    assert witness.starts("a10") + witness.starts("huge") == []


def test_hard_runs_on_one_worker_each_keep_a_device_of_their_own(namespace: Namespace, witness: Witness) -> None:
    record = 'echo "$CUDA_VISIBLE_DEVICES" >>"/witness/devices.$LIMPET_RUN"'
    steps = [step("first", record, gated=True), step("second", record, after="first")]
    names = ["one", "two", "three"]
    namespace.start_pools(pool("pair", "gpu-a", gpus=2, slots=3))
    namespace.apply(*(workflow(name, "hard", *steps, resources=GPU) for name in names))
    assert "GPU" in namespace.wait_until("workflow", "three", reason="WaitingForCapacity")["message"]

    for name in ("two", "three", "one"):
        witness.open_gate(name, "first")
        namespace.wait_for_success(name)
    one, two, three = (witness.lines(f"devices.{name}") for name in names)
    assert sorted([one, two]) == [["0", "0"], ["1", "1"]]
    assert three == two


def test_a_worker_with_a_claim_has_the_facts_of_the_device_that_the_scheduler_chose(
    namespace: Namespace, cluster: Cluster
) -> None:
    """No driver is here to prepare the device, so the pod never starts. The node's labels name another GPU."""

    if cluster.minor_version() < 34:
        pytest.skip("DRA needs Kubernetes 1.34")

    def resource(kind: str, **spec: object) -> Object:
        return {"apiVersion": "resource.k8s.io/v1", "kind": kind, "metadata": {"name": namespace.name}, "spec": spec}

    def device(name: str, product: str, memory: str, capability: str) -> Object:
        attributes = {"productName": {"string": product}, "cudaComputeCapability": {"version": capability}}
        return {"name": name, "attributes": attributes, "capacity": {"memory": {"value": memory}}}

    devices = [
        device("gpu-0", "NVIDIA L4", "23034Mi", "8.9.0"),
        device("gpu-1", "NVIDIA H100 PCIe", "81559Mi", "9.0.0"),
    ]
    stock = {"name": "gpu-b", "generation": 1, "resourceSliceCount": 1}
    is_large = "device.capacity['gpu.nvidia.com'].memory.isGreaterThan(quantity('40Gi'))"
    request = {"deviceClassName": namespace.name, "selectors": [{"cel": {"expression": is_large}}]}

    cluster.add_cleanup(lambda: cluster.kubectl("delete", "resourceslice,deviceclass", namespace.name))
    namespace.apply(
        resource("DeviceClass", selectors=[{"cel": {"expression": "device.driver == 'gpu.nvidia.com'"}}]),
        resource("ResourceSlice", driver="gpu.nvidia.com", nodeName="gpu-b", pool=stock, devices=devices),
        resource("ResourceClaimTemplate", spec={"devices": {"requests": [{"name": "gpu", "exactly": request}]}}),
        claiming_pool(namespace.name),
    )

    gpu = wait_for("the worker's GPU", lambda: namespace.status("worker", "dra-0").get("gpu"))
    assert (gpu["summary"], gpu["memory"], gpu["computeCapability"]) == ("1xH100", "80Gi", "9.0")
    assert gpu["source"] == "resource-slice"
    (claim,) = namespace.items("resourceclaims")
    assert [result["device"] for result in claim["status"]["allocation"]["devices"]["results"]] == ["gpu-1"]
    wait_for("the worker's label", lambda: namespace.items("workers", "--selector=limpet.dev/gpu-model=H100"))


def test_a_worker_with_a_claim_says_so_if_the_cluster_is_too_old(namespace: Namespace, cluster: Cluster) -> None:
    if cluster.minor_version() >= 34:
        pytest.skip("this cluster has DRA")
    namespace.apply(claiming_pool("any"))
    wait_for("the message", lambda: "Kubernetes 1.34" in namespace.poll_status("worker", "dra-0").get("message", ""))


def test_nvidia_smi_speaks_only_where_the_node_does_not(namespace: Namespace, cluster: Cluster) -> None:
    """The node with no labels gets two GPUs. One worker there has nvidia-smi, as does one on a labelled node."""

    def set_gpus(count: str | None) -> None:
        patch = {"status": {part: {"nvidia.com/gpu": count} for part in ("capacity", "allocatable")}}
        cluster.kubectl("patch", "node/cpu-a", "--subresource=status", "--type=merge", f"--patch={json.dumps(patch)}")

    cluster.add_cleanup(lambda: set_gpus(None))
    set_gpus("2")
    driver = {"env": [{"name": "PATH", "value": "/witness/programs:/usr/bin:/bin"}]}
    namespace.start_pools(pool("mute", gpus=1))
    namespace.apply(needing("run", models=["L4"], memory="20Gi"))
    assert "unknown" in namespace.wait_until("workflow", "run", reason="NoMatchingWorker")["message"]

    namespace.start_pools(pool("probed", gpus=1, container=driver), pool("labelled", "gpu-b", 1, container=driver))
    assert namespace.wait_for_success("run")["worker"] == "probed-0"
    gpus = {
        name: (it["gpu"].get("model"), it["gpu"].get("source")) for name, it in namespace.statuses("workers").items()
    }
    assert gpus == {"mute-0": (None, None), "probed-0": ("L4", "nvidia-smi"), "labelled-0": ("T4", "feature-discovery")}

    # As on GKE, where a label gives only the model, and the driver is not on the image's PATH.
    namespace.kubectl("delete", "workerpools", "--all", "--cascade=foreground")
    cluster.label("cpu-a", "cloud.google.com/gke-accelerator", "nvidia-l4")
    mount = {"name": "driver", "mountPath": "/usr/local/nvidia/bin"}
    gke = pool("gke", gpus=1, container={"volumeMounts": [mount]})
    programs = {"path": str(namespace.witness.folder / "programs")}
    gke["spec"]["template"]["spec"]["volumes"] = [{"name": "driver", "hostPath": programs}]
    needs = {"gpu": {"count": 1, "models": ["L4"], "memory": "20Gi", "computeCapability": "8.9"}}
    namespace.apply(gke, workflow("gke", "none", {"name": "work", "script": ":"}, resources=needs), witnessed=False)
    namespace.wait_for_success("gke")
    assert namespace.status("worker", "gke-0")["gpu"]["source"] == "cloud-labels"
