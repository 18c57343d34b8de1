"""The operator and NATS pods of the high-availability install, and fault injection for them."""

from collections.abc import Iterator
from contextlib import contextmanager

from .cluster import Object, is_terminating
from .installer import Installer
from .nats_client import Refused, Server
from .waiting import wait_for

# The test cluster has only one node without GPUs. The values in SPREAD give NATS one server on each node, and keep the
# operators apart from each other and from the workers on cpu-a.
ON_GPU_NODES = {"tolerations": [{"key": "nvidia.com/gpu", "operator": "Exists"}]}
_NOT_CPU_A = {"key": "kubernetes.io/hostname", "operator": "NotIn", "values": ["cpu-a"]}
_REQUIRED = {
    "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [{"matchExpressions": [_NOT_CPU_A]}]}
}
SPREAD = {**ON_GPU_NODES, "affinity": {"nodeAffinity": _REQUIRED}, "nats": ON_GPU_NODES}


def name_of(pod: Object) -> str:
    return str(pod["metadata"]["name"])


def container_of(pod: Object) -> Object:
    """Returns the status of the pod's first container, or an empty object if it has none yet."""
    found: Object = pod["status"].get("containerStatuses", [{}])[0]
    return found


class Replicas:
    """The two operators and three NATS servers. A method's `server` is a NATS pod."""

    def __init__(self, installer: Installer) -> None:
        self.installer = installer
        self.release = installer.release
        self.cluster = installer.cluster

    def lease_holder(self) -> str:
        """Returns the name of the pod that holds the leader election Lease."""
        return self.release.kubectl("get", "lease/limpet-operator", "-o=jsonpath={.spec.holderIdentity}").stdout

    def pod(self, component: str, name: str) -> Object:
        """Returns the named pod, or an empty object if it does not exist."""
        return next((pod for pod in self.release.pods(component) if name_of(pod) == name), {})

    def leader(self) -> Object:
        """Waits until an operator is the leader, and returns its pod."""
        return wait_for("a leader", lambda: self.pod("operator", self.lease_holder()))

    def wait_for_successor(self, leader: Object) -> None:
        wait_for("another operator to lead", lambda: self.lease_holder() not in ("", name_of(leader)))

    def wait_for_restart(self, operator: Object) -> None:
        def restarts() -> int:
            return int(container_of(self.pod("operator", name_of(operator)))["restartCount"])

        wait_for("the operator to exit", lambda: restarts() > container_of(operator)["restartCount"])

    def has_been_replaced(self, server: Object) -> bool:
        """Returns whether a new pod with the server's name is running."""
        present = self.pod("nats", name_of(server)) or server
        is_new = present["metadata"]["uid"] != server["metadata"]["uid"]
        return is_new and "running" in container_of(present).get("state", {})

    def streams(self) -> dict[str, Object]:
        """Returns the JetStream streams by name, or an empty dict while NATS is unavailable."""
        try:
            return Server(self.installer).streams()
        except (OSError, KeyError, ValueError, Refused):
            return {}

    def stream_leader(self, stream: str) -> Object:
        """Waits until a stream has a leader, and returns that server's pod."""
        name = wait_for(
            f"a leader of {stream}", lambda: self.streams().get(stream, {}).get("cluster", {}).get("leader")
        )
        return self.pod("nats", name)

    def wait_until_healthy(self) -> None:
        """Waits until every pod is ready and every stream replica is current, so that one more fault is tolerated."""

        def are_ready(component: str, count: int) -> bool:
            pods = self.release.pods(component)
            ready = [it for it in pods if container_of(it).get("ready") and not is_terminating(it)]
            return len(pods) == len(ready) == count

        def are_current() -> bool:
            followers = [stream.get("cluster", {}).get("replicas", []) for stream in self.streams().values()]
            return len(followers) >= 5 and all([it["current"] for it in some] == [True] * 2 for some in followers)

        # The timeout is long because a container that was killed several times waits for the kubelet's backoff.
        wait_for("two operators and three servers", lambda: are_ready("operator", 2) and are_ready("nats", 3), 200)
        try:
            wait_for("the streams to be on all three servers", are_current)
        except AssertionError as error:
            copies = {name: stream.get("cluster") for name, stream in self.streams().items()}
            logs = self.release.kubectl("logs", "--selector=app.kubernetes.io/component=nats", "--prefix", "--tail=40")
            raise AssertionError(f"{error}: {copies}\n{logs.stdout}") from None

    def signal(self, action: str, pod: Object, check: bool = True) -> None:
        """Signals the pod's first container. `action` is "kill", "pause" or "resume"."""
        self.cluster.signal_container(action, pod, container_of(pod)["name"], check=check)

    def kill(self, pod: Object) -> None:
        """Kills the pod's container with SIGKILL, and has the pod replaced.

        The pod is deleted because an operator that restarted in its old pod would just take over its own Lease.
        """
        self.signal("pause", pod)
        self.release.kubectl("delete", "pod", name_of(pod), "--grace-period=1", "--wait=false")
        self.signal("kill", pod, check=False)

    def stop(self, pod: Object) -> None:
        """Deletes the pod, which shuts down gracefully."""
        self.release.kubectl("delete", "pod", name_of(pod), "--wait=false")

    @contextmanager
    def paused(self, pod: Object) -> Iterator[None]:
        """Suspends the pod's container with SIGSTOP during the block."""
        self.signal("pause", pod)
        try:
            yield
        finally:
            self.signal("resume", pod, check=False)
