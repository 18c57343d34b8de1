"""The chart's options that an upgrade can turn on and off."""

import json
from collections.abc import Iterator

import pytest

from cluster_support.cluster import Cluster, Object
from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow, write_then_read
from cluster_support.namespace import Namespace
from cluster_support.release import NAMESPACE, Release
from cluster_support.witness import Witness


@pytest.fixture
def installer(release: Release) -> Iterator[Installer]:
    yield Installer(release)
    release.cluster.run_cleanups()


def selects(selector: Object, item: Object) -> bool:
    labels = item["metadata"]["labels"]
    has_keys = all(it["operator"] == "Exists" and it["key"] in labels for it in selector.get("matchExpressions", []))
    return has_keys and selector.get("matchLabels", {}).items() <= labels.items()


def test_upgrading_or_applying_the_chart_changes_no_key_and_no_worker(
    namespace: Namespace, witness: Witness, release: Release, installer: Installer
) -> None:
    namespace.apply(pool("cpu"), write_then_read("run", "hard"))
    start = witness.wait_for_start("run", "write")
    secret = installer.secret()

    release.upgrade("replaceLostWorkersAfter=3m")
    assert installer.secret() == secret
    manifests = installer.render({"replaceLostWorkersAfter": "3m"}).stdout
    # kubectl would run a hook at once, and the uninstall hook removes every worker.
    assert "helm.sh/hook" not in manifests
    release.kubectl("apply", "--filename=-", stdin=manifests)
    release.wait_for_operator()
    assert installer.secret() == secret

    witness.open_gate("run", "write")
    assert namespace.wait_for_success("run")["steps"][1]["output"] == "kept"
    assert [it.pod for it in witness.starts()] == [start.pod] * 2


def test_an_install_for_named_namespaces_has_no_business_in_others(
    namespace: Namespace, release: Release, cluster: Cluster
) -> None:
    other = Namespace(cluster, f"{namespace.name}-b")
    cluster.add_cleanup(other.remove)
    release.upgrade(f"watchNamespaces={{{namespace.name},default}}")
    for each in (other, namespace):
        each.apply(pool("cpu"), workflow("run", "hard", step("work")))

    namespace.wait_for_success("run")
    assert (other.status("workflow", "run").get("phase"), other.items("workers,pods")) == (None, [])
    operator = f"--as=system:serviceaccount:{NAMESPACE}:limpet-operator"
    for kind in ("pods", "workflows"):
        assert "Forbidden" in other.kubectl("get", kind, operator, check=False).stderr
    assert "forbidden" not in release.kubectl("logs", "deployment/limpet-operator").stdout.lower()


def test_a_listed_namespace_that_is_deleted_holds_up_no_other(
    namespace: Namespace, release: Release, cluster: Cluster
) -> None:
    doomed = Namespace(cluster, f"{namespace.name}-b")
    release.upgrade(f"watchNamespaces={{{namespace.name},{doomed.name}}}")
    cluster.kubectl("delete", "namespace", doomed.name, "--timeout=60s")
    release.restart_operator()

    namespace.apply(pool("cpu"), workflow("run", "hard", step("work")))
    namespace.wait_for_success("run")


def test_helm_test_passes_only_while_runs_can_start(release: Release, installer: Installer, cluster: Cluster) -> None:
    installer.helm("test", "limpet")

    cluster.add_cleanup(lambda: release.kubectl("delete", "pod/limpet-test", "--ignore-not-found", "--now"))
    cluster.add_cleanup(release.wait_for_operator)
    release.stop_nats()
    assert installer.helm("test", "limpet", check=False).returncode != 0
    assert "cannot find the operator healthy" in release.kubectl("logs", "limpet-test").stdout


def test_the_network_policies_admit_the_operator_and_workers(
    namespace: Namespace, release: Release, installer: Installer, cluster: Cluster
) -> None:
    """The test cluster enforces no policy, so this compares the stored ones with the real pods."""
    namespace.start_pools(pool("cpu"))
    peer = {"namespaceSelector": {"matchLabels": {"team": "watchers"}}}
    cluster.add_cleanup(release.install)
    installer.install({"networkPolicies": {"enabled": True, "metricsFrom": [peer], "publishersFrom": [peer]}})
    pods = {"worker": namespace.pod_of("cpu-0"), **{it: release.pods(it)[0] for it in ("operator", "nats")}}

    def name(source: Object) -> list[str]:
        if source == peer:
            return ["peer"]
        reachable = [it for it in pods if it != "worker" or source.get("namespaceSelector") == {}]
        return [it for it in reachable if selects(source["podSelector"], pods[it])]

    admitted = {}
    for policy in cluster.items("networkpolicies", f"--namespace={NAMESPACE}"):
        (target,) = name(policy["spec"])
        for rule in policy["spec"]["ingress"]:
            for port in (it["port"] for it in rule["ports"]):
                assert port in [it["name"] for it in pods[target]["spec"]["containers"][0]["ports"]]
                admitted[target, port] = [it for source in rule.get("from", []) for it in name(source)] or "anyone"
    assert admitted == {
        ("operator", "api"): "anyone",
        ("operator", "api-alternate"): "anyone",
        ("operator", "metrics"): ["peer"],
        ("nats", "client"): ["operator", "worker", "peer"],
        ("nats", "route"): ["nats"],
    }


def test_the_monitoring_objects_fit_the_operator(installer: Installer) -> None:
    monitoring = {"serviceMonitor": True, "alerts": True, "dashboard": True, "labels": {"release": "prometheus"}}
    objects = installer.parse(installer.render({"monitoring": monitoring}).stdout)
    found = {it["kind"]: it for it in objects if it["metadata"]["name"] == "limpet-operator"}
    monitor = found["ServiceMonitor"]["spec"]
    service = found["Service"]

    for kind in ("ServiceMonitor", "PrometheusRule", "ConfigMap"):
        assert found[kind]["metadata"]["labels"]["release"] == "prometheus"
    assert selects(monitor["selector"], service)
    assert monitor["endpoints"][0]["port"] in [port["name"] for port in service["spec"]["ports"]]
    assert all(rule["expr"] and rule["alert"] for rule in found["PrometheusRule"]["spec"]["groups"][0]["rules"])
    assert json.loads(found["ConfigMap"]["data"]["limpet.json"])["panels"]


@pytest.mark.parametrize(
    ("nats", "complaint"),
    [
        ({"replicas": 3}, "were made for another number of servers"),
        ({"storage": {"limit": "1Gi"}}, "leaves no room for history"),
        ({"certificateLifetime": "90s"}, "must be at least 10m"),
    ],
)
def test_an_upgrade_that_would_break_nats_is_refused(installer: Installer, nats: Object, complaint: str) -> None:
    assert complaint in installer.install({"nats": nats}, "--dry-run=server", check=False).stderr
