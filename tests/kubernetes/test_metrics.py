"""What the metrics and the statuses count, for a workload whose counts are known."""

import json
import re
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import pytest

from cluster_support.cluster import Cluster
from cluster_support.manifests import GPU, HANDLER, pool, step, task, workflow, write_then_read
from cluster_support.metrics import Scrape
from cluster_support.namespace import Namespace
from cluster_support.waiting import wait_for

CHART_FILES = Path(__file__).parents[2] / "charts" / "limpet" / "files"
LOAD_SECONDS = 0.5


@pytest.fixture(scope="module", autouse=True)
def workload(shared: Namespace) -> None:
    """With room for two models, a soft run uses a, a, b and c, sleeps until its affinity lapses, and uses c again."""
    shared.start_pools(pool("gpu", "gpu-a", gpus=1, handler=HANDLER, cache={"keys": 2, "runs": 10}))
    steps = [task(f"use-{number}", "use", model=model, seconds=LOAD_SECONDS) for number, model in enumerate("aabcc")]
    steps.insert(4, {"name": "nap", "sleep": "3s"})
    for earlier, later in pairwise(steps):
        later["dependsOn"] = [earlier["name"]]
    shared.apply(workflow("models", "soft", *steps, stickyTTL="2s", resources=GPU))
    shared.wait_for_success("models")
    shared.apply(workflow("doomed", "none", step("break", "exit 1", retry={"limit": 1, "backoff": "100ms"})))
    shared.wait_until("workflow", "doomed", phase="Failed")
    assert shared.witness.lines("loads") == ["a", "b", "c"]


def test_a_pool_and_its_worker_show_the_counts_with_no_prometheus(shared: Namespace) -> None:
    minute = {"hits": 2, "misses": 3, "hitRate": "40%", "coldReplays": 3, "forcedColdReplays": 1}
    shared.wait_until("workerpool", "gpu", lastMinute=minute)
    cache = {"keys": 2, "keyCapacity": 2, "runs": 0, "runCapacity": 10, "hits": 2, "misses": 3, "evictions": 1}
    assert shared.wait_until("worker", "gpu-0", cache=cache)["warm"] == "c,b"


def test_the_counters_agree_with_what_the_steps_saw(shared: Namespace, cluster: Cluster) -> None:
    scrape = Scrape(cluster)
    own = {"namespace": shared.name}
    told = Counter(shared.witness.lines("modes") + [entry.replay_mode for entry in shared.witness.starts()])
    assert told == {"cold_replay": 3, "sticky_hit_expected": 3, "forced_cold_replay": 1}
    assert scrape.by("replay_mode", "limpet_attempts_total", **own) == told
    assert scrape.by("outcome", "limpet_attempts_ended_total", **own) == {"succeeded": 5, "failed": 2}
    assert scrape.by("phase", "limpet_runs_finished_total", **own) == {"Succeeded": 1, "Failed": 1}
    assert scrape.by("reason", "limpet_moves_total", **own) == {"expired": 1}
    counts = {"warm_hits": 2, "warm_misses": 3, "cache_evictions": 1}
    assert {name: scrape.total(f"limpet_{name}_total", pool="gpu", **own) for name in counts} == counts

    stages = {"queued": 4, "waiting_for_owner": 3, "loading": 3, "running": 7}
    assert scrape.by("stage", "limpet_step_seconds_count", **own) == stages
    assert 3 * LOAD_SECONDS <= scrape.total("limpet_step_seconds_sum", stage="loading", **own) < 30

    assert scrape.by("cache", "limpet_worker_cache_size", worker="gpu-0", **own) == {"keys": 2, "runs": 0}
    assert scrape.by("cache", "limpet_worker_cache_capacity", worker="gpu-0", **own) == {"keys": 2, "runs": 10}
    assert scrape.total("limpet_workers_under_pressure", **own) == 1
    assert scrape.by("ready", "limpet_workers", **own) == {"true": 1}
    assert (scrape.total("limpet_leader"), scrape.total("limpet_history_blocked")) == (1, 0)


def test_the_gauges_and_gpu_time_follow_a_hard_run(shared: Namespace, cluster: Cluster) -> None:
    own = {"namespace": shared.name}

    def gauges() -> list[float]:
        scrape = Scrape(cluster)
        return [scrape.total(f"limpet_sticky_{name}", **own) for name in ("runs", "tasks_leased", "tasks_ready")]

    def assert_time_counts_as(state: str) -> None:
        began = time.monotonic()
        before = Scrape(cluster).by("state", "limpet_gpu_seconds_total", **own)
        time.sleep(2)
        after = Scrape(cluster).by("state", "limpet_gpu_seconds_total", **own)
        assert {it for it in after if after[it] > before[it]} == {state}
        assert 1.9 < after[state] - before[state] < time.monotonic() - began + 0.1

    shared.apply(
        write_then_read("holder", "hard", resources=GPU), workflow("next", "hard", step("work"), resources=GPU)
    )
    shared.witness.wait_for_start("holder", "write")
    wait_for("one bound run, one step out and one waiting", lambda: gauges() == [1, 1, 1])
    assert_time_counts_as("busy")
    shared.pause_after("holder", "write")
    assert gauges() == [1, 0, 1]
    assert_time_counts_as("held_idle")
    shared.resume("holder")
    shared.wait_for_success("next")
    assert gauges() == [0, 0, 0]
    assert_time_counts_as("free")


def test_the_dashboard_and_the_alerts_name_only_metrics_and_labels_that_exist(
    shared: Namespace, cluster: Cluster
) -> None:
    # Some series exist only while a run is bound, or once it has stored a file or had a batch.
    store = step("store", "echo text >file", artifacts={"file": "file"})
    batch = task("batch", "square", number=2)
    shared.apply(workflow("bound", "hard", store, batch, step("work", after="store batch", gated=True)))
    shared.witness.wait_for_start("bound", "work")
    for name in ("limpet_artifact_moved_bytes_total", "limpet_artifact_stored_bytes"):
        wait_for(name, lambda name=name: Scrape(cluster).total(name, namespace=shared.name))
    scrape = Scrape(cluster)
    shared.witness.open_gate("bound", "work")
    shared.wait_for_success("bound")

    dashboard = json.loads((CHART_FILES / "dashboard.json").read_text())
    panels = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    alerts = re.findall(r"expr:(.*?)for:", (CHART_FILES / "alerts.yaml").read_text(), re.DOTALL)
    assert panels and alerts
    for query in [*panels, *alerts, json.dumps(dashboard["templating"])]:
        groups = {label for labels in re.findall(r"by \((.*?)\)", query) for label in labels.split(", ")}
        metrics = re.findall(r"(limpet_\w+)(\{.*?\})?", query)
        assert metrics, query
        for name, selector in metrics:
            samples = scrape.select(name, **dict(re.findall(r'(state)="(\w+)"', selector)))
            labels = groups | set(re.findall(r"(\w+)=", selector))
            assert any(labels <= own.keys() for own, _ in samples), f"no {name} has {labels}, as in {query}"
