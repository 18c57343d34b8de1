"""Handlers that use real PyTorch."""

import time

import pytest

from manifests import MODELS_PYTHON, chain, failing_task, pool_of, task, workflow


@pytest.fixture(autouse=True)
def allow_for_imports(local):
    local.wait_limit = 180


def torch_pool(**spec):
    return pool_of("torch_handler.py", MODELS_PYTHON, **spec)


def paused(name, *arguments):
    return workflow(task(name, *arguments), name=name, paused=True)


def test_a_stop_during_the_import_spoils_no_later_step(local):
    local.start(torch_pool(), workflow(task("first", "infer")), paused("second", "infer"))
    local.wait_for_note("importing")
    # Let the import get far enough to load PyTorch's native library.
    time.sleep(0.4)
    local.tell("cancel", "run")
    local.tell("resume", "second")
    assert local.finish(code=1).output("second", "second") == [2, 2]


@pytest.mark.parametrize("slots", [1, 2])
def test_a_stop_in_a_data_loader_keeps_the_model_and_ends_the_workers(local, own_tmpdir, slots):
    runs = [paused(name, "train", {"rows": 10_000, "seconds": it}) for name, it in (("quick", 0.05), ("slow", 80))]
    local.start(
        torch_pool(slots=slots, env=own_tmpdir), workflow(task("warm", "infer")), *runs, paused("again", "infer")
    )
    local.wait_for_phase("run", "Succeeded")

    def readers():
        return {note.pid for note in local.notes("row")}

    for name, count in ("quick", 2), ("slow", 4):
        local.tell("resume", name)
        local.wait_until(lambda count=count: len(readers()) == count, "the DataLoader's workers")
        local.tell("cancel", name)
        local.wait_until(lambda: not readers() & local.processes().keys(), "the workers to end")
    local.tell("resume", "again")
    local.finish(code=1)
    assert len(local.notes("load")) == 1


def test_a_data_loader_works_with_every_start_method_side_by_side(local, own_tmpdir):
    methods = task("train", "train", {"rows": 5, "method": "${item}"}, forEach=["fork", "spawn", "forkserver"])
    result = local.run(torch_pool(slots=3, env=own_tmpdir), workflow(*chain(task("import", "infer"), methods)))
    assert result.output("train") == [10, 10, 10]


def test_memory_is_given_back_after_a_failure_and_after_an_eviction(local):
    steps = chain(
        failing_task("fail", "fail_with_tensor"),
        task("check", "is_tensor_alive"),
        task("watch", "watch_gpu_cache"),
        task("evict", "infer", {"key": "other"}),
    )
    result = local.run(torch_pool(cache={"keys": 1}), workflow(*steps))
    assert "size mismatch" in result.step("fail")["message"]
    assert result.output("check") is False
    [emptied] = local.notes("emptied")
    assert emptied.is_freed
    assert emptied.time < local.notes("load", key="other")[0].time


def test_a_stop_while_a_bar_is_drawn_blocks_no_other_slots_bar(local):
    stopped = failing_task("stopped", "draw", {"steps": 10**9}, timeout="1s", forEach=[1, 2, 3])
    later = task("later", "draw", {"steps": 3}, forEach=[1, 2, 3], timeout="20s")
    local.run(torch_pool(slots=3), workflow(*chain(task("import", "draw", {"steps": 1}), stopped, later)))
    assert len({note.pid for note in local.notes()}) == 1
