"""`http` steps, against a real server that the pool starts."""

import socket
import sys

import pytest

from manifests import SUPPORT, chain, pool, step, workflow

RETRIES = {"limit": 2, "backoff": "10ms"}


def server_pool(**spec):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, str(SUPPORT / "model_server.py"), str(port)]
    return pool(handler={"command": command, "http": {"port": port, "ready": "/health"}}, **spec)


def request(name, path="/infer", given=None, method=None, **fields):
    return step(name, http={"path": path, "method": method}, input=given, **fields)


def test_the_input_is_the_body_and_the_answer_is_the_output(local):
    steps = chain(
        request("post", "/v1/completions?n=1", {"prompt": "${params.prompt}"}),
        request("put", given="${steps.post.output.got}", method="PUT"),
        request("get", "/models"),
        request("text", "/text", {"size": 3}),
    )
    result = local.run(server_pool(), workflow(*steps, params={"prompt": 'say "é"\n'}))
    assert result.output("post") == result.output("put") == {"got": {"prompt": 'say "é"\n'}}
    assert result.output("text") == "xxx"
    assert [(note.method, note.path, note.type) for note in local.notes("request")][:3] == [
        ("POST", "/v1/completions?n=1", "application/json"),
        ("PUT", "/infer", "application/json"),
        ("GET", "/models", None),
    ]


def test_only_408_429_and_5xx_are_retried(local):
    tries = {400: 1, 404: 1, 422: 1, 408: 3, 429: 3, 500: 3, 503: 3}
    steps = [request(f"s{code}", f"/{code}", {"status": code}, retry=RETRIES, continueOnError=True) for code in tries]
    result = local.run(server_pool(), workflow(*steps))
    assert {code: len(local.notes("request", path=f"/{code}")) for code in tries} == tries
    assert "the server returned 404 Not Found: the server's own words" in result.step("s404")["message"]
    assert len(local.notes("setup")) == 1


@pytest.mark.parametrize("code", [429, 503])
def test_retry_after_is_honoured(local, code):
    given = {"status": code, "times": 1, "headers": {"Retry-After": "1"}}
    local.run(server_pool(), workflow(request("ask", given=given, retry=RETRIES)))
    first, second = local.notes("request")
    assert second.time - first.time > 0.99


def test_a_redirect_is_not_followed(local):
    given = {"status": 302, "headers": {"Location": "/elsewhere"}}
    result = local.run(server_pool(), workflow(request("ask", given=given)), code=1)
    assert "302" in result.message()
    assert [note.path for note in local.notes("request")] == ["/infer"]


def test_a_crash_restarts_the_server_and_spends_no_retry(local):
    result = local.run(server_pool(), workflow(request("ask", "/crash")))
    first, second = local.notes("request")
    assert first.pid != second.pid
    assert "AttemptLost" in result.stderr


def test_no_request_comes_before_the_server_is_ready(local):
    local.start(server_pool(env={"SETUP_AWAITS": "loaded"}), workflow(request("ask")))
    local.wait_for_notes(3, "not-ready")
    assert local.notes("request") == []
    local.mark("loaded")
    local.finish()
    assert len(local.notes("request")) == len(local.notes("setup")) == 1


def test_a_server_that_stops_being_ready_is_unhealthy_and_is_restarted(local):
    steps = chain(request("before"), step("wait", waitFor={"signal": "go"}), request("after"))
    local.start(server_pool(), workflow(*steps))
    local.mark(f"sick-{local.wait_for_note('request').pid}")
    local.wait_for_text("/health returned 503")
    local.tell("signal", "run", "go")
    local.finish()
    before, after = local.notes("request")
    assert before.pid != after.pid


def test_a_cancel_closes_the_request_and_keeps_the_server(local):
    local.start(server_pool(), workflow(request("stuck", "/hang")), workflow(request("next"), name="next"))
    local.wait_for_note("request")
    local.tell("cancel", "run")
    assert local.finish(code=1).ending("next") == ("Succeeded", None)
    assert len(local.notes("hung-up")) == len(local.notes("setup")) == 1


def test_an_answer_past_the_limit_fails_for_good(local):
    steps = chain(
        request("below", "/text", {"size": 16_000_000}), request("above", "/text", {"size": 400_000_000}, retry=RETRIES)
    )
    result = local.run(server_pool(), workflow(*steps), code=1)
    assert result.message() == f"step above failed: the response is over the limit of {256 << 20} bytes"
    assert len(local.notes("request")) == 2


def test_a_pool_with_no_server_is_no_match(local):
    local.start(pool(), workflow(request("ask")))
    local.wait_for_text("NoMatchingWorker: step ask: main-0 has no handler with http")
    local.interrupt()
