"""An external NATS server, which the chart knows only by its URL. It is set up as its administrator would."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .cluster import Object
from .installer import Installer
from .release import NAMESPACE

NAME = "outside"
HOST = f"{NAME}.{NAMESPACE}.svc"
CONFIG = """
max_control_line: 16KB
include "limpet/accounts.conf"
tls {{ cert_file: /etc/nats/{folder}/tls.crt, key_file: /etc/nats/{folder}/tls.key }}
jetstream {{ store_dir: /data, max_file_store: 2GB }}
"""


@contextmanager
def outside_nats(installer: Installer, own_keys: Path | None) -> Iterator[str]:
    """Runs the server during the block.

    If `own_keys` is a directory, the server gets a certificate from a new CA whose files go there, and this yields the
    CA's certificate. Otherwise the server uses the operator's certificate, and this yields "".
    """
    if own_keys:
        files = {"nats.conf": CONFIG.format(folder="."), **_issue_certificate(own_keys)}
    else:
        files = {"nats.conf": CONFIG.format(folder="limpet")}
    (image,) = re.findall(r"^  image: (\S+)", (installer.release.bundle / "values-offline.yaml").read_text(), re.M)
    metadata = {"name": NAME, "labels": {"app": NAME}}
    parts: list[Object] = [
        {"kind": "Secret", "stringData": files},
        {"kind": "Service", "spec": {"selector": {"app": NAME}, "ports": [{"port": 4222}]}},
        {"kind": "Pod", "spec": _pod(image)},
    ]
    items = [{"apiVersion": "v1", "metadata": metadata, **part} for part in parts]
    listing = json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    try:
        installer.release.kubectl("apply", "--filename=-", stdin=listing)
        yield files.get("ca.crt", "")
    finally:
        installer.release.kubectl("delete", "--filename=-", "--ignore-not-found", stdin=listing)


def _pod(image: str) -> Object:
    items = [{"key": key, "path": f"limpet/{key}"} for key in ("accounts.conf", "tls.crt", "tls.key")]
    sources = [{"secret": {"name": NAME}}, {"secret": {"name": "limpet-operator", "items": items}}]
    container = {
        "name": "nats",
        "image": image,
        "args": ["--config", "/etc/nats/nats.conf"],
        "volumeMounts": [{"name": "config", "mountPath": "/etc/nats"}, {"name": "data", "mountPath": "/data"}],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    return {
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [container],
        "volumes": [{"name": "config", "projected": {"sources": sources}}, {"name": "data", "emptyDir": {}}],
    }


def _issue_certificate(folder: Path) -> dict[str, str]:
    """Creates a CA and a server certificate for HOST. Returns the contents of the files by name."""

    def request(name: str, *options: str) -> None:
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
        command = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    request("ca")
    extensions = ["-addext", "basicConstraints=critical,CA:FALSE", "-addext", f"subjectAltName=DNS:{HOST}"]
    request("tls", "-CA", "ca.crt", "-CAkey", "ca.key", *extensions)
    return {name: (folder / name).read_text() for name in ("ca.crt", "tls.crt", "tls.key")}
