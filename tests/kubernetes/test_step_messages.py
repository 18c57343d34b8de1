"""What a step sends while it runs. Only on a cluster does this cross between NATS accounts."""

import pytest

from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.user import User
from cluster_support.waiting import wait_for


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("cpu", replicas=2, handler=HANDLER))


def test_a_step_that_prints_slowly_and_then_much_finishes_with_every_line(shared: Namespace, user: User) -> None:
    shared.apply(workflow("talker", "none", step("talk", "echo one; sleep 1; echo two; sleep 1; seq 20000")))
    shared.wait_for_success("talker")
    assert user.lines("logs", "talker", "talk") == ["one", "two", *map(str, range(1, 20001))]


def test_a_bar_shows_while_it_moves_and_only_its_last_state_is_kept(shared: Namespace, user: User) -> None:
    # Far more than a log may hold.
    bar = r"""printf '%0100d\n' $(seq 60000) | tr '\n' '\r' >&2; wait_at_gate; printf 'all done\n' >&2; echo saved"""
    shared.apply(workflow("bar", "none", step("draw", bar)))
    shared.wait_for_step("bar", "draw", "Running")
    wait_for("the bar", lambda: user.lines("logs", "bar", "draw") == [f"{60000:0100}"])
    terminal = user.in_terminal("logs", "-f", "bar", "draw", columns=120)
    terminal.wait_for_row("0+60000")
    shared.witness.open_gate("bar", "draw")

    assert terminal.finish() == 0
    assert sorted(terminal.rows()) == sorted(user.lines("logs", "bar", "draw")) == ["all done", "saved"]


def test_a_full_log_does_not_crowd_out_streamed_values(shared: Namespace, user: User) -> None:
    shared.apply(workflow("flood", "none", task("talk", "flood_and_stream")))
    shared.wait_for_success("flood")
    assert user.lines("logs", "flood", "talk", "--stream") == ['"after the flood"']
    assert "output truncated" in user.limpet("logs", "flood", "talk").stdout


def test_a_handlers_event_reaches_a_waiting_run(shared: Namespace) -> None:
    shared.apply(workflow("listener", "none", {"name": "wait", "waitFor": {"event": "model.trained"}}))
    shared.wait_until("workflow", "listener", reason="WaitingForEvent")
    shared.apply(workflow("speaker", "none", task("tell", "announce", event="model.trained", data={"loss": 0.25})))

    assert shared.wait_for_success("listener")["steps"][0]["output"] == {"loss": 0.25}
    shared.wait_for_success("speaker")


def test_progress_shows_and_a_checkpoint_outlives_its_pod(shared: Namespace) -> None:
    shared.apply(workflow("training", "soft", task("train", "train", epochs=5, stall_after=3)))
    wait_for("its progress", lambda: shared.step_status("training", "train").get("progress") == "3/5")
    worker = shared.step_status("training", "train")["worker"]
    shared.kubectl("delete", "pod", shared.status("worker", worker)["pod"], "--wait=false")

    assert shared.wait_for_success("training")["steps"][0]["attempts"] == 2
    assert shared.witness.lines("epochs") == list("01234")
