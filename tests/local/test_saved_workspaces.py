"""A run with persistWorkspace finds its files again, wherever it goes on."""

import shutil

from manifests import chain, pool, pool_of, script, step, task, workflow

DESCRIBE = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; cat kept"


def wait_for_blob(local, text):
    local.wait_until(lambda: any(blob.read_bytes() == text for blob in local.blobs()), f"a blob with {text}")


def test_a_run_that_gives_up_its_worker_during_a_wait_loses_nothing_and_replays_nothing(local):
    steps = chain(
        script("first", "note; echo one > kept; touch deleted; mkdir -p empty/inner; ln -s kept link", replay=True),
        script(
            "second",
            f'echo two >> kept; rm deleted; chmod 751 kept; pwd > "$TEST_FOLDER/path"; ({DESCRIBE}) > "$LIMPET_OUTPUT"',
        ),
        step("approve", approval={}),
        script("last", f'note; ({DESCRIBE}) > "$LIMPET_OUTPUT"'),
    )
    local.start(pool(), workflow(*steps, sticky="soft", stickyTTL="1s", persistWorkspace=True, onStateLoss="fail"))
    local.wait_for_phase("run/approve", "Waiting")
    workspace = local.folder / (local.folder / "path").read_text().strip()
    local.wait_until(lambda: not workspace.exists(), "the worker to delete the workspace")
    local.tell("approve", "run", "approve")
    result = local.finish()

    assert result.output("last") == result.output("second")
    assert "./kept f 751" in result.output("last") and "deleted" not in result.output("last")
    assert [(note.step, note.lost) for note in local.notes()] == [("first", []), ("last", [])]


def test_a_checkpoint_comes_back_with_the_files_as_they_were_when_it_returned(local):
    local.start(pool_of("files_handler.py"), workflow(task("train", "train"), sticky="hard", persistWorkspace=True))
    local.wait_for_note("trained")
    wait_for_blob(local, b"2")
    local.kill_agent()
    found = local.finish().output("train")
    # The second checkpoint is in the store, but the kill may have come just before it was recorded.
    assert found == {"epoch": found["epoch"], "weights": f"after epoch {found['epoch']}"}


def test_a_crash_of_the_handler_leaves_the_workspace_as_it_is(local):
    steps = chain(script("write", "note; touch data", replay=True), task("crash", "crash_once"))
    result = local.run(pool_of("files_handler.py"), workflow(*steps, sticky="hard", persistWorkspace=True))
    assert result.output("crash") == ["data"]
    assert local.executed() == ["write", "crash", "crash"]


def test_a_restart_after_lost_memory_begins_with_an_empty_workspace(local):
    steps = chain(script("make", "note; mkdir data"), task("build", "count_in_state"), task("crash", "crash_once"))
    spec = {"sticky": "hard", "persistWorkspace": True, "onStateLoss": "restart"}
    local.run(pool_of("files_handler.py"), workflow(*steps, **spec))
    assert local.executed() == ["make", "build", "crash"] * 2


def test_a_save_that_the_store_has_lost_fails_the_run_with_the_cause(local):
    steps = chain(script("write", "echo data > file"), script("wait", "note; await never"))
    local.start(pool(), workflow(*steps, sticky="hard", persistWorkspace=True))
    local.wait_for_note(step="wait")
    shutil.rmtree(local.blobs()[0].parent)
    local.kill_agent()
    assert "cannot fetch the saved workspace" in local.finish(code=1).message()
    assert local.executed() == ["wait"]


def test_a_task_that_is_stopped_while_it_waits_for_a_checkpoint_can_take_a_last_one(local):
    stopped = task("train", "checkpoint_until_stopped", timeout="1s", retry={"limit": 1, "backoff": "10ms"})
    result = local.run(pool_of("files_handler.py"), workflow(stopped, sticky="hard", persistWorkspace=True))
    assert result.output("train") == "last"
    assert len({note.pid for note in local.notes()}) == 1
