"""Installs whose NATS differs from the default one, each installed from scratch."""

import json
import ssl
import time
from collections.abc import Iterator
from pathlib import Path

import pytest

from cluster_support.cluster import Object
from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.nats_client import Server
from cluster_support.outside_nats import HOST, outside_nats
from cluster_support.release import Release
from cluster_support.replicas import container_of
from cluster_support.ticker import Ticker
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness


@pytest.fixture(scope="module")
def installer(release: Release) -> Iterator[Installer]:
    installer = Installer(release)
    with installer.clean_slate():
        yield installer


def test_a_certificate_that_is_due_is_renewed_and_loaded_while_steps_go_on(
    installer: Installer, namespace: Namespace, release: Release
) -> None:
    def containers() -> list[str]:
        pods = release.pods("nats") + namespace.items("pods")
        return [container_of(pod)["containerID"] for pod in pods]

    installer.erase()
    installer.install({"nats": {"certificateLifetime": "10m"}}, installer.ha_values)
    namespace.start_pools(pool("cpu"))
    # These clients keep trusting the first CA certificate, as the agent does.
    servers = [Server(installer, pod) for pod in release.pods("nats")]
    ticker = Ticker(namespace)
    old = installer.secret()
    before = containers()
    assert {server.certificate() for server in servers} == {ssl.PEM_cert_to_DER_cert(old["tls.crt"])}

    # Bring the recorded expiry forward, instead of waiting for seven minutes.
    soon = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 180))
    release.kubectl("patch", "secret/limpet-operator", f"--patch={json.dumps({'stringData': {'expires': soon}})}")
    wait_for("a new certificate", lambda: installer.secret()["tls.crt"] != old["tls.crt"])
    new = installer.secret()
    # Any change to a pod has the kubelet refresh its volumes now, and not in a minute or two.
    release.kubectl("annotate", "pods", "--selector=app.kubernetes.io/component=nats", "refreshed=true")
    wanted = {ssl.PEM_cert_to_DER_cert(new["tls.crt"])}
    wait_for("every server to load it", lambda: {server.certificate() for server in servers} == wanted, limit=180)

    ticker.wait_for_more(30)
    assert ticker.longest_pause() < 15
    assert containers() == before
    assert {key for key in old if old[key] != new[key]} == {
        "ca.crt",
        "tls.crt",
        "tls.key",
        "store.crt",
        "store.key",
        "expires",
    }


@pytest.mark.parametrize("has_own_certificate", [False, True], ids=["issued-certificate", "own-certificate"])
def test_an_outside_server_that_includes_the_accounts_serves_runs(
    installer: Installer, namespace: Namespace, release: Release, tmp_path: Path, has_own_certificate: bool
) -> None:
    installer.erase()
    with outside_nats(installer, tmp_path if has_own_certificate else None) as ca:
        installer.install({"nats": {"external": {"urls": [f"tls://{HOST}:4222"], "ca": ca}}})
        namespace.apply(pool("cpu"), write_then_read("run", "hard"))
        namespace.witness.open_gate("run", "write")

        assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
        stateful = release.kubectl("get", "statefulsets,persistentvolumeclaims", "--output=name").stdout.split()
        assert stateful == ["persistentvolumeclaim/limpet-store"]


def test_a_full_store_holds_runs_back_visibly_until_finished_workflows_are_deleted(
    installer: Installer, namespace: Namespace, witness: Witness, release: Release
) -> None:
    def health() -> Object:
        path = "/api/v1/namespaces/limpet-system/services/limpet-operator:api/proxy/v1/health"
        found: Object = json.loads(release.kubectl("get", f"--raw={path}").stdout)
        return found

    installer.erase()
    installer.install({"nats": {"logStorage": "8Mi", "storage": {"limit": "268Mi"}}})
    large = step("write", 'head -c 1500000 /dev/urandom | base64 >"$LIMPET_OUTPUT"')
    finished = [workflow(name, "none", large) for name in ("finished", "spare")]
    namespace.apply(pool("cpu", slots=2), *finished, write_then_read("running", "hard"))
    namespace.wait_for_success("finished")
    namespace.wait_for_success("spare")
    witness.wait_for_start("running", "write")

    Server(installer).fill_store()
    witness.open_gate("running", "write")
    wait_for(
        "the operator to say that it is blocked", lambda: "history cannot be written" in (health()["problem"] or "")
    )
    namespace.apply(*(workflow(f"held-{number}", "soft", step("work")) for number in range(3)))
    for number in range(3):
        assert "insufficient resources" in namespace.wait_for_event(f"held-{number}", "HistoryBlocked")["message"]
    assert len(witness.starts()) == 3

    namespace.kubectl("delete", "workflow", "finished")
    runs = namespace.wait_for_all_runs()
    assert {name: (run["phase"], witness.steps(name)) for name, run in runs.items()} == {
        "spare": ("Succeeded", ["write"]),
        "running": ("Succeeded", ["write", "read"]),
        **{f"held-{number}": ("Succeeded", ["work"]) for number in range(3)},
    }
    assert health()["problem"] is None

    Server(installer).fill_store()
    release.kubectl("delete", "pod", "--selector=app.kubernetes.io/component=operator")
    namespace.kubectl("delete", "workflow", "spare")
    namespace.apply(workflow("after-a-restart", "none", step("work")))
    namespace.wait_for_success("after-a-restart")
