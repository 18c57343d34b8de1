"""`sleep`, `waitFor` and `approval`."""

import pytest

from manifests import chain, echo, handler_pool, pool, script, step, task, workflow

WAITS = {
    "sleep": {"sleep": "1h"},
    "event": {"waitFor": {"event": "labels.ready"}},
    "signal": {"waitFor": {"signal": "go"}},
    "approval": {"approval": {}},
}


def test_a_sleep_lasts_its_time(local):
    local.run(handler_pool(), workflow(*chain(echo("before"), step("nap", sleep="700ms"), echo("after"))))
    before, after = local.notes()
    assert after.time - before.time > 0.69


def test_waits_take_no_slot_say_why_and_can_be_cancelled(local):
    waiting = [workflow(step("wait", **fields), name=name, sticky="soft") for name, fields in WAITS.items()]
    local.start(pool(), *waiting, workflow(script("plain")))
    for reason in "Sleeping", "WaitingForEvent", "WaitingForSignal", "WaitingForApproval":
        local.wait_for_text(f"{reason}: step wait")
    local.wait_for_note(step="plain")
    local.tell("cancel", *WAITS)
    result = local.finish(code=1)
    assert {result.ending(name) for name in WAITS} == {("Cancelled", "Cancelled")}


def test_a_hard_run_keeps_its_worker_from_other_hard_runs_while_it_waits(local):
    steps = chain(task("build", "remember"), step("wait", **WAITS["signal"]), task("last", "recall"))
    local.start(handler_pool(), workflow(*steps, sticky="hard"), workflow(echo("rival"), name="rival", sticky="hard"))
    local.wait_for_text("WaitingForSignal")
    local.wait_for_text("WaitingForCapacity")
    local.tell("signal", "run", "go")
    assert local.finish().output("last")["memory"] == ["build"]
    assert local.executed() == ["build", "last", "rival"]


@pytest.mark.parametrize(
    ("fields", "awaited"),
    [
        ({"waitFor": {"event": "labels.ready", "timeout": "300ms"}}, "the event labels.ready"),
        ({"waitFor": {"signal": "go", "timeout": "300ms"}}, "the signal go"),
        ({"approval": {"timeout": "300ms"}}, "the approval wait"),
    ],
    ids=["event", "signal", "approval"],
)
def test_a_wait_that_times_out_fails_its_step(local, fields, awaited):
    result = local.run(pool(), workflow(*chain(step("wait", **fields), script("after"))), code=1)
    assert result.ending() == ("Failed", "StepFailed")
    assert result.message() == f"step wait waited its timeout of 300ms for {awaited}"
    assert local.executed() == []


def test_an_event_reaches_every_run_that_it_matches_and_no_other(local):
    wait = step("wait", waitFor={"event": "labels.ready", "match": "${event.batch == params.batch}"})
    batches = {"a": 1, "b": 2, "also-b": 2}
    local.start(pool(), *(workflow(wait, name=name, params={"batch": batch}) for name, batch in batches.items()))
    local.wait_for_text("WaitingForEvent")
    local.tell("emit", "labels.other", {"batch": 1})
    for data in {"no-batch": 1}, "text", {"batch": 2, "n": 1}, {"batch": 2, "n": 2}, {"batch": 1, "n": 3}:
        local.tell("emit", "labels.ready", data)
    result = local.finish()
    assert {name: result.output("wait", name)["n"] for name in batches} == {"a": 3, "b": 1, "also-b": 1}


def test_what_comes_before_its_step_waits_counts_and_is_used_once(local):
    steps = chain(
        script("busy", "note; await sent"),
        step("first", **WAITS["event"]),
        step("second", **WAITS["event"]),
        step("third", waitFor={"event": "labels.ready", "timeout": "300ms"}, continueOnError=True),
        step("signal", **WAITS["signal"]),
        step("signal-again", waitFor={"signal": "go", "timeout": "300ms"}, continueOnError=True),
        step("review", **WAITS["approval"]),
    )
    local.start(pool(), workflow(*steps))
    local.wait_for_note(step="busy")
    local.tell("emit", "labels.ready", 1)
    local.tell("emit", "labels.ready", 2)
    local.tell("signal", "run", "go", {"rate": 0.1, "cap": None})
    local.tell("approve", "run", "review")
    local.mark("sent")
    result = local.finish()
    assert [result.output(name) for name in ("first", "second", "signal")] == [1, 2, {"rate": 0.1, "cap": None}]
    assert [name for name, phase in result.phases().items() if phase != "Succeeded"] == ["third", "signal-again"]


def test_an_event_stays_in_its_namespace(local):
    near, far = (workflow(step("wait", **WAITS["event"]), name=name) for name in ("near", "far"))
    far["metadata"]["namespace"] = "elsewhere"
    local.start(
        pool(),
        near,
        far,
        workflow(task("send", "emit", {"name": "labels.ready", "events": [1]})),
        handler_pool("tasks"),
    )
    local.wait_for_phase("near/wait", "Succeeded")
    local.tell("cancel", "far")
    assert local.finish(code=1).phases("far") == {"wait": "Cancelled"}


def start_review(local):
    review = step("review", approval={"message": "Publish ${params.count} captions?"})
    local.start(pool(), workflow(*chain(review, script("publish")), params={"count": 12}))
    local.wait_for_text("waits for the approval review: Publish 12 captions?")
    assert local.executed() == []


def test_an_approval_lets_the_run_go_on(local):
    start_review(local)
    local.tell("approve", "run", "review", "-m", "looks right")
    assert local.finish().output("review") == {"approved": True, "comment": "looks right"}
    assert local.executed() == ["publish"]


def test_a_rejection_fails_the_run_with_its_comment(local):
    start_review(local)
    local.tell("reject", "run", "review", "-m", "too many typos")
    result = local.finish(code=1)
    assert (result.ending(), result.message()) == (("Failed", "Rejected"), "step review was rejected: too many typos")
    assert local.executed() == []


def test_an_approval_of_a_misspelt_step_is_refused(local):
    start_review(local)
    assert 'did you mean "review"' in local.tell("approve", "run", "reveiw", code=1).stderr
    assert "is not an approval" in local.tell("approve", "run", "publish", code=1).stderr
    local.interrupt()


def test_items_and_rounds_are_answered_by_their_index(local):
    steps = chain(
        step("review", approval={}, forEach=["a", "b"], continueOnError=True),
        step("turn", waitFor={"signal": "say"}, repeat={"until": "${output == 'bye'}", "limit": 5}),
    )
    local.start(pool(), workflow(*steps))
    local.wait_for_text("WaitingForApproval")
    local.tell("approve", "run", "review.1")
    assert "already been answered" in local.tell("reject", "run", "review.1", code=1).stderr
    local.tell("reject", "run", "review.0")
    local.tell("signal", "run", "say.0", "hello")
    local.wait_for_text("waits for the signal say.1")
    local.tell("signal", "run", "say.1", "bye")
    result = local.finish()
    assert (result.output("review"), result.output("turn")) == ([None, {"approved": True}], "bye")
