"""Runs `kubectl limpet` as a user whose only permission is the `edit` role in one namespace."""

import fcntl
import json
import os
import pty
import struct
import subprocess
import termios
from pathlib import Path
from typing import Any

from .cluster import TOOLS, Object, Result
from .namespace import Namespace, parse_table
from .terminal import Terminal
from .waiting import wait_for


class User:
    """A service account with its own home directory and kubeconfig, and the bundle's plugin on its PATH."""

    def __init__(self, namespace: Namespace, bundle: Path) -> None:
        self.namespace = namespace
        self.home = namespace.cluster.folder / "users" / namespace.name
        self.home.mkdir(parents=True)
        self.kubeconfig = self.home / "kubeconfig"
        self.kubeconfig.write_text(json.dumps(self._create_account()))
        (self.home / "kubectl_complete-limpet").symlink_to(bundle / "kubectl-limpet")
        path = os.pathsep.join([str(bundle), str(self.home), str(TOOLS), os.defpath])
        self._kubectl = ["env", "-i", f"PATH={path}", f"HOME={self.home}", f"KUBECONFIG={self.kubeconfig}"]
        wait_for("the role to count", lambda: self.kubectl("get", "workflows", check=False).returncode == 0)

    def kubectl(self, *words: str | Path, settings: tuple[str, ...] = (), **options: Any) -> Result:
        """Runs kubectl as this user. `settings` are NAME=VALUE pairs for its environment."""
        return self.namespace.cluster.control("exec", *self._kubectl, *settings, "kubectl", *words, **options)

    def limpet(self, *words: str | Path, **options: Any) -> Result:
        return self.kubectl("limpet", *words, **options)

    def lines(self, *words: str) -> list[str]:
        return self.limpet(*words).stdout.splitlines()

    def table(self, *words: str) -> list[dict[str, str]]:
        return parse_table(self.limpet(*words).stdout)

    def json(self, *words: str) -> Any:
        return json.loads(self.limpet(*words, "--output=json").stdout)

    def refusal(self, *words: str | Path) -> str:
        """Runs a plugin command that must fail, and returns its standard error."""
        result = self.limpet(*words, check=False)
        assert result.returncode == 1, result
        return result.stderr

    def save(self, *manifests: Object) -> Path:
        """Writes the manifests to a file in the user's home directory, and returns its path."""
        file = self.home / f"{manifests[0]['metadata']['name']}.json"
        file.write_text(json.dumps({"apiVersion": "v1", "kind": "List", "items": manifests}))
        return file

    def start(self, *words: str | Path, output: Path) -> subprocess.Popen[bytes]:
        """Starts a plugin command in the background, with its standard output going to a file."""
        with output.open("wb") as file:
            return self.namespace.cluster.start(*self._kubectl, "kubectl", "limpet", *words, stdout=file)

    def in_terminal(self, *words: str | Path, columns: int = 80, settings: tuple[str, ...] = ()) -> Terminal:
        """Starts a plugin command in a pseudo-terminal."""
        screen, device = pty.openpty()
        fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("HHHH", 24, columns, 0, 0))
        command = [*self._kubectl, "TERM=xterm", *settings, "kubectl", "limpet", *words]
        process = self.namespace.cluster.start(*command, stdin=device, stdout=device, stderr=device)
        os.close(device)
        return Terminal(process, screen, columns)

    def _create_account(self) -> Object:
        """Creates the service account and its role binding, and returns a kubeconfig for it."""
        admin = self.namespace
        name = self.namespace.name
        admin.kubectl("create", "serviceaccount", "user")
        admin.kubectl("create", "rolebinding", "user", "--clusterrole=edit", f"--serviceaccount={name}:user")
        token = admin.kubectl("create", "token", "user").stdout.strip()
        (cluster,) = json.loads(admin.kubectl("config", "view", "--output=json").stdout)["clusters"]
        contexts = {"own": name, "foreign": "default"}
        return {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "own",
            "clusters": [cluster],
            "users": [{"name": "user", "user": {"token": token}}],
            "contexts": [
                {"name": context, "context": {"cluster": cluster["name"], "user": "user", "namespace": namespace}}
                for context, namespace in contexts.items()
            ],
        }
