"""Limpet's Helm release, installed from the offline bundle."""

import json
import re
from pathlib import Path

from .cluster import Cluster, Object, Result, is_terminating
from .waiting import wait_for

NAMESPACE = "limpet-system"
RESTRICTED = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}


class Release:
    """Installs and upgrades the release, and stops or restarts its operator, NATS and artifact store."""

    def __init__(self, cluster: Cluster, bundle: Path) -> None:
        self.cluster = cluster
        self.bundle = bundle
        self._values = bundle / "values-offline.yaml"
        repository, tag = re.findall(r"^  (?:repository|tag): (\S+)", self._values.read_text(), re.MULTILINE)
        self.image = f"{repository}:{tag}"

    def prepare(self) -> None:
        """Loads the images and creates the release's namespace.

        The namespace enforces the restricted Pod Security level, so every test checks that the chart meets it.
        """
        self.cluster.control("load", *self.bundle.glob("images/*.tar"))
        namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE, "labels": RESTRICTED}}
        self.kubectl("apply", "--filename=-", stdin=json.dumps(namespace))

    def install(self, *settings: str, options: tuple[str, ...] = ()) -> None:
        """Installs or upgrades the release, with the bundle's values and the given NAME=VALUE settings."""
        (chart,) = self.bundle.glob("limpet-*.tgz")
        overrides = [f"--set={setting}" for setting in settings]
        self._helm("upgrade", "--install", "limpet", chart, f"--values={self._values}", *overrides, *options, "--wait")
        self.wait_for_operator()

    def upgrade(self, *settings: str, options: tuple[str, ...] = ()) -> None:
        """Upgrades the release with these settings, and restores the defaults when the test ends."""
        self.cluster.add_cleanup(self.install)
        self.install(*settings, options=options)

    def uninstall(self) -> None:
        """Uninstalls the release until the test ends."""
        self.cluster.add_cleanup(self.install)
        self._helm("uninstall", "limpet", "--wait")

    def kubectl(self, *words: str, stdin: str = "", check: bool = True) -> Result:
        return self.cluster.kubectl(f"--namespace={NAMESPACE}", *words, stdin=stdin, check=check)

    def pods(self, component: str) -> list[Object]:
        return self.cluster.items("pods", f"--namespace={NAMESPACE}", _selector(component))

    def wait_for_operator(self) -> None:
        self.kubectl("rollout", "status", "deployment/limpet-operator", "--timeout=120s")
        # A rollout counts as done while the old pod is terminating, and that pod may still lead with the old settings.
        wait_for("the old operator to go", lambda: not any(map(is_terminating, self.pods("operator"))))

    def restart_operator(self) -> None:
        self.kubectl("delete", "pod", _selector("operator"), "--timeout=60s")
        wait_for("a new operator", lambda: any(map(_is_ready, self.pods("operator"))))

    def kill_operator(self) -> None:
        """Sends SIGKILL to the operator's container. The kubelet restarts it."""
        (pod,) = self.pods("operator")
        self.cluster.add_cleanup(self.wait_for_operator)
        self.cluster.kill_container(pod, "operator")

    def stop_nats(self) -> None:
        self.cluster.add_cleanup(self.start_nats)
        self.kubectl("scale", "statefulset/limpet-nats", "--replicas=0")
        wait_for("NATS to stop", lambda: not self.pods("nats"))

    def start_nats(self) -> None:
        self.kubectl("scale", "statefulset/limpet-nats", "--replicas=1")
        wait_for("NATS to start", lambda: any(map(_is_ready, self.pods("nats"))))

    def stop_store(self) -> None:
        self.cluster.add_cleanup(self.start_store)
        self.kubectl("scale", "deployment/limpet-store", "--replicas=0")
        wait_for("the store to stop", lambda: not self.pods("store"))

    def start_store(self) -> None:
        self.kubectl("scale", "deployment/limpet-store", "--replicas=1")
        wait_for("the store to start", lambda: any(map(_is_ready, self.pods("store"))))

    def describe(self) -> str:
        """Returns the release's pods and the end of their logs, for the report of a failed test."""
        commands = [
            ("get", "pods", "--output=wide"),
            ("logs", _selector("operator"), "--tail=60"),
            ("logs", _selector("store")),
        ]
        results = [self.kubectl(*command, check=False) for command in commands]
        return "\n".join(result.stdout + result.stderr for result in results)

    def _helm(self, *words: str | Path) -> None:
        self.cluster.control("exec", "helm", f"--namespace={NAMESPACE}", *words, "--timeout=3m")


def _selector(component: str) -> str:
    return f"--selector=app.kubernetes.io/component={component}"


def _is_ready(pod: Object) -> bool:
    return any(container["ready"] for container in pod["status"].get("containerStatuses", []))
