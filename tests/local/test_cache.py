"""What a worker keeps warm, and what it evicts first."""

from manifests import chain, handler_pool, pool, script, task, workflow


def test_the_least_recently_used_key_leaves(local):
    steps = chain(*(task(f"use-{position}", "use_model", {"key": key}) for position, key in enumerate("abacab")))
    local.run(handler_pool(cache={"keys": 2}), workflow(*steps))
    assert [note.key for note in local.notes("load")] == ["a", "b", "c", "b"]


def test_parallel_steps_load_a_key_once(local):
    local.run(handler_pool(slots=4), workflow(*(task(f"use-{number}", "use_model") for number in range(8))))
    assert len(local.executed()) == 8
    assert len(local.notes("load")) == 1


def test_runs_on_one_worker_share_no_memory_and_no_files(local):
    def run(name, other):
        steps = chain(
            task(name, "remember"),
            script("write", f"touch {name}; note; await {other}.write"),
            task("look", "recall"),
        )
        return workflow(*steps, name=name, sticky="hard")

    result = local.run(handler_pool(slots=2), run("a", "b"), run("b", "a"))
    assert result.output("look", "a") == {"memory": ["a"], "files": ["a"]}
    assert result.output("look", "b") == {"memory": ["b"], "files": ["b"]}


def idle_until_evictor_has_run(sticky):
    steps = chain(
        task("build", "remember"),
        script("idle", "await evictor.second", sticky="none", pool="side"),
        task("last", "recall"),
    )
    evictor = workflow(*chain(task("first", "echo"), task("second", "echo")), name="evictor", sticky="soft")
    return handler_pool(cache={"runs": 1}), pool("side"), workflow(*steps, sticky=sticky), evictor


def test_an_idle_soft_run_is_evicted_and_told(local):
    result = local.run(*idle_until_evictor_has_run("soft"))
    [last] = local.notes(step="last")
    assert (last.mode, last.lost) == ("forced_cold_replay", ["memory"])
    assert result.output("last")["memory"] == []
    assert "cache.runs" in result.stderr


def test_a_hard_run_is_never_evicted(local):
    result = local.run(*idle_until_evictor_has_run("hard"))
    assert result.output("last")["memory"] == ["build"]
