"""Each run gets its own GPUs and memory. A local worker has what its template's limits say."""

import os

import pytest

from manifests import chain, handler_pool, pool, script, task, workflow

ONE_GPU = {"gpu": {"count": 1}}


def test_hard_runs_on_one_worker_have_their_own_devices_at_every_step(local):
    counts = {"a": 1, "b": 2, "c": 1}
    steps = chain(
        script("first", "note; await a.first; await b.first; await c.first"), task("second", "echo"), script("third")
    )
    runs = [workflow(*steps, name=name, sticky="hard", resources={"gpu": {"count": n}}) for name, n in counts.items()]
    local.run(handler_pool(slots=4, limits={"nvidia.com/gpu": 4}), *runs)
    held = {name: local.notes(run=name, step="second")[0].gpus for name in counts}
    assert {name: len(devices) for name, devices in held.items()} == counts
    assert sorted(device for devices in held.values() for device in devices) == [0, 1, 2, 3]
    for name, devices in held.items():
        visible = ",".join(map(str, devices))
        assert [note.gpus for note in local.notes(run=name)] == [visible, devices, visible]


def test_no_device_serves_two_steps_at_once(local):
    each = task("each", "occupy", {"seconds": 0.03, "mark": "go"}, forEach=list(range(10)))
    runs = [workflow(each, name=name, resources=ONE_GPU) for name in "ab"]
    local.start(handler_pool(slots=8, limits={"nvidia.com/gpu": 2}), *runs)
    local.wait_for_notes(2)
    local.mark("go")
    local.finish()
    assert (local.most_at_once(gpus=[0]), local.most_at_once(gpus=[1]), local.most_at_once()) == (1, 1, 2)


def test_a_hard_run_holds_its_device_between_steps(local):
    steps = chain(script("first"), {"name": "nap", "sleep": "300ms"}, script("second"))
    hard = workflow(*steps, sticky="hard", resources=ONE_GPU)
    local.run(
        pool(slots=4, limits={"nvidia.com/gpu": 1}), hard, workflow(script("other"), name="other", resources=ONE_GPU)
    )
    assert local.executed() == ["first", "second", "other"]


def test_memory_is_not_oversubscribed(local):
    each = task("each", "occupy", {"seconds": 0.03, "mark": "go"}, forEach=list(range(9)), resources={"memory": "3Gi"})
    local.start(handler_pool(slots=8, limits={"memory": "8Gi"}), workflow(each))
    local.wait_for_notes(2)
    local.mark("go")
    local.finish()
    assert local.most_at_once() == 2


@pytest.mark.parametrize(
    ("resource", "variable", "given", "seen"),
    [
        ("amd.com/gpu", "ROCR_VISIBLE_DEVICES", None, ["0", "1"]),
        ("nvidia.com/gpu", "CUDA_VISIBLE_DEVICES", "GPU-a,GPU-b", ["GPU-a", "GPU-b"]),
    ],
    ids=["amd", "worker-was-given-a-list"],
)
def test_a_command_sees_its_device_in_its_vendors_variable(local, resource, variable, given, seen):
    text = f'VALUE="${variable}" note; await a.show; await b.show'
    runs = [workflow(script("show", text), name=name, resources=ONE_GPU) for name in "ab"]
    local.run(pool(slots=2, limits={resource: 2}, env={variable: given} if given else None), *runs)
    assert sorted(note.value for note in local.notes()) == seen


ONE_CARD = "GPU 0: NVIDIA A100 (UUID: GPU-a)\n"
TWO_SLICES = ONE_CARD + "  MIG 1g.5gb Device 0: (UUID: MIG-b)\n  MIG 1g.5gb Device 1: (UUID: MIG-c)\n"


@pytest.mark.parametrize(
    ("listing", "seen"), [(ONE_CARD, ["0", "0"]), (TWO_SLICES, ["MIG-b", "MIG-c"])], ids=["time-sliced", "mig"]
)
def test_a_command_is_given_only_a_device_that_its_worker_really_has(local, listing, seen):
    driver = local.folder / "driver/nvidia-smi"
    driver.parent.mkdir()
    driver.write_text(f'#!/bin/sh\n[ "$1" = -L ] && printf "{listing}"\n')
    driver.chmod(0o755)
    local.env["PATH"] = f"{driver.parent}{os.pathsep}{local.env['PATH']}"

    text = 'VALUE="$CUDA_VISIBLE_DEVICES" note; await a.show; await b.show'
    runs = [workflow(script("show", text), name=name, resources=ONE_GPU) for name in "ab"]
    local.run(pool(slots=2, limits={"nvidia.com/gpu": 2}), *runs)
    assert sorted(note.value for note in local.notes()) == seen
