"""`ctx.cached` with several tasks at once. The stand-in models record which of them are in memory."""

import pytest

from manifests import chain, failing_task, pool_of, task, workflow


def cache_pool(keys=1, slots=4):
    return pool_of("cache_handler.py", slots=slots, cache={"keys": keys})


def user(name, *keys, paused=None, **given):
    return workflow(task("use", "use", {"keys": keys, **given}), name=name, paused=paused)


def loads(local):
    return [note.resident for note in local.notes("load")]


def test_a_value_in_use_is_not_evicted(local):
    local.start(cache_pool(), user("long", "a", until="done"), user("other", "b", paused=True))
    local.wait_for_note("load")
    local.tell("resume", "other")
    local.wait_for_note(run="other")
    local.mark("done")
    assert local.finish().output("use", "long") == ["a"]
    assert loads(local) == [["a"], ["b"]]
    assert [note.key for note in local.notes("unload")] == ["a"]


def test_loads_under_way_count_and_a_key_loads_once(local):
    runs = [user(f"run-{number}", key, load_after="go") for number, key in enumerate("aabbcc")]
    local.start(cache_pool(keys=2, slots=6), *runs)
    local.wait_for_notes(6)
    local.wait_for_notes(2, "load")
    local.mark("go")
    local.finish()
    assert sorted(note.key for note in local.notes("load")) == ["a", "b", "c"]
    assert max(map(len, loads(local))) == 2


def test_tasks_that_need_more_keys_than_fit_do_not_deadlock_and_the_cache_shrinks_after(local):
    one = user("one", "a", "b", "c", between="two.has-d")
    two = user("two", "d", "e", between="one.has-a")
    local.start(cache_pool(keys=2), one, two, user("after", paused=True))
    local.wait_for_phase("one", "Succeeded")
    local.wait_for_phase("two", "Succeeded")
    local.tell("resume", "after")
    result = local.finish()
    assert set(result.output("use", "one")) >= {"a", "b", "c"}
    assert len(result.output("use", "after")) == 2


def test_a_task_that_goes_through_many_models_keeps_only_those_that_it_refers_to(local):
    local.run(cache_pool(keys=2), workflow(task("sweep", "sweep", {"keys": ["a", "b", "c"]})))
    assert loads(local) == [["first"], ["a", "first"], ["b", "first"], ["c", "first"]]


def test_a_busy_key_does_not_starve_a_task_that_waits_for_room(local):
    hot = workflow(task("hot", "use_later", {"key": "a"}, forEach=list(range(150)), parallelism=3), name="hot")
    local.start(cache_pool(), hot, user("cold", "b", paused=True))
    local.wait_for_notes(5, run="hot")
    local.tell("resume", "cold")
    local.finish()
    began = local.notes(run="cold")[0]
    [loaded] = local.notes("load", key="b")
    assert len([note for note in local.notes(run="hot") if began.time < note.time < loaded.time]) < 20


def test_async_loaders_and_unloaders_serve_async_and_plain_tasks(local):
    steps = chain(
        task("together", "use_later", {"key": "${item}"}, forEach=["a", "a", "a"]),
        task("hit", "use_later", {"key": "a"}),
        task("plain", "use_async_loader", {"key": "b"}),
        task("rivals", "use_later", {"key": "${item}"}, forEach=["c", "d"]),
    )
    result = local.run(cache_pool(), workflow(*steps))
    assert [result.output(step["name"]) for step in steps] == [["a"] * 3, "a", "b", ["c", "d"]]
    assert sorted(loads(local)) == [["a"], ["b"], ["c"], ["d"]]
    assert len(local.notes("unload")) == 3


def test_an_async_unloader_and_a_plain_loader_of_its_key_do_not_deadlock_the_loop(local):
    evicting = chain(*(task(key, "use_with_slow_unloader", {"key": key}) for key in "ab"))
    other = workflow(task("again", "use_at_once", {"key": "a", "after": "unloading"}, timeout="30s"), name="other")
    assert local.run(cache_pool(), workflow(*evicting), other).output("again", "other") == "a"


@pytest.mark.parametrize(("how", "count"), [("to_thread", 2), ("executor", 1)])
def test_a_load_on_a_thread_that_times_out_leaves_one_copy_and_a_usable_key(local, how, count):
    load = task("load", "load_on_thread", {"how": how}, timeout="2s", retry={"limit": 3, "backoff": "1ms"})
    local.start(cache_pool(), workflow(load))
    local.wait_for_note(attempt=2)
    local.mark("go")
    assert local.finish().output("load") == "a"
    assert loads(local) == [["a"]] * count


def test_a_loader_or_unloader_that_fails_blocks_no_later_task(local):
    steps = chain(
        failing_task("fails", "fail_to_load", {"key": "broken"}),
        task("loads", "use", {"keys": ["broken"]}),
        task("evicts", "use", {"keys": ["a"]}),
    )
    result = local.run(cache_pool(), workflow(*steps))
    assert result.output("evicts") == ["a"]
    assert "OSError: cannot unload" in result.stderr


def test_only_a_step_that_times_out_while_loading_says_so(local):
    steps = chain(
        failing_task("loading", "use", {"keys": ["large"], "load_after": "never"}, timeout="2s"),
        failing_task("working", "use", {"keys": ["large"], "until": "never"}, timeout="2s"),
    )
    result = local.run(cache_pool(), workflow(*steps))
    assert result.failure("loading").startswith('the step\'s timeout of 2s passed while loading "large"')
    assert result.failure("working") == "the step's timeout of 2s passed"
