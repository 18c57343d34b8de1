"""A step's checkpoint reaches its next attempt, and nothing else."""

import pytest

from manifests import chain, handler_pool, pool, script, task, workflow

ONE_RETRY = {"limit": 1, "backoff": "10ms"}
READ_CHECKPOINT = 'cat "$LIMPET_CHECKPOINT" > "$LIMPET_OUTPUT"'


@pytest.mark.parametrize(("stumble", "state"), [("raise", "keep"), ("crash", "keep"), ("raise", "restart")])
def test_a_task_goes_on_from_its_checkpoint(local, stumble, state):
    step = task("count", "count_to_four", {"stumble": stumble}, retry=ONE_RETRY)
    local.run(handler_pool(state=state), workflow(step))
    assert local.executed() == ["count", "count"]
    assert [note.item for note in local.notes("item")] == [0, 1, 2, 3]


def test_another_worker_picks_a_checkpoint_up(local):
    # The first worker's handler crashes and then cannot start again.
    first = handler_pool("first", env={"SETUP_FAILS_AFTER": "run.count"})
    second = handler_pool("second", env={"SETUP_AWAITS": "run.count"})
    local.run(first, second, workflow(task("count", "count_to_four", {"stumble": "crash"})))
    items = [(note.item, note.worker) for note in local.notes("item")]
    assert items == [(0, "first-0"), (1, "first-0"), (2, "second-0"), (3, "second-0")]


@pytest.mark.parametrize("stumble", ["false", "await never"], ids=["failure", "timeout"])
def test_a_script_finds_its_checkpoint_file(local, stumble):
    text = f'if [ "$LIMPET_ATTEMPT" = 1 ]; then echo row 7 > "$LIMPET_CHECKPOINT"; {stumble}; fi; {READ_CHECKPOINT}'
    result = local.run(pool(state="reset"), workflow(script("resume", text, timeout="2s", retry=ONE_RETRY)))
    assert result.output("resume") == "row 7"


def test_a_checkpoint_belongs_to_one_step_of_one_run(local):
    text = """
        if [ "$LIMPET_ATTEMPT" = 2 ]; then exit; fi
        test ! -e "$LIMPET_CHECKPOINT"
        echo saved > "$LIMPET_CHECKPOINT"
        note; false
    """
    steps = chain(script("one", text, retry=ONE_RETRY), script("two", text, retry=ONE_RETRY))
    local.run(pool(), workflow(*steps, sticky="hard"), workflow(*steps, name="next", sticky="hard"))
    assert local.executed() == ["one", "two", "one", "two"]
