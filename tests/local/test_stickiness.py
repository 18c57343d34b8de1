"""Which worker a step goes to."""

import pytest

from local_mode import wait_until
from manifests import chain, handler_pool, pool, script, task, workflow

GPU = {"role": "gpu"}


@pytest.mark.parametrize("sticky", ["soft", "hard"])
def test_parallel_roots_share_one_workspace(local, sticky):
    roots = [script(name, f"touch {name}") for name in "abc"]
    join = script("join", "cat a b c; note", dependsOn=list("abc"))
    names = [f"run-{number}" for number in range(6)]
    local.run(pool(replicas=3), *(workflow(*roots, join, name=name, sticky=sticky, stickyWait="5m") for name in names))
    assert sorted(note.run for note in local.notes()) == names


def test_steps_that_are_not_sticky_share_nothing(local):
    steps = chain(script("write", "touch data"), task("build", "remember"), task("look", "recall"))
    result = local.run(handler_pool(), workflow(*steps))
    assert result.output("look") == {"memory": [], "files": []}
    assert {note.mode for note in local.notes()} == {"cold_replay"}


def test_a_workspace_goes_when_its_run_ends(local):
    first = workflow(script("write", "touch leftover; note"), sticky="hard")
    local.start(pool(), first, workflow(script("stay", "note; await checked"), name="next"))
    local.wait_for_note(step="stay")
    wait_until(lambda: not list(local.temporary.rglob("leftover")), "the workspace to go")
    local.mark("checked")
    local.finish()
    assert local.executed() == ["write", "stay"]


def start_with_busy_bound_worker(local, **spec):
    """Starts a run that builds state on home-0.

    Another run then occupies that worker until the mark `free` is set, while spare-0 is idle.
    """
    pools = [
        handler_pool("home", labels=GPU),
        handler_pool("spare", labels=GPU, env={"SETUP_AWAITS": "run.build"}),
        pool("side", slots=2),
    ]
    steps = chain(
        script("fetch", "note; touch data", replay=True),
        task("build", "remember", replay=True),
        script("idle", "await other.occupy; note", sticky="none", pool="side"),
        task("last", "recall"),
    )
    other = chain(
        task("after-build", "echo", pool="spare"),
        script("occupy", "note; await free", pool="home"),
    )
    local.start(*pools, workflow(*steps, affinity=GPU, **spec), workflow(*other, name="other"))


def test_a_soft_run_moves_after_its_sticky_wait_and_replays_there(local):
    start_with_busy_bound_worker(local, sticky="soft", stickyWait="1s")
    local.wait_for_note(step="last")
    local.mark("free")
    result = local.finish()
    moved = local.notes(run="run", worker="spare-0")
    assert [note.step for note in moved] == ["fetch", "build", "last"]
    assert all((note.mode, note.lost) == ("forced_cold_replay", ["memory", "workspace"]) for note in moved)
    assert moved[0].time - local.notes(step="idle")[0].time > 0.99
    assert result.output("last") == {"memory": ["build"], "files": ["data"]}
    assert "Moved: the run goes on with worker spare-0" in result.stderr


@pytest.mark.parametrize(("sticky", "wait"), [("soft", "5m"), ("hard", "0s")])
def test_a_run_waits_for_its_busy_bound_worker(local, sticky, wait):
    start_with_busy_bound_worker(local, sticky=sticky, stickyWait=wait)
    local.wait_for_text("WaitingForCapacity: its worker home-0")
    local.mark("free")
    local.finish()
    assert local.executed(run="run") == ["fetch", "build", "idle", "last"]
    [last] = local.notes(step="last")
    assert (last.worker, last.mode) == ("home-0", "sticky_hit_expected")


def test_a_soft_run_gives_up_its_state_after_its_ttl(local):
    steps = chain(
        task("build", "remember"),
        script("idle", "await lapsed", sticky="none"),
        task("last", "recall"),
    )
    local.start(handler_pool(), workflow(*steps, sticky="soft", stickyTTL="500ms"))
    local.wait_for_text("the run did not use it for its stickyTTL of 500ms")
    local.mark("lapsed")
    assert local.finish().output("last")["memory"] == []
    [last] = local.notes(step="last")
    assert (last.mode, last.lost) == ("forced_cold_replay", ["memory"])


def test_the_ttl_does_not_count_while_steps_run(local):
    steps = chain(task("build", "remember"), script("long", "sleep 1.5"), task("last", "recall"))
    result = local.run(handler_pool(), workflow(*steps, sticky="soft", stickyTTL="1s"))
    assert result.output("last")["memory"] == ["build"]


@pytest.mark.parametrize(
    ("spec", "shortfall"),
    [
        ({"affinity": {"role": "cpu"}}, "main-0 has the label role=gpu, not role=cpu"),
        ({"resources": {"memory": "2Gi"}}, "main-0 has memory 1Gi, needs 2Gi"),
        ({"resources": {"gpu": {"count": 1}}}, "main-0 has GPU count 0, needs 1"),
    ],
    ids=["label", "memory", "gpu"],
)
def test_a_run_that_nothing_matches_says_why_and_blocks_no_other(local, spec, shortfall):
    unmatched = workflow(script("unmatched"), sticky="hard", **spec)
    local.start(pool(labels=GPU, limits={"memory": "1Gi"}), unmatched, workflow(script("plain"), name="other"))
    local.wait_for_text(f"NoMatchingWorker: {shortfall}")
    local.wait_for_note(step="plain")
    local.interrupt()
    assert local.executed() == ["plain"]
