"""What real model servers do: they load, get busy, die, stream, and ask for a key."""

import json

import pytest

from manifests import chain, script, workflow
from test_http import request, server_pool

EVENTS = "text/event-stream"
LINES = "application/x-ndjson"


def streamed(name, content_type, *parts, **fields):
    return {
        "name": name,
        "http": {"path": "/stream", "stream": True},
        "input": {"type": content_type, "parts": parts},
        **fields,
    }


def test_a_server_that_fails_its_checks_during_a_request_is_not_killed(local):
    local.start(server_pool(), workflow(request("long", "/busy")))
    local.wait_for_note("request")
    local.wait_for_notes(6, "not-ready")
    local.mark("done")
    assert local.finish().output("long") == "finished"
    assert len(local.notes("setup")) == 1


@pytest.mark.parametrize("exits", [True, False], ids=["exits", "lingers"])
def test_the_steps_of_a_dying_server_are_lost_not_failed(local, exits):
    steps = request("ask", "/die", {"together": 3, "exits": exits}, forEach=[1, 2, 3])
    result = local.run(server_pool(slots=3), workflow(steps))
    assert result.stderr.count("AttemptLost") == 3
    assert len(local.notes("setup")) == 2


def test_a_server_that_listens_while_it_loads_fails_no_step(local):
    loading = server_pool(env={"SETUP_AWAITS": "loaded"})
    del loading["spec"]["handler"]["http"]["ready"]
    steps = chain(request("early", timeout="1500ms"), request("overloaded", given={"status": 503}))
    local.start(loading, workflow(*steps))
    local.wait_for_notes(5, "request")
    local.mark("loaded")
    result = local.finish(code=1)
    assert result.phases() == {"early": "Succeeded", "overloaded": "Failed"}
    assert result.step("early")["attempts"] == 1


def test_events_show_as_they_come_and_are_the_output(local):
    steps = chain(
        streamed("events", EVENTS, 'data: {"text": "fir', 'st"}\n\n', "AWAIT", "data: plain\n\ndata: [DONE]\n\n"),
        streamed("lines", LINES, '{"n": 1}\n{"n"', ": NaN}"),
    )
    local.start(server_pool(), workflow(*steps))
    local.wait_for_text('[run/events] {"text":"first"}')
    local.mark("seen")
    result = local.finish()
    assert result.output("events") == [{"text": "first"}, "plain"]
    assert result.output("lines") == [{"n": 1}, {"n": "NaN"}]


@pytest.mark.parametrize(("content_type", "form"), [(EVENTS, "data: {}\n\n"), (LINES, "{}\n")])
def test_an_error_in_the_middle_of_a_stream_fails_the_step(local, content_type, form):
    parts = [form.format(json.dumps(value)) for value in ({"text": "a"}, {"error": "out of memory"})]
    result = local.run(server_pool(), workflow(streamed("ask", content_type, *parts)), code=1)
    assert result.message().endswith('the server failed in the middle of its response: {"error": "out of memory"}')


def test_a_stream_that_a_crash_cuts_short_is_not_taken_for_whole(local):
    result = local.run(server_pool(), workflow(streamed("ask", LINES, "1\n", "CRASH", "2\n")))
    assert result.output("ask") == [1, 2]


def test_an_infinity_in_an_answer_becomes_a_string(local):
    result = local.run(server_pool(), workflow(request("ask", "/nan")))
    assert result.output("ask") == {"logprobs": ["-Infinity"]}
    assert "output.logprobs[0] is -Infinity" in result.stderr


def keyed_pool(env):
    keyed = server_pool(env=env)
    keyed["spec"]["handler"]["http"]["headers"] = {"Authorization": "Bearer $(API_KEY)"}
    return keyed


def test_a_header_comes_from_the_environment_which_no_step_reads(local):
    steps = chain(
        request("ask", "/infer?$(API_KEY)", {"key": "$(API_KEY)"}),
        script("peek", 'echo "${API_KEY-unset}" > "$LIMPET_OUTPUT"'),
        request("refused", "/refuse"),
    )
    result = local.run(keyed_pool({"API_KEY": "sk-secret\n"}), workflow(*steps), code=1)
    assert result.output("peek") == "unset"
    assert result.message().endswith("no such key: Bearer [redacted]")
    assert "sk-secret" not in result.stdout + result.stderr + (local.folder / "notes").read_text()


def test_a_header_whose_variable_is_missing_is_named(local):
    local.start(keyed_pool({}), workflow(request("ask")))
    local.wait_for_text("the header Authorization needs the variable API_KEY, which is not set")
    local.interrupt()


def test_a_server_that_says_it_is_loading_is_asked_again_although_it_is_ready(local):
    local.run(server_pool(), workflow(request("ask", "/lazy")))
    assert len(local.notes("request")) == 3


def test_a_stream_that_ends_in_half_a_value_fails(local):
    result = local.run(server_pool(), workflow(streamed("ask", LINES, '{"n": 1}\n{"n"')), code=1)
    assert result.message().endswith("the response ends in the middle of a value")
