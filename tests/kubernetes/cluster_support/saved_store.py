"""Saves the NATS store and the Workflow statuses of a running install as a test fixture."""

import json
import tarfile
from pathlib import Path

from .installer import Installer
from .nats_client import Server
from .waiting import wait_for

EXPIRING_STREAMS = ("EVENTS", "TELEMETRY")


def save_store(installer: Installer, folder: Path) -> None:
    """Writes store.tar.gz and store-statuses.json into a directory. The operator and NATS are stopped meanwhile."""
    release = installer.release
    release.kubectl("scale", "deployment/limpet-operator", "--replicas=0")
    wait_for("the operator to stop", lambda: not release.pods("operator"))
    runs = installer.cluster.items("workflows", "--all-namespaces")
    statuses = {it["metadata"]["uid"]: it["status"] for it in runs if "phase" in it.get("status", {})}
    (folder / "store-statuses.json").write_text(json.dumps(statuses, indent=1) + "\n")

    # Remove the age limit of these streams, or a server that loads the fixture would empty them as it starts.
    # The operator sets the limit again.
    server = Server(installer)
    with server.connect_as_operator() as client:
        for name in EXPIRING_STREAMS:
            config = {**server.streams()[name]["config"], "max_age": 0}
            assert "error" not in client.request(f"$JS.API.STREAM.UPDATE.{name}", config).json()
    release.stop_nats()

    (streams,) = (it for volume in installer.nats_folders() for it in volume.rglob("streams"))
    with tarfile.open(folder / "store.tar.gz", "w:gz") as archive:
        archive.add(streams, "streams")
    release.start_nats()
    release.kubectl("scale", "deployment/limpet-operator", "--replicas=1")
    release.wait_for_operator()
