"""Batches on a cluster: what users see of them, and what an outage does to them."""

import pytest

from cluster_support.cluster import Cluster, Object
from cluster_support.manifests import HANDLER, pool, task, workflow
from cluster_support.metrics import Scrape
from cluster_support.namespace import Namespace
from cluster_support.release import Release
from cluster_support.user import User
from cluster_support.waiting import wait_for


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("main", handler=HANDLER))


def squares(name: str, numbers: list[int], **fields: object) -> Object:
    step = {**task("square", "square", number="${item}"), "forEach": numbers, **fields}
    return workflow(name, "none", step, fairnessKey="${workflow.name}", fairnessWeight=0.5)


def test_batch_sizes_show_in_why_the_timeline_and_the_metrics(shared: Namespace, user: User, cluster: Cluster) -> None:
    shared.apply(squares("narrow", [-1, 2, 3, 4, 5], parallelism=3))
    wait_for("the first batch", lambda: shared.witness.lines("batches"))
    # The plugin needs the run's first status, which can be written after its first step has started.
    shared.wait_for_step("narrow", "square", "Running")
    why = " ".join(user.limpet("why", "narrow").stdout.split())
    assert "took 3 of 4 items in its last batch, because step square is at its parallelism of 3" in why
    shared.witness.open_gate("narrow", "square")

    assert shared.wait_for_success("narrow")["steps"][0]["output"] == [1, 4, 9, 16, 25]
    assert shared.witness.lines("batches") == ["3", "2"]
    rows = [line.split() for line in user.lines("get", "narrow") if " +" in line]
    assert [(row[0], row[1], row[-1]) for row in rows] == [("square.0", "+2", "3"), ("square.3", "+1", "2")]
    scrape = Scrape(cluster)
    assert [scrape.total(f"limpet_batch_size_{part}", namespace=shared.name) for part in ("count", "sum")] == [2, 5]


def test_the_next_batch_runs_while_nats_is_down_and_none_runs_twice(shared: Namespace, release: Release) -> None:
    before = len(shared.witness.lines("batches"))

    def count() -> int:
        return len(shared.witness.lines("batches")) - before

    shared.apply(squares("outage", [-1, *range(2, 13)]))
    wait_for("the first batch", count)
    shared.wait_for_step("outage", "square", "Running")
    release.stop_nats()
    shared.witness.open_gate("outage", "square")
    wait_for("the batch that was sent ahead", lambda: count() == 2)
    release.start_nats()

    (step,) = shared.wait_for_success("outage")["steps"]
    assert (step["output"], step["attempts"]) == ([number**2 for number in range(1, 13)], 12)
    assert shared.witness.lines("batches")[before:] == ["4", "4", "4"]
