"""`handler.restartAfter`"""

from itertools import groupby

from manifests import HANDLER, chain, echo, handler_pool, step, task, workflow


def leaky_pool(limits, **spec):
    return handler_pool(handler={**HANDLER, "restartAfter": limits}, **spec)


def tasks_by_process(local):
    return [len(list(notes)) for _, notes in groupby(local.notes(), lambda note: note.pid)]


def test_each_process_serves_its_number_of_tasks_and_none_is_lost(local):
    result = local.run(leaky_pool({"tasks": 3}), workflow(echo("each", "${item}", forEach=list(range(8)))))
    assert result.output("each") == list(range(8))
    assert tasks_by_process(local) == [3, 3, 2]
    assert "AttemptLost" not in result.stderr


def test_a_handler_that_has_grown_is_restarted(local):
    steps = chain(echo("small"), task("leak", "leak", {"mebibytes": 200}), echo("after"), echo("again"))
    local.run(leaky_pool({"memory": "150Mi"}), workflow(*steps))
    assert tasks_by_process(local) == [2, 2]


def test_a_pinned_run_finishes_first_and_no_new_run_starts_meanwhile(local):
    steps = chain(task("remember", "remember"), step("wait", waitFor={"signal": "go"}), task("recall", "recall"))
    newcomer = workflow(echo("new"), name="newcomer", paused=True)
    local.start(leaky_pool({"tasks": 1}, slots=2), workflow(*steps, sticky="hard"), newcomer)
    local.wait_for_phase("run/wait", "Waiting")
    local.tell("resume", "newcomer")
    local.wait_for_text("main-0 is due to restart its handler (restartAfter)")
    local.tell("signal", "run", "go")
    assert local.finish().output("recall")["memory"] == ["remember"]
    assert local.executed() == ["remember", "recall", "new"]
    assert tasks_by_process(local) == [2, 1]
