"""An HTTP server in the pod is the handler."""

from typing import Any

import pytest

from cluster_support.cluster import Object
from cluster_support.manifests import pool, workflow
from cluster_support.namespace import Namespace

SERVER = {"command": ["python3", "/witness/programs/model_server.py"], "http": {"port": 8000, "ready": "/health"}}
RETRY = {"limit": 2, "backoff": "100ms"}


@pytest.fixture(scope="module", autouse=True)
def servers(shared: Namespace) -> None:
    shared.apply(pool("chat", replicas=2, handler=SERVER))
    for worker in ("chat-0", "chat-1"):
        shared.wait_until("worker", worker, phase="Starting")
    (shared.witness.folder / "ready").touch()
    shared.wait_until("workerpool", "chat", readyReplicas=2)


def asking(name: str, path: str, session: str, **fields: Any) -> Object:
    ask = {"name": "ask", "http": {"path": path, "method": "POST"}, "input": {"session": "${params.session}"}, **fields}
    return workflow(name, "soft", ask, params={"session": session}, stickyKey="${params.session}")


def test_each_session_returns_to_the_server_that_knows_it(shared: Namespace) -> None:
    """The requests come in an order that round-robin placement would get wrong."""
    answers: dict[str, list[Object]] = {"ann": [], "bob": []}
    for number, session in enumerate(["ann", "bob", "bob", "ann", "ann", "bob"]):
        shared.apply(asking(f"turn-{number}", "/chat", session))
        answers[session].append(shared.wait_for_success(f"turn-{number}")["steps"][0]["output"])

    for own in answers.values():
        assert own == [{"pod": own[0]["pod"], "turn": turn} for turn in (1, 2, 3)]


def test_a_busy_server_is_asked_again_when_it_says_and_a_refusal_is_final(shared: Namespace) -> None:
    shared.apply(asking("busy", "/busy", "busy", retry=RETRY), asking("wrong", "/absent", "wrong", retry=RETRY))

    assert shared.wait_for_success("busy")["steps"][0]["output"]["turn"] == 2
    first, second = map(float, shared.witness.lines("requests.busy"))
    assert second - first >= 2
    message = shared.wait_until("workflow", "wrong", phase="Failed")["message"]
    assert "404" in message and "no such model" in message
    assert len(shared.witness.lines("requests.wrong")) == 1


def test_a_server_that_stops_being_ready_gets_no_step_until_it_is_again(shared: Namespace) -> None:
    ready = shared.witness.folder / "ready"
    ready.unlink()
    for worker in ("chat-0", "chat-1"):
        shared.wait_until("worker", worker, phase="Unhealthy")
    shared.apply(asking("patient", "/chat", "patient"))
    shared.wait_until("workflow", "patient", phase="Pending")
    assert shared.witness.lines("requests.patient") == []

    ready.touch()
    shared.wait_for_success("patient")
