"""The pods of the high-availability install, and the faults that a test can cause in one of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from .cluster import Object, is_terminating
from .installer import Installer
from .nats_client import Refused, Server
from .waiting import wait_for

# The test cluster has only one node without GPUs. This gives NATS one server on each node, and keeps the operators
# apart from each other and from the workers on cpu-a.
ON_GPU_NODES = {"tolerations": [{"key": "nvidia.com/gpu", "operator": "Exists"}]}
_NOT_CPU_A = {"key": "kubernetes.io/hostname", "operator": "NotIn", "values": ["cpu-a"]}
_REQUIRED = {
    "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [{"matchExpressions": [_NOT_CPU_A]}]}
}
SPREAD = {**ON_GPU_NODES, "affinity": {"nodeAffinity": _REQUIRED}, "nats": ON_GPU_NODES}


def name_of(pod: Object) -> str:
    return str(pod["metadata"]["name"])


def container_of(pod: Object) -> Object:
    found: Object = pod["status"].get("containerStatuses", [{}])[0]
    return found


class Replicas:
    def __init__(self, installer: Installer) -> None:
        self.installer = installer
        self.release = installer.release
        self.cluster = installer.cluster

    def holder(self) -> str:
        return self.release.kubectl("get", "lease/limpet-operator", "-o=jsonpath={.spec.holderIdentity}").stdout

    def pod(self, component: str, name: str) -> Object:
        return next((pod for pod in self.release.pods(component) if name_of(pod) == name), {})

    def leader(self) -> Object:
        return wait_for("a leader", lambda: self.pod("operator", self.holder()))

    def wait_for_successor(self, leader: Object) -> None:
        wait_for("another operator to lead", lambda: self.holder() not in ("", name_of(leader)))

    def wait_for_restart(self, operator: Object) -> None:
        def restarts() -> int:
            return int(container_of(self.pod("operator", name_of(operator)))["restartCount"])

        wait_for("the operator to exit", lambda: restarts() > container_of(operator)["restartCount"])

    def has_been_replaced(self, server: Object) -> bool:
        """Whether another pod of its name is running."""
        present = self.pod("nats", name_of(server)) or server
        is_new = present["metadata"]["uid"] != server["metadata"]["uid"]
        return is_new and "running" in container_of(present).get("state", {})

    def streams(self) -> dict[str, Object]:
        """Empty while NATS cannot say."""
        try:
            return Server(self.installer).streams()
        except (OSError, KeyError, ValueError, Refused):
            return {}

    def stream_leader(self, stream: str) -> Object:
        name = wait_for(
            f"a leader of {stream}", lambda: self.streams().get(stream, {}).get("cluster", {}).get("leader")
        )
        return self.pod("nats", name)

    def wait_until_whole(self) -> None:
        """Every pod is ready and every copy of a stream is current, so that one more may fail."""

        def are_ready(component: str, count: int) -> bool:
            pods = self.release.pods(component)
            ready = [it for it in pods if container_of(it).get("ready") and not is_terminating(it)]
            return len(pods) == len(ready) == count

        def are_current() -> bool:
            followers = [stream.get("cluster", {}).get("replicas", []) for stream in self.streams().values()]
            return len(followers) >= 5 and all([it["current"] for it in some] == [True] * 2 for some in followers)

        # A container that was killed several times waits out the kubelet's back-off.
        wait_for("two operators and three servers", lambda: are_ready("operator", 2) and are_ready("nats", 3), 200)
        try:
            wait_for("the streams to be on all three servers", are_current)
        except AssertionError as error:
            copies = {name: stream.get("cluster") for name, stream in self.streams().items()}
            logs = self.release.kubectl("logs", "--selector=app.kubernetes.io/component=nats", "--prefix", "--tail=40")
            raise AssertionError(f"{error}: {copies}\n{logs.stdout}") from None

    def signal(self, action: str, pod: Object, check: bool = True) -> None:
        container = container_of(pod)["containerID"].removeprefix("containerd://")
        self.cluster.control(f"{action}-container", pod["spec"]["nodeName"], container, check=check)

    def kill(self, pod: Object) -> None:
        """SIGKILL, and a new pod. An operator that restarted in its old pod would just take up its own lease."""
        self.signal("pause", pod)
        self.release.kubectl("delete", "pod", name_of(pod), "--grace-period=1", "--wait=false")
        self.signal("kill", pod, check=False)

    def stop(self, pod: Object) -> None:
        self.release.kubectl("delete", "pod", name_of(pod), "--wait=false")

    @contextmanager
    def paused(self, pod: Object) -> Iterator[None]:
        self.signal("pause", pod)
        try:
            yield
        finally:
            self.signal("resume", pod, check=False)
