"""The install of values-ha.yaml, under faults.

LIMPET_LONG_FAULT_RUN=1 chooses the long form of the fault run. With `-s`, the tests print their figures.
"""

import os
import ssl
import time
from collections.abc import Iterator

import pytest

from cluster_support.fault_run import CUT_NODE, SLOTS, STEPS, FaultRun
from cluster_support.installer import Installer
from cluster_support.manifests import pool, step, workflow
from cluster_support.namespace import Namespace
from cluster_support.nats_client import Server
from cluster_support.release import Release
from cluster_support.replicas import SPREAD, Replicas
from cluster_support.ticker import Ticker
from cluster_support.waiting import wait_for
from cluster_support.witness import Witness


@pytest.fixture(scope="module")
def installed(release: Release) -> Iterator[Replicas]:
    installer = Installer(release)
    with installer.clean_slate():
        installer.install(SPREAD, installer.ha_values)
        yield Replicas(installer)


@pytest.fixture
def replicas(installed: Replicas) -> Replicas:
    installed.wait_until_healthy()
    return installed


def test_every_stream_has_three_copies_and_the_pods_are_spread_and_protected(
    replicas: Replicas, release: Release
) -> None:
    assert {stream["config"]["num_replicas"] for stream in replicas.streams().values()} == {3}
    for component, count in {"operator": 2, "nats": 3}.items():
        assert len({pod["spec"]["nodeName"] for pod in release.pods(component)}) == count

    def allowed() -> list[str]:
        return release.kubectl("get", "pdb", "-o=jsonpath={.items[*].status.disruptionsAllowed}").stdout.split()

    wait_for("each budget to allow one disruption", lambda: allowed() == ["1", "1"])


def test_a_route_needs_a_certificate_of_the_installs_own(replicas: Replicas) -> None:
    server = Server(replicas.installer)
    with pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"), server.start_tls(server.dial(6222)) as route:
        route.recv(1)


@pytest.mark.usefixtures("high_priority")
@pytest.mark.parametrize(("fault", "limit"), [("stop", 3), ("kill", 20)])
def test_dispatch_resumes_soon_after_the_leader_goes(
    replicas: Replicas, namespace: Namespace, fault: str, limit: float
) -> None:
    namespace.start_pools(pool("cpu"))
    ticker = Ticker(namespace)
    leader = replicas.leader()
    getattr(replicas, fault)(leader)
    replicas.wait_for_successor(leader)
    ticker.wait_for_more()

    assert ticker.longest_pause() < limit


@pytest.mark.usefixtures("high_priority")
def test_dispatch_resumes_soon_after_the_leaders_node_loses_power(replicas: Replicas, namespace: Namespace) -> None:
    """One NATS server loses power with the leader, and nothing closes their connections."""
    namespace.start_pools(pool("cpu"))
    ticker = Ticker(namespace)
    leader = replicas.leader()
    replicas.cluster.power_off(leader["spec"]["nodeName"])
    replicas.wait_for_successor(leader)
    ticker.wait_for_more()

    assert ticker.longest_pause() < 20


def test_all_three_servers_dying_at_once_repeats_no_step(replicas: Replicas, namespace: Namespace) -> None:
    """The task stream is in memory, so no copy of it is left."""
    namespace.start_pools(pool("cpu"))
    ticker = Ticker(namespace)
    servers = replicas.release.pods("nats")
    for action in ("pause", "kill"):
        for server in servers:
            replicas.signal(action, server)
    ticker.wait_for_more()

    assert ticker.longest_pause() < 60


def test_a_leader_that_was_paused_past_its_lease_changes_nothing_when_it_wakes(
    replicas: Replicas, namespace: Namespace, witness: Witness
) -> None:
    def everything() -> dict[str, object]:
        items = namespace.items("workflows,workers,pods,poddisruptionbudgets")
        # The new leader updates a pool's lastMinute as time passes, so its resourceVersion would change anyway.
        (cpu,) = namespace.items("workerpools")
        cpu["status"].pop("lastMinute", None)
        del cpu["metadata"]["resourceVersion"]
        events = [it for it in namespace.items("events") if "limpet" in it.get("reportingComponent", "")]
        streams = replicas.streams()
        return {
            **{f"{it['kind']}/{it['metadata']['name']}": it["metadata"]["resourceVersion"] for it in items + events},
            **{name: streams[name]["state"]["last_seq"] for name in ("WORKFLOW_HISTORY", "STICKY_TASKS")},
            "pool": cpu,
            "leader": replicas.lease_holder(),
            "executions": witness.entries(),
        }

    def once_settled() -> dict[str, object] | None:
        first = everything()
        time.sleep(2)
        return first if first == everything() else None

    # The old leader will wake to a due timer, a report, a run that is new to it and a pool that lacks a worker.
    nap = {"name": "nap", "sleep": "8s"}
    namespace.start_pools(pool("cpu", slots=2))
    namespace.apply(
        workflow("timer", "soft", nap, step("after", after="nap")),
        workflow("report", "hard", step("held", gated=True), step("after", after="held")),
    )
    witness.wait_for_start("report", "held")
    leader = replicas.leader()
    with replicas.paused(leader):
        witness.open_gate("report", "held")
        namespace.apply(workflow("new", "none", step("after")))
        namespace.start_pools(pool("cpu", slots=2, replicas=2))
        assert {run["phase"] for run in namespace.wait_for_all_runs().values()} == {"Succeeded"}
        before = wait_for("the new leader to have nothing left to do", once_settled)
    replicas.wait_for_restart(leader)

    assert everything() == before
    assert sorted(it.run for it in witness.starts(step="after")) == ["new", "report", "timer"]
    last_words = replicas.release.kubectl("logs", leader["metadata"]["name"], "--previous", "--tail=5").stdout
    assert "has taken over" in last_words


def test_no_run_is_lost_and_no_step_repeated_under_faults(
    replicas: Replicas, namespace: Namespace, witness: Witness
) -> None:
    is_long = os.environ.get("LIMPET_LONG_FAULT_RUN") == "1"
    runs, rounds = (500, 3) if is_long else (54, 1)
    fault_run = FaultRun(namespace, replicas, is_long)
    began = time.monotonic()
    statuses = fault_run.run(runs, rounds)
    starts = witness.starts()
    repeats = fault_run.repeats()
    print(f"{runs} runs, {len(starts)} executions, {len(repeats)} repeats, {time.monotonic() - began:.0f} s")

    # The node comes back in time, so even the hard runs that are pinned to it succeed.
    assert {name: run["phase"] for name, run in statuses.items()} == dict.fromkeys(fault_run.modes, "Succeeded")
    assert {(it.run, it.step) for it in witness.ends()} == {(run, name) for run in statuses for name in STEPS}
    assert set(repeats) <= {CUT_NODE}
    for run in (run for run, mode in fault_run.modes.items() if mode == "hard"):
        assert {it.node for it in starts if it.run == run} == {statuses[run]["node"]}, run
    assert [it for it in witness.entries() if it.moment == "oversubscribed"] == []
    assert fault_run.most_hard_runs_on_a_worker() <= SLOTS
