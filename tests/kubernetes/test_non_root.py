"""A worker that is not root needs a workspace that it can write to."""

import shutil

from cluster_support.admission import Rejection, install_webhook
from cluster_support.cluster import Cluster, Object
from cluster_support.manifests import CLAIM, pool, workflow
from cluster_support.namespace import Namespace

NON_ROOT = {"securityContext": {"runAsUser": 1000, "runAsGroup": 1000}}
HOST_PATH = {"hostPath": {"path": "/var/lib/workspaces"}}


def new_claim(namespace: Namespace, name: str) -> Object:
    """Returns a workspace on a volume that belongs to root, as a new disk does."""
    cluster = namespace.cluster
    name = f"{namespace.name}-{name}"
    cluster.disk("cpu-a", f"/var/lib/{name}").mkdir(mode=0o755)
    on_node = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["cpu-a"]}]}
    spec = {
        "storageClassName": name,
        "capacity": {"storage": "1Gi"},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": f"/var/lib/{name}"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [on_node]}},
    }
    cluster.add_cleanup(lambda: cluster.kubectl("delete", "persistentvolume", name, "--wait=false"))
    namespace.apply({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec})
    return {"volumeClaimTemplate": {"spec": {**CLAIM["spec"], "storageClassName": name}}}


def test_it_writes_to_a_host_directory_and_to_a_new_claim(namespace: Namespace) -> None:
    workspaces = {"host": HOST_PATH, "claim": new_claim(namespace, "claim")}
    work = {"name": "work", "script": 'touch file && id -u >"$LIMPET_OUTPUT"'}
    for name, workspace in workspaces.items():
        namespace.apply(pool(name, container=NON_ROOT, workspace=workspace), workflow(name, "hard", work, pool=name))

    for name in workspaces:
        assert namespace.wait_for_success(name)["steps"][0]["output"] == 1000


def test_where_policy_forbids_the_help_the_worker_says_what_to_change(namespace: Namespace, cluster: Cluster) -> None:
    def forbid_root_and_groups(request: Object) -> None:
        spec = request["object"]["spec"]
        users = [it["securityContext"].get("runAsUser") for it in spec["initContainers"]]
        if 0 in users or "fsGroup" in spec.get("securityContext", {}):
            raise Rejection("not in this namespace")

    install_webhook(namespace, ["pods"], forbid_root_and_groups)
    namespace.apply(
        pool("host", container=NON_ROOT, workspace=HOST_PATH),
        pool("claim", container=NON_ROOT, workspace=new_claim(namespace, "claim")),
    )

    folder = f"/var/lib/workspaces/{namespace.name}/host-0"
    advice = {"host-0": f"on node cpu-a, make that user the owner of {folder}", "claim-0": "securityContext.fsGroup"}
    for worker, change in advice.items():
        message = namespace.wait_until("worker", worker, reason="WorkspaceNotWritable")["message"]
        assert "1000" in message and change in message

    shutil.chown(cluster.disk("cpu-a", folder), 1000)
    namespace.wait_until("worker", "host-0", phase="Ready")
