"""The cluster of tests/cluster, and the faults that a test can cause in it."""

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

from .waiting import PATIENCE, wait_for

SCRIPT = Path(__file__).resolve().parents[2] / "cluster" / "cluster.sh"
TOOLS = SCRIPT.parents[2] / ".tools" / "bin"
API_SERVER = ("10.200.0.1", 6443)
CLONE_NEWNET = 0x40000000
PRIORITY_LOCK = Path("/var/tmp/limpet-priority.lock")

T = TypeVar("T")
Object = dict[str, Any]
Result = subprocess.CompletedProcess[str]


class Cluster:
    def __init__(self, name: str) -> None:
        self.folder = Path(f"/var/tmp/limpet-cluster-{name}")
        self._network = self.folder / "networks" / "control-plane"
        self._pki = self.folder / "pki"
        self._environment = {**os.environ, "LIMPET_CLUSTER": name}
        self._repairs: list[Callable[[], object]] = []

    def control(self, *words: str | Path, stdin: str = "", check: bool = True, limit: float = 300) -> Result:
        """Run a command of cluster.sh."""
        return _run([SCRIPT, *words], self._environment, stdin, check, limit)

    @contextmanager
    def removed_afterwards(self) -> Iterator[None]:
        """Remove the cluster when the block ends or this process dies: after Ctrl-C, pytest-xdist kills its workers."""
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
        """Start a program on the cluster's network, and do not wait for it."""
        process = subprocess.Popen([SCRIPT, "exec", *words], env=self._environment, **options)
        self.afterwards(process.kill)
        return process

    def kubectl(self, *words: str | Path, stdin: str = "", check: bool = True) -> Result:
        """Like `cluster.sh exec kubectl`, at half the CPU time. The tests call it thousands of times."""
        environment = {
            "PATH": os.environ["PATH"],
            "KUBECONFIG": str(self._pki / "admin.kubeconfig"),
            "KUBECACHEDIR": str(self.folder / "kubectl-cache"),
            "GOGC": "off",
        }
        return _run(["nsenter", f"--net={self._network}", TOOLS / "kubectl", *words], environment, stdin, check, 300)

    def on_network(self, make_socket: Callable[[], T]) -> T:
        """Make a socket on the control plane's network. It stays there, so only a passing thread need enter that."""

        def enter_and_make() -> T:
            with self._network.open() as network:
                if ctypes.CDLL(None, use_errno=True).setns(network.fileno(), CLONE_NEWNET) != 0:
                    raise OSError(os.strerror(ctypes.get_errno()))
            return make_socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_make).result()

    def dial(self, address: str, port: int) -> socket.socket:
        return self.on_network(lambda: socket.create_connection((address, port), timeout=PATIENCE))

    def read(self, path: str) -> Object:
        """What the API server has at a path, or an empty object. Polling with kubectl would take a third of a core."""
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
        found: list[Object] = json.loads(self.kubectl("get", *words, "--output=json").stdout)["items"]
        return found

    def is_up(self) -> bool:
        return self.kubectl("get", "--raw=/readyz", check=False).returncode == 0

    def disk(self, node: str, path: str) -> Path:
        """Where a node keeps a path of its /var/lib."""
        return self.folder / "disks" / node / Path(path).relative_to("/var")

    @contextmanager
    def high_priority(self) -> Iterator[None]:
        """Give this cluster most of the CPU. The machine's clusters take turns, since two cannot both have that."""
        with PRIORITY_LOCK.open("a") as lock:
            wait_for("another cluster to give up its high priority", lambda: try_lock(lock), limit=900)
            self.control("priority", "high")
            try:
                yield
            finally:
                self.control("priority", "normal")

    def power_off(self, node: str) -> None:
        self.afterwards(lambda: self.control("power-on", node))
        self.control("power-off", node)

    def disconnect(self, node: str) -> None:
        self.afterwards(lambda: self.control("power-on", node))
        self.control("disconnect", node)

    @contextmanager
    def dropping(self, direction: str, packets: str) -> Iterator[None]:
        """Give the control plane a firewall. `direction` is input or output, and `packets` an nftables match."""
        chain = f"chain drops {{ type filter hook {direction} priority 0; {packets} drop; }}"
        self.control("exec", "nft", "-f", "-", stdin=f"table ip firewall {{\n{chain}\n}}\n")
        try:
            yield
        finally:
            self.control("exec", "nft", "delete", "table", "ip", "firewall")

    def kill_container(self, pod: Object, name: str) -> None:
        (status,) = (it for it in pod["status"]["containerStatuses"] if it["name"] == name)
        self.control("kill-container", pod["spec"]["nodeName"], status["containerID"].removeprefix("containerd://"))

    def minor_version(self) -> int:
        return int(self.read("/version")["minor"].rstrip("+"))

    def cordon(self, node: str) -> None:
        self.afterwards(lambda: self.kubectl("uncordon", node))
        self.kubectl("cordon", node)

    def taint(self, node: str, key: str) -> None:
        self.afterwards(lambda: self.kubectl("taint", "node", node, f"{key}-"))
        self.kubectl("taint", "node", node, f"{key}:NoSchedule")

    def label(self, node: str, key: str, value: str | None) -> None:
        """Set a node's label, or remove it."""

        def assign(value: str | None) -> None:
            self.kubectl("label", "node", node, "--overwrite", f"{key}-" if value is None else f"{key}={value}")

        (found,) = self.items("nodes", f"--field-selector=metadata.name={node}")
        self.afterwards(lambda: assign(found["metadata"]["labels"].get(key)))
        assign(value)

    def destroy(self, gpu_node: str) -> None:
        """As when a cloud takes a machine back: the power goes, and then the Node."""
        self.afterwards(lambda: self.control("add-gpus", gpu_node))
        self.power_off(gpu_node)
        self.kubectl("delete", "node", gpu_node)

    def free_released_volumes(self) -> None:
        """The stock of volumes is small, and a kept cluster would run out."""
        for volume in self.items("persistentvolumes"):
            if volume["status"]["phase"] == "Released":
                self.kubectl("patch", "pv", volume["metadata"]["name"], '--patch={"spec": {"claimRef": null}}')

    def afterwards(self, repair: Callable[[], object]) -> None:
        """Have something undone when the test ends, however it ends."""
        self._repairs.append(repair)

    def repair(self) -> None:
        while self._repairs:
            self._repairs.pop()()


def is_terminating(pod: Object) -> bool:
    return "deletionTimestamp" in pod["metadata"]


def try_lock(file: IO[str]) -> bool:
    """Lock a file until it is closed. False if another holds a lock on it."""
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
