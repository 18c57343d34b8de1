"""The release's artifact store: its volume, an S3 server in place of that, and faults in the middle of a transfer."""

import json
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .cluster import API_SERVER, SCRIPT, Cluster
from .release import Release
from .waiting import wait_for

S3_SCRIPT = SCRIPT.parents[1] / "s3" / "serve.sh"
STORE_PORT = 9443


def stored_blobs(cluster: Cluster, namespace: str) -> list[Path]:
    """Returns the files on the store's volume that hold a namespace's content."""
    return [blob for blob in cluster.folder.glob(f"disks/*/lib/volumes/*/blobs/{namespace}/*") if "#" not in blob.name]


def has_blob_with(cluster: Cluster, namespace: str, text: bytes) -> bool:
    """Returns whether a small blob of the namespace holds this text."""
    try:
        return any(
            blob.stat().st_size < 4096 and text in blob.read_bytes() for blob in stored_blobs(cluster, namespace)
        )
    except FileNotFoundError:
        # A blob was removed meanwhile.
        return has_blob_with(cluster, namespace, text)


def use_s3(release: Release) -> str:
    """Starts an S3 server, and has the release use it until the test ends. Returns the secret key."""
    cluster, address = release.cluster, API_SERVER[0]
    name = f"s3-{uuid.uuid4().hex[:8]}"
    with (cluster.folder / "logs" / f"{name}.log").open("wb") as log:
        cluster.start(S3_SCRIPT, address, cluster.folder / name, stdout=log, stderr=subprocess.STDOUT)
    credentials = cluster.folder / name / "credentials"
    wait_for("the S3 server", credentials.exists)
    key, secret = credentials.read_text().split()
    variables = f"--from-literal=AWS_ACCESS_KEY_ID={key}", f"--from-literal=AWS_SECRET_ACCESS_KEY={secret}"
    release.kubectl("create", "secret", "generic", name, *variables)
    release.upgrade(
        "artifacts.bucket.url=s3://limpet/tests",
        f"artifacts.bucket.options.endpoint=https://{address}:8334",
        f"artifacts.bucket.secret={name}",
        options=(f"--set-file=artifacts.bucket.ca={cluster.folder / name / 'ca.crt'}",),
    )
    return secret


class Stall:
    """A firewall rule on a node, which lets only so many bytes pass between its pods and the store."""

    def __init__(self, cluster: Cluster, node: str) -> None:
        self._nft = ["nsenter", f"--net={cluster.folder / 'networks' / node}", "nft"]

    def nft(self, *words: str, stdin: str = "") -> str:
        return subprocess.run([*self._nft, *words], input=stdin, capture_output=True, text=True, check=True).stdout

    def has_begun(self) -> bool:
        """Returns whether the rule has dropped anything."""
        listed = json.loads(self.nft("--json", "list", "counter", "ip", "stall", "dropped"))["nftables"]
        return any(entry.get("counter", {}).get("packets") for entry in listed)


@contextmanager
def stalling(cluster: Cluster, node: str, mebibytes: int) -> Iterator[Stall]:
    """Stalls a node's transfers during the block, once they have moved this much to or from the store's pod."""
    stall = Stall(cluster, node)
    rules = f"""
        table ip stall {{
          counter dropped {{}}
          quota allowed {{ over {mebibytes} mbytes }}
          chain forward {{
            type filter hook forward priority 0;
            tcp dport {STORE_PORT} quota name allowed counter name dropped drop
            tcp sport {STORE_PORT} quota name allowed counter name dropped drop
          }}
        }}
    """
    stall.nft("-f", "-", stdin=rules)
    try:
        yield stall
    finally:
        stall.nft("delete", "table", "ip", "stall")
