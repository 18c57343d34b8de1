"""Namespaces are isolated from each other, and Kubernetes RBAC decides who has access to each."""

import http.client
import json
from collections.abc import Iterator
from pathlib import Path

import pytest

from cluster_support.cluster import Cluster, Object, Result
from cluster_support.identities import service_account, token
from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.nats_client import Refused, Server
from cluster_support.release import NAMESPACE, Release
from cluster_support.waiting import wait_for

AUDIENCE = "--audience=limpet.dev/events"
OPERATOR = f"system:serviceaccount:{NAMESPACE}:limpet-operator"


@pytest.fixture
def neighbour(namespace: Namespace, cluster: Cluster) -> Iterator[Namespace]:
    neighbour = Namespace(cluster, f"{namespace.name}-b")
    yield neighbour
    neighbour.remove()


def wait_for_an_event(*namespaces: Namespace) -> None:
    for namespace in namespaces:
        namespace.apply(workflow("waiter", "none", {"name": "wait", "waitFor": {"event": "data.ready"}}))
        namespace.wait_until("workflow", "waiter", reason="WaitingForEvent")


def emission(data: str) -> Object:
    spec = {"event": "data.ready", "data": data}
    return {"apiVersion": "limpet.dev/v1alpha1", "kind": "Emission", "metadata": {"name": "ready"}, "spec": spec}


def may(namespace: Namespace, user: str, *action: str) -> bool:
    return namespace.kubectl("auth", "can-i", *action, f"--as={user}", check=False).stdout.strip() == "yes"


def test_a_publisher_sends_events_to_its_own_namespace_only(
    namespace: Namespace, neighbour: Namespace, release: Release
) -> None:
    server = Server(Installer(release))
    wait_for_an_event(namespace, neighbour)
    service_account(namespace, "editor", "edit")
    service_account(namespace, "viewer", "view")

    for unfit in (token(namespace, "viewer", AUDIENCE), token(namespace, "editor")):
        with pytest.raises(Refused, match="Authorization Violation"):
            server.connect(auth_token=unfit)
    with server.connect(f"receipts.{namespace.name}", auth_token=token(namespace, "editor", AUDIENCE)) as client:
        foreign = f"event.{neighbour.name}.data.ready"
        for subject in (foreign, f"worker._event.{neighbour.name}.data.ready", "history.x"):
            with pytest.raises(Refused, match="Permissions Violation"):
                client.request(subject, "foreign")
        for subject in ("event.>", f"receipts.{neighbour.name}.>"):
            with pytest.raises(Refused, match="Permissions Violation"):
                client.subscribe(subject)
        client.publish(f"event.{namespace.name}.other", "its receipt is aimed next door", reply=foreign)
        assert "not JSON" in client.request(f"event.{namespace.name}.data.ready", b"{").json()["refused"]
        assert client.request(f"event.{namespace.name}.data.ready", "published").json()["stream"] == "EVENTS"

    assert namespace.wait_for_success("waiter")["steps"][0]["output"] == "published"
    # A wait takes the first event that it sees.
    neighbour.apply(emission("its own"))
    assert neighbour.wait_for_success("waiter")["steps"][0]["output"] == "its own"


def test_workers_keys_limits_and_events_stay_in_their_namespace(namespace: Namespace, neighbour: Namespace) -> None:
    limits = {"concurrency": {"key": "same", "limit": 1}, "rateLimit": {"key": "same", "limit": 1, "per": "1h"}}
    keys = {"idempotencyKey": "same", "stickyKey": "same", "concurrency": {"key": "run", "limit": 1}}
    run = workflow("run", "soft", step("work", gated=True, **limits), **keys)
    namespace.start_pools(pool("cpu", slots=4))
    namespace.apply(run)
    namespace.witness.wait_for_start("run", "work")

    # Within the namespace, each key and limit holds a run back.
    namespace.apply(
        workflow("key", "none", step("work"), idempotencyKey="same"),
        workflow("runs", "none", step("work"), concurrency=keys["concurrency"]),
        workflow("steps", "none", step("work", concurrency=limits["concurrency"])),
        workflow("rate", "none", step("work", rateLimit=limits["rateLimit"])),
    )
    reasons = {"key": "Duplicate", "runs": "ConcurrencyLimit", "steps": "ConcurrencyLimit", "rate": "RateLimit"}
    for name, reason in reasons.items():
        namespace.wait_until("workflow", name, reason=reason)

    neighbour.apply(run)
    neighbour.wait_until("workflow", "run", reason="NoMatchingWorker")
    neighbour.start_pools(pool("cpu"))
    neighbour.witness.wait_for_start("run", "work")
    assert len(namespace.witness.starts()) == 1

    wait_for_an_event(namespace, neighbour)
    for each in (namespace, neighbour):
        each.apply(emission(each.name))
        assert each.wait_for_success("waiter")["steps"][0]["output"] == each.name


def test_logs_are_for_those_who_may_read_the_workflow(
    namespace: Namespace, neighbour: Namespace, release: Release, cluster: Cluster, tmp_path: Path
) -> None:
    def read_as_viewer_of(home: Namespace) -> Result:
        service_account(home, "viewer", "view")
        config = json.loads(cluster.kubectl("config", "view", "--raw", "--minify", "--output=json").stdout)
        config["users"][0]["user"] = {"token": token(home, "viewer")}
        (tmp_path / "config").write_text(json.dumps(config))
        options = [f"--kubeconfig={tmp_path / 'config'}", f"--namespace={namespace.name}"]
        return cluster.control("exec", release.bundle / "kubectl-limpet", "logs", "run", *options, check=False)

    def read_with(read_token: str, path: str) -> tuple[int, bool]:
        connection = http.client.HTTPConnection("limpet-operator")
        with cluster.dial(address, 8080) as connection.sock:
            connection.request("GET", f"/v1/runs/{uid}/{path}", headers={"limpet-read-token": read_token})
            answer = connection.getresponse()
            return answer.status, b"private" in answer.read()

    namespace.apply(pool("cpu"), workflow("run", "none", step("work", 'echo private | tee "$LIMPET_OUTPUT"')))
    neighbour.apply(workflow("run", "none", {"name": "nap", "sleep": "1ms"}))
    own, foreign = (each.wait_for_success("run")["readToken"] for each in (namespace, neighbour))
    uid = namespace.get("workflow", "run")["metadata"]["uid"]
    address = release.pods("operator")[0]["status"]["podIP"]

    assert "private" in read_as_viewer_of(namespace).stdout
    refusal = read_as_viewer_of(neighbour)
    assert (refusal.stdout, "forbidden" in refusal.stderr) == ("", True)
    assert read_with(own, "logs") == read_with(own, "output?step=work") == (200, True)
    for path in ("logs", "output?step=work", "story", "why"):
        assert {read_with(wrong, path) for wrong in ("", foreign, own[:-2])} == {(403, False)}


def test_the_built_in_roles_include_limpets(namespace: Namespace, neighbour: Namespace) -> None:
    viewer, editor, admin = (service_account(namespace, role, role) for role in ("view", "edit", "admin"))
    wait_for("the roles to be aggregated", lambda: may(namespace, admin, "create", "workflows.limpet.dev"))

    for kind in ("workflows", "workflowtemplates", "workerpools", "triggers", "emissions", "workers"):
        actions = [(viewer, "list"), (viewer, "patch"), (editor, "patch"), (editor, "create")]
        answers = [may(namespace, user, verb, f"{kind}.limpet.dev") for user, verb in actions]
        assert answers == [True, False, True, kind != "workers"], kind
    assert may(namespace, editor, "patch", "workerpools.limpet.dev", "--subresource=scale")
    assert not may(namespace, admin, "patch", "workflows.limpet.dev", "--subresource=status")
    assert not may(neighbour, admin, "get", "workflows.limpet.dev")


def test_the_chart_grants_no_wildcard_and_no_secret_but_the_operators_own(
    namespace: Namespace, release: Release, cluster: Cluster
) -> None:
    # This includes the Helm hooks, whose roles exist only during an uninstall.
    installer = Installer(release)
    manifests = "".join(installer.helm("get", part, "limpet").stdout for part in ("manifest", "hooks"))
    roles = [it for it in installer.parse(manifests) if it["kind"] in ("Role", "ClusterRole")]
    assert {"limpet-operator", "limpet-remove-workers"} <= {role["metadata"]["name"] for role in roles}
    for role in roles:
        assert "*" not in json.dumps(role["rules"])
        assert role["kind"] == "Role" or "secrets" not in json.dumps(role["rules"])

    system = f"--namespace={NAMESPACE}"
    assert may(namespace, OPERATOR, "get", "secret/limpet-operator", system)
    for action in (["get", "secret/other", system], ["list", "secrets", system], ["get", "secret/limpet-operator"]):
        assert not may(namespace, OPERATOR, *action)
