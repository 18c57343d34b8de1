"""A handler or an agent dies under a run: what runs again, and what each attempt is told."""

import sys

import pytest

from manifests import chain, handler_pool, script, task, workflow

COLD = "cold_replay"
HIT = "sticky_hit_expected"
FORCED = "forced_cold_replay"


def crashing_run(replay=False, **spec):
    steps = chain(
        script("fetch", "note; touch data", replay=replay),
        task("build", "remember", replay=replay),
        task("crash", "crash"),
        task("last", "recall"),
    )
    return workflow(*steps, **spec)


def test_a_crash_spends_no_retry_and_is_named(local):
    result = local.run(handler_pool(), workflow(task("crash", "crash")))
    assert [(note.attempt, note.mode, note.lost) for note in local.notes()] == [(1, COLD, []), (2, COLD, [])]
    assert "AttemptLost: step crash: the handler was killed by SIGKILL" in result.stderr


def test_a_step_that_always_kills_its_handler_fails(local):
    result = local.run(handler_pool(), workflow(task("crash", "crash", {"times": 1000})), code=1)
    assert local.executed() == ["crash"] * 4
    assert "step crash lost its worker 4 times" in result.message()


@pytest.mark.parametrize("sticky", ["soft", "hard"])
def test_lost_memory_replays_only_the_handlers_steps_and_their_first_outputs_stand(local, sticky):
    result = local.run(handler_pool(), crashing_run(replay=True, sticky=sticky, stickyWait="5m"))
    assert [(note.step, note.mode, note.lost) for note in local.notes()] == [
        ("fetch", COLD, []),
        ("build", HIT, []),
        ("crash", HIT, []),
        ("build", FORCED, ["memory"]),
        ("crash", FORCED, ["memory"]),
        ("last", HIT, []),
    ]
    assert result.output("build") == 1
    assert result.output("last") == {"memory": ["build"], "files": ["data"]}
    assert (result.step("crash")["replayMode"], result.step("crash")["lost"]) == (FORCED, ["memory"])
    assert "StateLost: the run lost its memory on worker main-0" in result.stderr


@pytest.mark.parametrize(
    "spec",
    [{"sticky": "soft", "stickyWait": "5m"}, {"sticky": "hard", "onStateLoss": "continue"}],
    ids=["soft", "hard"],
)
def test_a_run_that_continues_without_its_memory_is_told(local, spec):
    result = local.run(handler_pool(), crashing_run(**spec))
    assert local.executed() == ["fetch", "build", "crash", "crash", "last"]
    assert local.notes(step="crash", attempt=2)[0].lost == ["memory"]
    assert result.output("last") == {"memory": [], "files": ["data"]}


@pytest.mark.parametrize(
    ("spec", "why"),
    [
        ({"sticky": "hard"}, "no step marked replay rebuilds the memory"),
        ({"sticky": "soft", "onStateLoss": "fail", "replay": True}, "onStateLoss is fail"),
    ],
    ids=["hard-by-default", "on-request"],
)
def test_a_run_fails_with_state_lost(local, spec, why):
    result = local.run(handler_pool(), crashing_run(**spec), code=1)
    assert local.executed() == ["fetch", "build", "crash"]
    assert result.ending() == ("Failed", "StateLost")
    assert why in result.message()


def test_restart_runs_every_step_again_in_an_empty_workspace(local):
    steps = chain(script("fetch", "note; mkdir data"), task("build", "remember"), task("crash", "crash"))
    result = local.run(handler_pool(), workflow(*steps, sticky="hard", onStateLoss="restart"))
    assert local.executed() == ["fetch", "build", "crash"] * 2
    assert local.notes(step="fetch")[1].mode == FORCED
    assert result.output("crash") == ["build"]


def test_memory_that_was_never_used_is_not_lost(local):
    steps = chain(script("fetch", "note; touch data"), task("load", "use_model"), task("crash", "crash"))
    result = local.run(handler_pool(), workflow(*steps, sticky="hard", onStateLoss="fail"))
    assert [note.lost for note in local.notes()] == [[]] * 4
    assert "StateLost" not in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="finds the agent in /proc")
def test_a_killed_agent_comes_back_with_the_files_and_without_the_memory(local):
    steps = chain(
        script("fetch", "note; touch data", replay=True),
        task("build", "remember", replay=True),
        script("long", 'hog-device; note; test "$LIMPET_ATTEMPT" = 2 || await never'),
        task("last", "recall"),
    )
    local.start(handler_pool(), workflow(*steps, sticky="hard"))
    local.wait_for_note(step="long")
    local.kill_agent()
    result = local.finish()
    assert local.executed() == ["fetch", "build", "long", "build", "long", "last"]
    assert result.output("last") == {"memory": ["build"], "files": ["data"]}
