"""What one task does to its process never affects the next task."""

import pytest

from manifests import chain, failing_task, pool_of, task, workflow

HANDLER = "unruly_handler.py"
STICKY_ERROR = "CUDA error: device-side assert triggered"


@pytest.mark.parametrize("slots", [1, 2])
def test_the_working_directory_and_the_event_loop_outlive_any_task(local, slots):
    steps = [task("before", "describe_process")]
    for function in "spoil", "spoil_later":
        for how in "wander", "wander-and-fail", "wander-and-hang", "exit":
            name = f"{function}-{how}"
            timeout = "300ms" if "hang" in how else None
            steps += [
                failing_task(name, function, {"how": how}, timeout=timeout),
                task(f"after-{name}", "get_cwd_async"),
            ]
    result = local.run(pool_of(HANDLER, slots=slots), workflow(*chain(*steps), sticky="none"))
    assert {result.output(step["name"]) for step in steps[2::2]} == {result.output("before")["folder"]}
    assert result.failure("spoil-exit") == result.failure("spoil_later-exit") == "SystemExit: 3"
    assert len(local.notes("setup")) == 1


def test_a_failed_task_leaves_no_alarm_and_no_broken_stream(local):
    steps = []
    for what, seconds in ("alarm", 1.2), ("closed", 0), ("replaced", 0):
        steps += [
            failing_task(what, "leave_behind", {"what": what}),
            task(f"after-{what}", "speak", {"after": seconds}),
        ]
    assert local.run(pool_of(HANDLER), workflow(*chain(*steps))).stderr.count("can print") == 3
    assert len(local.notes("setup")) == 1


def write_package(local, middle):
    (local.folder / "package").mkdir()
    (local.folder / "package/part.py").write_text("VALUE = 7")
    (local.folder / "package/__init__.py").write_text(f"import journal, time\nimport package.part\n{middle}")


@pytest.mark.parametrize("slots", [1, 2])
def test_a_stop_waits_for_an_import_to_end(local, slots):
    write_package(local, "journal.note('importing')\njournal.await_mark('go')")
    later = workflow(task("again", "import_package"), name="later", paused=True)
    local.start(pool_of(HANDLER, slots=slots), workflow(task("first", "import_package")), later)
    local.wait_for_note("importing")
    local.tell("cancel", "run")
    local.wait_for_phase("run", "Cancelled")
    local.mark("go")
    local.tell("resume", "later")
    assert local.finish(code=1).output("again", "later") == 7
    assert len(local.notes("importing")) == len(local.notes("setup")) == 1


def test_an_import_that_failed_halfway_starts_afresh(local):
    write_package(local, "if not journal.is_marked('failed'):\n    journal.mark('failed')\n    raise OSError('flaky')")
    steps = chain(failing_task("first", "import_package"), task("again", "import_package"))
    assert local.run(pool_of(HANDLER), workflow(*steps)).output("again") == 7
    assert len(local.notes("setup")) == 1


@pytest.mark.parametrize("function", ["hold_tensor", "hold_tensor_later"])
def test_an_exception_holds_no_tensor(local, function):
    result = local.run(
        pool_of(HANDLER), workflow(*chain(failing_task("greedy", function), task("check", "is_tensor_alive")))
    )
    assert result.failure("greedy") == "MemoryError: no room for another Tensor"
    assert result.output("check") is False


def test_the_state_of_a_step_that_is_not_sticky_is_freed_with_no_collection(local):
    steps = chain(task("keep", "keep_in_state"), task("check", "is_tensor_alive"))
    assert local.run(pool_of(HANDLER), workflow(*steps)).output("check") is False


@pytest.mark.parametrize(("error", "setups"), [(STICKY_ERROR, 2), ("CUDA out of memory. Tried to allocate 2 GiB", 1)])
def test_only_a_gpu_error_that_lasts_restarts_the_handler(local, error, setups):
    steps = chain(failing_task("bad", "use_gpu", {"error": error}), task("next", "use_gpu"))
    assert local.run(pool_of(HANDLER), workflow(*steps)).failure("bad") == f"RuntimeError: {error}"
    assert local.executed() == ["bad", "next"]
    assert len(local.notes("setup")) == setups


def test_a_neighbour_that_a_gpu_error_fails_is_retried_free_and_told_why(local):
    culprit = workflow(task("bad", "use_gpu", {"error": STICKY_ERROR, "after": "other.innocent"}))
    neighbour = workflow(task("innocent", "use_gpu", {"after": "go"}), name="other")
    local.start(pool_of(HANDLER, slots=2), culprit, neighbour)
    local.wait_for_text("the handler restarts once its other steps have ended")
    local.mark("go")
    result = local.finish(code=1)
    assert result.ending("other") == ("Succeeded", None)
    assert "step innocent: the handler was restarted, because step bad hit a GPU error" in result.stderr
    assert len(local.notes(step="bad")) == 1


@pytest.mark.parametrize(("slots", "phase"), [(1, "Succeeded"), (3, "Failed")])
def test_a_task_is_on_the_main_thread_always_or_never(local, slots, phase):
    steps = task("look", "describe_process", forEach=list(range(12))), failing_task("alarm", "set_alarm")
    result = local.run(pool_of(HANDLER, slots=slots), workflow(*steps))
    assert {seen["is_main"] for seen in result.output("look")} == {slots == 1}
    assert result.step("alarm")["phase"] == phase
    assert ("a pool with one slot" in result.step("alarm").get("message", "")) == (slots > 1)
