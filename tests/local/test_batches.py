"""Batches: steps of any runs in one call of the handler, each with its own result."""

import sys

import pytest

from manifests import SUPPORT, chain, pool, pool_of, script, task, workflow


def batch_pool(size=4, wait=0, **spec):
    return pool_of("batch_handler.py", env={"BATCH_SIZE": str(size), "BATCH_WAIT": str(wait)}, **spec)


def bare_pool(**spec):
    return pool(handler={"command": [sys.executable, str(SUPPORT / "bare_handler.py")]}, **spec)


def label_all(values, model="m", name="label", **fields):
    return task(name, "label", {"model": model, "value": "${item}"}, forEach=values, **fields)


def single(name, value, model="m", sticky="none", **fields):
    """Returns a run of one step."""
    return workflow(task("label", "label", {"model": model, "value": value}, **fields), name=name, sticky=sticky)


def calls(local):
    return [note.values for note in local.notes("call")]


@pytest.mark.parametrize("slots", [1, 2])
def test_a_fan_out_is_taken_in_batches_and_each_item_gets_its_own_result(local, slots):
    result = local.run(batch_pool(slots=slots), workflow(label_all(list(range(10)))))
    assert result.output("label") == [f"m:{number}" for number in range(10)]
    assert sorted(calls(local)) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]
    assert len(local.notes("load")) == 1


@pytest.mark.parametrize("sticky", ["none", "soft", "hard"])
def test_the_steps_of_several_runs_share_a_batch_for_each_model(local, sticky):
    runs = [single(f"run-{number}", number, "ab"[number % 2], sticky) for number in range(8)]
    result = local.run(batch_pool(maxRuns=8), *runs)
    assert [result.output("label", f"run-{n}") for n in range(8)] == [f"{'ab'[n % 2]}:{n}" for n in range(8)]
    assert [(note.model, note.values) for note in local.notes("call")] == [("a", [0, 2, 4, 6]), ("b", [1, 3, 5, 7])]
    assert local.notes("call")[1].runs == ["run-1", "run-3", "run-5", "run-7"]


def test_a_batch_takes_its_gpu_once(local):
    gpu = {"resources": {"gpu": {"count": 1}}}
    local.run(batch_pool(slots=4, limits={"nvidia.com/gpu": 1}), workflow(label_all([1, 2, 3, 4], **gpu)))
    assert [(note.values, note.gpus) for note in local.notes("call")] == [([1, 2, 3, 4], [0])]


def test_a_wait_lets_a_later_run_fill_the_batch(local):
    late = single("late", 2)
    late["spec"]["paused"] = True
    local.start(batch_pool(size=2, wait=600), single("early", 1), late)
    local.wait_for_text("waits for more items to fill a batch")
    local.tell("resume", "late")
    local.finish()
    assert list(map(sorted, calls(local))) == [[1, 2]]


def test_an_async_task_takes_plain_inputs_and_gets_a_default_for_each_item(local):
    plain = task("plain", "double", "${item}", forEach=[1, 2])
    named = task("named", "double", {"number": 5, "factor": 10})
    result = local.run(batch_pool(), workflow(plain, named))
    assert (result.output("plain"), result.output("named")) == ([2, 4], 50)
    assert calls(local) == [[1, 2, 5]]


def test_a_returned_exception_fails_only_its_item_and_follows_its_retry_policy(local):
    values = ["fine", "refused", "fatal", "flaky", "shapeless"]
    runs = [single(value, value, retry={"limit": 1, "backoff": "10ms"}) for value in values]
    result = local.run(batch_pool(size=8), *runs, code=1)
    assert [result.step("label", value)["attempts"] for value in values] == [1, 2, 1, 2, 1]
    assert (result.output("label", "fine"), result.output("label", "flaky")) == ("m:fine", "m:flaky")
    assert result.message("refused") == "step label failed 2 times: ValueError: refused is no good"
    assert result.message("fatal") == "step label failed: Fatal: never again"
    assert "a value of type object is not JSON serializable" in result.message("shapeless")
    assert calls(local)[0] == values
    assert sorted(value for call in calls(local)[1:] for value in call) == ["flaky", "refused"]


def test_a_call_that_raises_is_split_until_the_culprit_is_alone(local):
    values = ["a", "b", "c", "d", "e", "poison", "g", "h"]
    result = local.run(batch_pool(size=8), *(single(value, value) for value in values), code=1)
    assert result.message("poison") == "step label failed: ValueError: poisoned"
    for value in set(values) - {"poison"}:
        assert (result.output("label", value), result.step("label", value)["attempts"]) == (f"m:{value}", 1)
    assert list(map(len, calls(local))) == [8, 4, 4, 2, 1, 1, 2]
    assert "a batch of 8 items is split and runs again, which uses no retry" in result.stderr


def test_batches_stay_smaller_after_running_out_of_memory(local):
    steps = chain(label_all(list(range(8)), "large", "first"), label_all(list(range(10, 16)), "large", "second"))
    result = local.run(batch_pool(size=8), workflow(*steps))
    assert result.output("first") == [f"large:{number}" for number in range(8)]
    assert list(map(len, calls(local))) == [8, 4, 2, 2, 4, 2, 2, 2, 2, 2]


def test_one_item_that_runs_out_of_memory_does_not_shrink_the_batches_of_others(local):
    steps = chain(label_all([1, "huge", 3, 4], name="first", continueOnError=True), label_all([5, 6, 7, 8]))
    local.run(batch_pool(), workflow(*steps))
    assert calls(local)[-1] == [5, 6, 7, 8]


@pytest.mark.parametrize("culprit", ["crash", "assert"])
def test_an_item_that_ends_the_handler_fails_alone(local, culprit):
    result = local.run(batch_pool(), *(single(value, value) for value in ["a", culprit, "c", "d"]), code=1)
    assert [result.output("label", value) for value in "acd"] == ["m:a", "m:c", "m:d"]
    assert ("lost its worker 4 times" if culprit == "crash" else "device-side assert") in result.message(culprit)


@pytest.mark.parametrize(
    ("how", "problem"),
    [
        ("short", "returned 2 for 3"),
        ("text", "returned a value of type str, not a list"),
        ("nothing", "returned a value of type NoneType, not a list"),
    ],
)
def test_a_wrong_number_of_results_is_a_clear_error(local, how, problem):
    step = task("count", "miscount", {"how": how, "value": "${item}"}, forEach=[1, 2, 3], retry={"limit": 2})
    result = local.run(batch_pool(), workflow(step), code=1)
    assert (
        result.message() == f"step count.0 failed: Fatal: the task must return one result for each item, but {problem}"
    )


def test_the_context_of_a_batch_points_to_those_of_its_items(local):
    result = local.run(batch_pool(), workflow(task("only", "misuse")), code=1)
    assert "each item of a batch has its own state: use ctx.items[index].state" in result.message()


def test_an_item_times_out_by_itself(local):
    result = local.run(batch_pool(), single("hang", "hang", timeout="1s"), single("other", "other"), code=1)
    assert result.message("hang") == "step label failed: the step's timeout of 1s passed"
    assert (result.output("label", "other"), result.step("label", "other")["attempts"]) == ("m:other", 1)
    assert calls(local) == [["hang", "other"], ["hang"], ["other"]]


def test_an_item_does_not_time_out_because_of_another(local):
    local.start(batch_pool(), single("quick", "quick", timeout="2s"), single("slow", "await go"))
    local.wait_for_phase("quick", "Succeeded")
    local.mark("go")
    assert local.finish().step("label", "quick")["attempts"] == 1
    assert calls(local) == [["quick", "await go"], ["quick"], ["await go"]]


def test_when_all_timeouts_pass_together_only_the_item_that_hangs_fails(local):
    result = local.run(batch_pool(), *(single(value, value, timeout="2s") for value in ["a", "hang", "c"]), code=1)
    assert result.message("hang") == "step label failed: the step's timeout of 2s passed"
    assert [result.output("label", value) for value in "ac"] == ["m:a", "m:c"]
    assert calls(local) == [["a", "hang", "c"], ["a"], ["hang"], ["c"]]


def test_a_cancelled_item_leaves_the_call_running_for_the_others(local):
    local.start(batch_pool(), single("cancelled", "x"), single("other", "await go"))
    local.wait_for_note("call")
    local.tell("cancel", "cancelled")
    local.wait_for_phase("cancelled", "Cancelled")
    local.mark("go")
    result = local.finish(code=1)
    assert result.output("label", "other") == "m:await go"
    assert calls(local) == [["x", "await go"]]


def test_a_cancelled_item_that_hangs_does_not_hang_the_others(local):
    local.start(batch_pool(), single("hang", "hang"), single("other", "other"))
    local.wait_for_note("call")
    local.tell("cancel", "hang")
    assert local.finish(code=1).output("label", "other") == "m:other"
    assert len(local.notes("load")) == 1


def test_cancelling_a_run_stops_its_call_and_drops_the_batch_behind_it(local):
    after = single("after", "after", model="other")
    after["spec"]["paused"] = True
    local.start(batch_pool(size=2), workflow(label_all(["hang", 2, 3, 4])), after)
    local.wait_for_note("call")
    local.tell("cancel", "run")
    local.tell("resume", "after")
    local.finish(code=1)
    assert calls(local) == [["hang", 2], ["after"]]


def test_a_batch_that_waits_behind_a_busy_worker_moves_to_an_idle_one(local):
    values = ["await first", "a", "await second", "b", "c", "d", "e", "f"]
    local.start(batch_pool(size=2, replicas=2), workflow(label_all(values)))
    local.wait_for_notes(2, "call")
    local.mark("second")
    notes = local.wait_for_notes(4, "call")
    local.mark("first")
    assert local.finish().step("label")["attempts"] == 8
    (busy,) = [note.worker for note in notes if "await first" in note.values]
    assert [note.worker for note in notes].count(busy) == 1
    assert sorted(value for call in calls(local) for value in call) == sorted(values)
    assert {attempt for note in notes for attempt in note.attempts} == {1}


@pytest.mark.parametrize("spec", [{}, {"sticky": "soft"}, {"sticky": "hard", "persistWorkspace": True}])
def test_each_item_has_its_own_checkpoint_stream_workspace_and_files(local, spec):
    def run(name):
        retry = {"limit": 1, "backoff": "10ms"}
        write = task("write", "use_context", {"value": "${item}"}, forEach=[f"{name}1", f"{name}2"], retry=retry)
        read = task("read", "read", {"file": "${item}"}, forEach="${steps.write.output}")
        return workflow(*chain(write, read, task("state", "recall_state")), name=name, **spec)

    result = local.run(batch_pool(maxRuns=2), run("a"), run("b"))
    for name in "ab":
        assert result.output("read", name) == [f"{name} after {name}1", f"{name} after {name}2"]
        assert str(result.output("state", name).get("write"))[0] == (name if spec else "N")
        assert f"streamed {name}2" in result.stderr
    assert min(note.count for note in local.notes("read")) >= 2


def test_large_results_are_stored_together_and_stay_with_their_items(local):
    pad = task("pad", "pad", {"number": "${item}"}, forEach=list(range(80)))
    result = local.run(
        batch_pool(size=8), workflow(*chain(pad, task("starts", "starts", {"texts": "${steps.pad.output}"})))
    )
    assert result.output("starts") == list(map(str, range(80)))


def test_equal_files_share_a_batch_and_each_item_can_pass_its_own_on(local):
    makes = [script(name, "printf weights > model", artifacts={"file": "model"}) for name in "ab"]
    passes = [
        task(f"pass-{name}", "pass_on", {"file": f"${{steps.{name}.artifacts.file}}", "number": "${item}"})
        | {"forEach": [1, 2], "dependsOn": ["a", "b"]}
        for name in "ab"
    ]
    both = "${steps['pass-a'].output + steps['pass-b'].output}"
    read = task("read", "read", "${item}", forEach=both, dependsOn=["pass-a", "pass-b"])
    result = local.run(batch_pool(), workflow(*makes, *passes, read))
    assert result.output("read") == ["weights"] * 4
    assert list(map(sorted, calls(local))) == [[1, 1, 2, 2]]


def test_inputs_that_are_in_the_store_keep_their_own_by_values(local):
    make = task("make", "large_input", {"model": "${item}"}, forEach=["a", "b"])
    use = task("use", "model_of", "${item}", forEach="${steps.make.output}")
    assert local.run(batch_pool(), workflow(*chain(make, use))).output("use") == ["a", "b"]


def test_the_second_half_of_a_split_batch_does_not_overwrite_the_files_of_the_first(local):
    values = list("abcdefgh")
    write = task("write", "overwrite", {"value": "${item}"}, forEach=values)
    read = task("read", "letters", {"files": "${steps.write.output}"})
    assert local.run(batch_pool(size=8), workflow(*chain(write, read), sticky="soft")).output("read") == values


def test_a_split_does_not_hide_a_change_of_state_from_memoize(local):
    def run(name, values, **spec):
        step = task("only", "remember", {"value": "${item}"}, forEach=values, memoize={"maxAge": "1h", "key": "v1"})
        return workflow(step, name=name, sticky="soft", **spec)

    local.start(batch_pool(size=2, wait=600), run("first", [1, 2]), run("again", [1, 2], paused=True))
    local.wait_for_phase("first", "Succeeded")
    local.tell("resume", "again")
    local.finish()
    # Both items run again. Each first scans its workspace, so they can reach the call in either order.
    assert sorted(map(sorted, calls(local))) == [[1], [1], [1, 2], [1, 2], [2], [2]]


def test_a_stateless_pool_batches_only_within_a_run(local):
    runs = [workflow(label_all([1, 2]), name=name) for name in "ab"]
    local.run(batch_pool(state="reset"), *runs)
    assert [note.runs for note in local.notes("call")] == [["a", "a"], ["b", "b"]]
    assert len(local.notes("load")) == 2


def test_a_handler_in_another_language_needs_only_the_documented_messages(local):
    good = task("good", "lengths", {"text": "${item}"}, forEach=["a", "bb", "ccc"])
    mixed = task("mixed", "lengths", {"text": "${item}"}, forEach=["a", ""], continueOnError=True)
    dropped = task("dropped", "lengths", {"text": "${item}"}, forEach=["a", "drop"])
    result = local.run(bare_pool(), workflow(*chain(good, mixed, dropped)), code=1)
    assert result.output("good") == [[1, 3], [2, 3], [3, 3]]
    assert result.output("mixed") == [[1, 2], None]
    assert result.step("mixed")["message"] == "step mixed.1 failed: there is no text"
    assert result.message().endswith("the task must return one result for each item, but returned 1 for 2")


@pytest.mark.parametrize(
    ("text", "problem"), [("bare", "has neither output nor error"), ("reverse", "are not in the order of the items")]
)
def test_results_in_the_wrong_form_fail_their_items(local, text, problem):
    step = task("wrong", "lengths", {"text": "${item}"}, forEach=["a", text])
    assert local.run(bare_pool(), workflow(step), code=1).message().endswith(problem)


@pytest.mark.parametrize(("text", "problem"), [("shout", "an event was not sent"), ("stall", "timeout of 2s passed")])
def test_an_item_that_is_stopped_for_its_own_fault_fails_alone(local, text, problem):
    good = workflow(task("only", "lengths", {"text": "a"}), name="good")
    bad = workflow(task("only", "lengths", {"text": text}, timeout="2s"), name="bad")
    result = local.run(bare_pool(), good, bad, code=1)
    assert result.output("only", "good") == [1, 1]
    assert problem in result.message("bad")


@pytest.mark.parametrize(
    ("env", "problem"),
    [
        ({"BATCH_SIZE": "0"}, "invalid batches for the task lengths: size must be from 1 to 2048, not 0"),
        ({"BATCH_TASK": "lenghts"}, "announced batches for lenghts, which is not one of its tasks"),
    ],
)
def test_invalid_batch_settings_keep_the_worker_from_starting(local, env, problem):
    local.start(bare_pool(env=env), workflow(task("only", "lengths")))
    local.wait_for_text(problem)
    local.interrupt()
