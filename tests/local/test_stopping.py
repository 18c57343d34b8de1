"""Stopping a task leaves the cached model and the other tasks of its handler intact."""

import pytest

from manifests import chain, failing_task, pool_of, task, workflow

HANDLER = "unruly_handler.py"
WAYS = {
    "sleep": 1,
    "queue": 1,
    "shell": 1,
    "system": 1,
    "own-loop": 1,
    "fork-pool": 2,
    "spawn-pool": 2,
    "forkserver-pool": 2,
    "bare-pool": 2,
    "executor": 2,
    "join": 2,
}


def paused(name, *arguments, **fields):
    return workflow(task(name, *arguments, **fields), name=name, paused=True)


@pytest.mark.parametrize("slots", [1, 2])
def test_a_task_is_stopped_wherever_it_waits_and_its_processes_end_with_it(local, own_tmpdir, slots):
    runs = [paused(how, "block", {"how": how}) for how in WAYS]
    # The neighbour holds the other slot throughout, so a run begins only once the previous run's task is dead.
    neighbours = [workflow(task("neighbour", "wait", {"mark": "done"}))] * (slots - 1)
    local.start(
        pool_of(HANDLER, slots=slots, env=own_tmpdir), *neighbours, *runs, paused("last", "wait", {"mark": "done"})
    )
    local.wait_for_note("step" if neighbours else "setup")
    nappers = 0
    for how, count in WAYS.items():
        local.tell("resume", how)
        nappers += count
        local.wait_for_notes(nappers, "napping")
        local.tell("cancel", how)
    local.tell("resume", "last")
    handler = local.wait_for_note(step="last").pid
    alive = local.processes()
    assert {note.pid for note in local.notes("napping")} & alive.keys() == {handler}
    assert not [command for command in alive.values() if command.startswith("sleep")]
    local.mark("done")
    local.finish(code=1)
    assert len(local.notes("setup")) == 1
    assert len(local.notes(step="neighbour")) == slots - 1


@pytest.mark.parametrize(("keeper", "seconds", "setups"), [("cache", 1, 1), ("global", 1, 1), ("cache", 80, 2)])
def test_a_pool_that_the_handler_keeps_is_free_for_the_next_task(local, keeper, seconds, setups):
    first = task("first", "use_pool", {"keeper": keeper, "seconds": seconds}, timeout="700ms", continueOnError=True)
    local.run(pool_of(HANDLER), workflow(*chain(first, task("next", "use_pool", {"keeper": keeper, "seconds": 0}))))
    assert len(local.notes("setup")) == setups


def test_a_stop_does_not_break_an_executor_that_a_neighbour_shares(local):
    stopped = workflow(task("stopped", "use_executor", {"mark": "done"}))
    local.start(pool_of(HANDLER, slots=2), stopped, paused("neighbour", "use_executor", {"mark": "done"}))
    local.wait_for_note("napping")
    local.tell("resume", "neighbour")
    local.wait_for_notes(2, "napping")
    local.tell("cancel", "run")
    local.wait_for_text("because step stopped would not stop")
    local.mark("done")
    assert local.finish(code=1).ending("neighbour") == ("Succeeded", None)
    assert len(local.notes(step="neighbour")) == 1


@pytest.mark.parametrize("then", ["fail", "hang"])
def test_an_async_tasks_threads_and_subtasks_end_with_it(local, then):
    steps = chain(
        failing_task("first", "branch_out", {"then": then}, timeout="2s"), task("next", "speak", {"after": 0.3})
    )
    local.run(pool_of(HANDLER), workflow(*steps))
    assert local.notes("tick")[-1].time < local.notes(step="next")[0].time
    assert len(local.notes("setup")) == 1


def test_a_stop_does_not_leave_loggings_lock_taken(local):
    stopped = failing_task(
        "stopped", "log_much", {"seconds": 80}, timeout="200ms", forEach=list(range(8)), parallelism=2
    )
    neighbour = workflow(task("neighbour", "log_much", {"seconds": 3}, timeout="30s"), name="other")
    local.run(pool_of(HANDLER, slots=3), workflow(stopped), neighbour)
    assert len(local.notes(step="neighbour")) == 1


def start_stuck_task(local):
    stuck = task("stuck", "ignore_cancel", {"until": "unstuck"}, timeout="1s", retry={"limit": 1, "backoff": "1ms"})
    neighbour = workflow(task("neighbour", "wait", {"mark": "done"}), name="other")
    local.start(pool_of(HANDLER, slots=3), workflow(stuck), neighbour)
    local.wait_for_text("the handler restarts once its other steps have ended, because step stuck would not stop")
    assert sorted(local.executed()) == ["neighbour", "stuck"]


def test_the_restart_for_a_stuck_task_and_its_retry_wait_for_the_neighbour(local):
    start_stuck_task(local)
    local.mark("done")
    local.finish()
    first, retry = local.notes(step="stuck")
    assert first.pid != retry.pid
    assert len(local.notes(step="neighbour")) == 1


def test_a_stuck_task_that_ends_by_itself_costs_no_restart(local):
    start_stuck_task(local)
    local.mark("unstuck")
    retry = local.wait_for_note(step="stuck", attempt=2)
    local.mark("done")
    local.finish()
    assert local.notes("end")[0].time < retry.time
    assert len(local.notes("setup")) == 1
