"""`stickyKey`, with loads counted inside the handler."""

import random
from collections import Counter

from manifests import handler_pool, task, workflow

MODELS = ["a", "b", "c", "d"]


def run_models(local, models):
    """Runs one workflow for each model on four workers that cache one model each, once all four have started."""
    serve = task("serve", "serve_model", {"value": "${params.model}", "load_seconds": 0.3, "seconds": 0.03})
    names = [f"run-{number}" for number in range(len(models))]
    runs = [
        workflow(serve, name=name, stickyKey="${params.model}", params={"model": model})
        for name, model in zip(names, models, strict=True)
    ]
    local.start(handler_pool(replicas=4, cache={"keys": 1}, env={"SETUP_AWAITS": "go"}), *runs)
    local.wait_for_notes(4, "setup")
    local.mark("go")
    local.finish()
    assert sorted(note.run for note in local.notes()) == sorted(names)


def test_nine_in_ten_runs_over_four_models_start_warm(local):
    models = MODELS * 50
    random.Random(1).shuffle(models)
    run_models(local, models)
    assert len(local.notes("load")) <= 20


def test_a_hot_model_spreads_to_every_worker_and_the_cold_ones_do_not_starve(local):
    models = ["a"] * 180 + (MODELS[1:] * 7)[:20]
    random.Random(2).shuffle(models)
    run_models(local, models)
    hot = Counter(note.worker for note in local.notes(value="a"))
    assert len(hot) == 4
    # A worker that idled while runs queued would be missing from one of these windows of 100 runs.
    order = [note.worker for note in local.notes()]
    assert all(len(set(order[start : start + 100])) == 4 for start in (0, 50, 100))
    first_cold = min(position for position, model in enumerate(models) if model != "a")
    assert [note.run for note in local.notes()].index(f"run-{first_cold}") < first_cold + 100


def test_a_later_run_finds_the_worker_that_holds_its_key(local):
    """Each run begins when the one before it has ended, so three workers are idle."""
    serve = task("serve", "use_model", {"key": "${params.model}"})
    spec = {"stickyKey": "${params.model}", "concurrency": {"key": "one", "limit": 1}}
    runs = [
        workflow(serve, name=f"run-{n}", params={"model": model}, paused=True, **spec)
        for n, model in enumerate("abcabccba")
    ]
    local.start(handler_pool(replicas=3, cache={"keys": 3}), *runs)
    local.wait_for_notes(3, "setup")
    local.tell("resume", *(run["metadata"]["name"] for run in runs))
    local.finish()
    assert sorted(note.key for note in local.notes("load")) == ["a", "b", "c"]
