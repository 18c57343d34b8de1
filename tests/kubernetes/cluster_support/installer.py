"""Helm installs with values that an upgrade cannot apply, or that `--set` cannot express."""

import base64
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .cluster import Object, Result
from .release import NAMESPACE, Release
from .waiting import wait_for


class Installer:
    """Installs, renders and erases the release, with values given as an object."""

    def __init__(self, release: Release) -> None:
        self.release = release
        self.cluster = release.cluster
        (self.chart,) = release.bundle.glob("limpet-*.tgz")
        self.ha_values = f"--values={release.bundle / 'values-ha.yaml'}"
        self._offline_values = f"--values={release.bundle / 'values-offline.yaml'}"

    def helm(self, *words: str | Path, stdin: str = "", check: bool = True) -> Result:
        return self.cluster.control("exec", "helm", f"--namespace={NAMESPACE}", *words, stdin=stdin, check=check)

    def render(self, values: Object) -> Result:
        """Runs `helm template` with these values on top of the bundle's."""
        return self.helm("template", "limpet", self.chart, self._offline_values, "--values=-", stdin=json.dumps(values))

    def parse(self, manifests: str) -> list[Object]:
        """Returns the objects in YAML text. kubectl parses it, because Python has no built-in YAML parser."""
        words = ["patch", "--local", "--filename=-", "--type=merge", "--patch={}", "--output=jsonpath={@}{'\\n'}"]
        return [json.loads(line) for line in self.cluster.kubectl(*words, stdin=manifests).stdout.splitlines()]

    def install(self, values: Object, *options: str, check: bool = True) -> Result:
        """Installs or upgrades the release, with these values on top of the bundle's."""
        words = ["upgrade", "--install", "limpet", self.chart, self._offline_values, *options, "--values=-"]
        result = self.helm(*words, "--wait", "--timeout=3m", stdin=json.dumps(values), check=check)
        self.release.wait_for_operator()
        return result

    @contextmanager
    def clean_slate(self) -> Iterator[None]:
        """Erases the release, its keys and its history before the block, and makes a new default install after it."""
        try:
            self.erase()
            yield
        finally:
            self.erase()
            self.release.install()

    def erase(self) -> None:
        """Uninstalls the release, and deletes its Secret, its Lease and its claims with their data."""
        self.helm("uninstall", "limpet", "--no-hooks", "--ignore-not-found")
        wait_for("the release's pods to go", lambda: not any(map(self.release.pods, ("operator", "nats", "store"))))
        self.release.kubectl("delete", "secret,lease", "limpet-operator", "--ignore-not-found")
        self._empty(self._folders(""))
        self.release.kubectl("delete", "persistentvolumeclaims", "--all")

        def is_free() -> bool:
            self.cluster.free_released_volumes()
            return not self._volumes()

        wait_for("its volumes to be free", is_free)

    def erase_history(self) -> None:
        """Empties the volumes of NATS, which must not be running."""
        self._empty(self.nats_folders())

    def _empty(self, folders: list[Path]) -> None:
        for folder in folders:
            for entry in folder.iterdir():
                if entry.is_dir():
                    shutil.rmtree(entry)
                else:
                    entry.unlink()

    def nats_folders(self) -> list[Path]:
        """Returns the directories on this machine that hold the volumes of NATS."""
        return self._folders("data-limpet-nats-")

    def _folders(self, claim_prefix: str) -> list[Path]:
        folders = []
        for volume in self._volumes():
            if not volume["spec"]["claimRef"]["name"].startswith(claim_prefix):
                continue
            # A volume is named NODE-NUMBER.
            node = volume["metadata"]["name"].rpartition("-")[0]
            folders.append(self.cluster.disk(node, volume["spec"]["hostPath"]["path"]))
        return folders

    def secret(self) -> dict[str, str]:
        """Returns the decoded data of the operator's Secret."""
        data = json.loads(self.release.kubectl("get", "secret/limpet-operator", "--output=json").stdout)["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def _volumes(self) -> list[Object]:
        """Returns the PersistentVolumes that are claimed from the release's namespace."""
        volumes = self.cluster.items("persistentvolumes")
        return [it for it in volumes if it["spec"].get("claimRef", {}).get("namespace") == NAMESPACE]
