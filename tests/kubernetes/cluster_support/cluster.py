"""Access to the test cluster of tests/cluster, and fault injection for its nodes, containers and network."""

import ctypes
import fcntl
import http.client
import json
import os
import socket
import ssl
import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

from .waiting import DEFAULT_TIMEOUT, wait_for

SCRIPT = Path(__file__).resolve().parents[2] / "cluster" / "cluster.sh"
TOOLS = SCRIPT.parents[2] / ".tools" / "bin"
API_SERVER = ("10.200.0.1", 6443)
CLONE_NEWNET = 0x40000000
PRIORITY_LOCK = Path("/var/tmp/limpet-priority.lock")

T = TypeVar("T")
Object = dict[str, Any]
Result = subprocess.CompletedProcess[str]


class Cluster:
    """One test cluster, and the cleanups that undo the current test's changes to it."""

    def __init__(self, name: str) -> None:
        self.folder = Path(f"/var/tmp/limpet-cluster-{name}")
        self._network = self.folder / "networks" / "control-plane"
        self._pki = self.folder / "pki"
        self._environment = {**os.environ, "LIMPET_CLUSTER": name}
        self._cleanups: list[Callable[[], object]] = []

    def control(self, *words: str | Path, stdin: str = "", check: bool = True, limit: float = 300) -> Result:
        """Runs a command of cluster.sh. `limit` is its timeout in seconds."""
        return _run([SCRIPT, *words], self._environment, stdin, check, limit)

    @contextmanager
    def removed_afterwards(self) -> Iterator[None]:
        """Removes the cluster when the block ends or this process dies.

        A separate process does the removal once its standard input closes, because pytest-xdist kills its workers after
        Ctrl-C.
        """
        remover = subprocess.Popen(
            ["sh", "-c", 'read -r _; exec "$0" down', SCRIPT],
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        try:
            yield
        finally:
            _, errors = remover.communicate(timeout=300)
            assert remover.returncode == 0, f"down failed:\n{errors}"

    def start(self, *words: str | Path, **options: Any) -> subprocess.Popen[bytes]:
        """Starts a program in the background on the cluster's network. It is killed when the test ends."""
        process = subprocess.Popen([SCRIPT, "exec", *words], env=self._environment, **options)
        self.add_cleanup(process.kill)
        return process

    def kubectl(self, *words: str | Path, stdin: str = "", check: bool = True) -> Result:
        """Runs kubectl as the cluster's administrator.

        This takes half the CPU time of `cluster.sh exec kubectl`, and the tests call it thousands of times.
        """
        environment = {
            "PATH": os.environ["PATH"],
            "KUBECONFIG": str(self._pki / "admin.kubeconfig"),
            "KUBECACHEDIR": str(self.folder / "kubectl-cache"),
            "GOGC": "off",
        }
        return _run(["nsenter", f"--net={self._network}", TOOLS / "kubectl", *words], environment, stdin, check, 300)

    def on_network(self, make_socket: Callable[[], T]) -> T:
        """Calls `make_socket` in the control plane's network namespace, and returns the result.

        A socket stays in the namespace in which it was created, so only a short-lived thread has to enter it.
        """

        def enter_and_make() -> T:
            with self._network.open() as network:
                if ctypes.CDLL(None, use_errno=True).setns(network.fileno(), CLONE_NEWNET) != 0:
                    raise OSError(os.strerror(ctypes.get_errno()))
            return make_socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_make).result()

    def dial(self, address: str, port: int) -> socket.socket:
        """Opens a TCP connection from the control plane's network."""
        return self.on_network(lambda: socket.create_connection((address, port), timeout=DEFAULT_TIMEOUT))

    def read(self, path: str) -> Object:
        """Returns the object at a path of the API server, or an empty object if there is none.

        This calls the API directly, because polling with kubectl would take a third of a core.
        """
        context = ssl.create_default_context(cafile=self._pki / "ca.crt")
        # Python 3.13 and later ask for certificate extensions that the cluster's CA lacks.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.load_cert_chain(self._pki / "admin.crt", self._pki / "admin.key")
        with closing(http.client.HTTPConnection(*API_SERVER)) as connection:
            connection.sock = context.wrap_socket(self.dial(*API_SERVER), server_hostname=API_SERVER[0])
            connection.request("GET", path)
            response = connection.getresponse()
            body = response.read()
        if response.status == 404:
            return {}
        assert response.status == 200, f"GET {path} failed with {response.status}: {body!r}"
        found: Object = json.loads(body)
        return found

    def items(self, *words: str) -> list[Object]:
        """Returns the objects that `kubectl get` lists for these arguments."""
        found: list[Object] = json.loads(self.kubectl("get", *words, "--output=json").stdout)["items"]
        return found

    def is_up(self) -> bool:
        return self.kubectl("get", "--raw=/readyz", check=False).returncode == 0

    def disk(self, node: str, path: str) -> Path:
        """Returns the path on this machine of a path under the node's /var/lib."""
        return self.folder / "disks" / node / Path(path).relative_to("/var")

    @contextmanager
    def high_priority(self) -> Iterator[None]:
        """Gives this cluster most of the CPU during the block.

        Only one of the machine's clusters can have that at a time, so they take turns through a lock.
        """
        with PRIORITY_LOCK.open("a") as lock:
            wait_for("another cluster to give up its high priority", lambda: try_lock(lock), limit=900)
            self.control("priority", "high")
            try:
                yield
            finally:
                self.control("priority", "normal")

    def power_off(self, node: str) -> None:
        """Cuts a node's power until the test ends."""
        self.add_cleanup(lambda: self.control("power-on", node))
        self.control("power-off", node)

    def disconnect(self, node: str) -> None:
        """Disconnects a node from the network until the test ends. Its pods keep running."""
        self.add_cleanup(lambda: self.control("power-on", node))
        self.control("disconnect", node)

    @contextmanager
    def dropping_packets(self, direction: str, packets: str) -> Iterator[None]:
        """Drops matching packets in the control plane's firewall during the block.

        `direction` is "input" or "output", and `packets` is an nftables match.
        """
        chain = f"chain drops {{ type filter hook {direction} priority 0; {packets} drop; }}"
        self.control("exec", "nft", "-f", "-", stdin=f"table ip firewall {{\n{chain}\n}}\n")
        try:
            yield
        finally:
            self.control("exec", "nft", "delete", "table", "ip", "firewall")

    def signal_container(self, action: str, pod: Object, name: str, check: bool = True) -> None:
        """Signals the pod's container of this name. `action` is "kill", "pause" or "resume"."""
        (status,) = (it for it in pod["status"]["containerStatuses"] if it["name"] == name)
        container_id = status["containerID"].removeprefix("containerd://")
        self.control(f"{action}-container", pod["spec"]["nodeName"], container_id, check=check)

    def kill_container(self, pod: Object, name: str) -> None:
        self.signal_container("kill", pod, name)

    def minor_version(self) -> int:
        return int(self.read("/version")["minor"].rstrip("+"))

    def cordon(self, node: str) -> None:
        """Cordons a node until the test ends."""
        self.add_cleanup(lambda: self.kubectl("uncordon", node))
        self.kubectl("cordon", node)

    def taint(self, node: str, key: str) -> None:
        """Gives a node a NoSchedule taint until the test ends."""
        self.add_cleanup(lambda: self.kubectl("taint", "node", node, f"{key}-"))
        self.kubectl("taint", "node", node, f"{key}:NoSchedule")

    def label(self, node: str, key: str, value: str | None) -> None:
        """Sets a node's label until the test ends. A value of None removes the label."""

        def assign(value: str | None) -> None:
            self.kubectl("label", "node", node, "--overwrite", f"{key}-" if value is None else f"{key}={value}")

        (found,) = self.items("nodes", f"--field-selector=metadata.name={node}")
        self.add_cleanup(lambda: assign(found["metadata"]["labels"].get(key)))
        assign(value)

    def destroy(self, gpu_node: str) -> None:
        """Powers a node off and then deletes its Node object, as when a cloud provider reclaims a machine."""
        self.add_cleanup(lambda: self.control("add-gpus", gpu_node))
        self.power_off(gpu_node)
        self.kubectl("delete", "node", gpu_node)

    def free_released_volumes(self) -> None:
        """Makes released PersistentVolumes available again. There are few, and a kept cluster would run out."""
        for volume in self.items("persistentvolumes"):
            if volume["status"]["phase"] == "Released":
                self.kubectl("patch", "pv", volume["metadata"]["name"], '--patch={"spec": {"claimRef": null}}')

    def add_cleanup(self, cleanup: Callable[[], object]) -> None:
        """Registers a function to call when the test ends, whether it passes or fails."""
        self._cleanups.append(cleanup)

    def run_cleanups(self) -> None:
        """Calls the registered cleanups, the most recent first."""
        while self._cleanups:
            cleanup = self._cleanups.pop()
            cleanup()


def is_terminating(pod: Object) -> bool:
    return "deletionTimestamp" in pod["metadata"]


def try_lock(file: IO[str]) -> bool:
    """Locks a file until it is closed. Returns False if the file is already locked."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _run(command: list[str | Path], environment: dict[str, str], stdin: str, check: bool, limit: float) -> Result:
    result = subprocess.run(
        command, input=stdin, env=environment, capture_output=True, text=True, timeout=limit, check=False
    )
    if check and result.returncode != 0:
        raise AssertionError(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result
