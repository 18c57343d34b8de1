"""What the plugin draws in a terminal of 80 columns."""

import pytest

from cluster_support.manifests import HANDLER, pool, step, task, workflow
from cluster_support.namespace import Namespace
from cluster_support.terminal import COLOUR
from cluster_support.user import User
from cluster_support.waiting import wait_for


@pytest.fixture(scope="module", autouse=True)
def workers(shared: Namespace) -> None:
    shared.start_pools(pool("embed", "gpu-a", gpus=1, slots=2, handler=HANDLER))


def test_the_live_view_redraws_in_place_and_the_timeline_fits(user: User, shared: Namespace) -> None:
    steps = [
        task("load-the-model", "use", model="minilm", seconds=1),
        step("wait-at-the-gate", 'seq 100 | xargs >"$LIMPET_OUTPUT"', after="load-the-model", gated=True),
        step("caption-every-image-of-the-folder", "sleep 0.2", after="wait-at-the-gate", forEach="${[1, 2, 3]}"),
    ]
    terminal = user.in_terminal("run", "-f", user.save(workflow("index-docs", "hard", *steps)))
    terminal.wait_for_row(r"wait-at-the-gate +Running +embed-0")
    shared.witness.open_gate("index-docs", "wait-at-the-gate")

    assert terminal.finish() == 0
    created, heading, *rows = terminal.rows()
    assert created.split() == ["index-docs", "Created"]
    assert heading.startswith("index-docs: Succeeded on embed-0 (node gpu-a) in ")
    assert [row.split()[:2] for row in rows] == [[it["name"], "Succeeded"] for it in steps]

    coloured, plain = (user.in_terminal("get", "index-docs", settings=it) for it in ((), ("NO_COLOR=1",)))
    assert (coloured.finish(), plain.finish()) == (0, 0)
    assert COLOUR.search(coloured.written.decode()) and b"\x1b" not in plain.written
    assert coloured.rows() == plain.written.decode().splitlines()
    assert any("░" in row and row.startswith("  load-the-model") for row in plain.rows())
    # A name that is cut short keeps its index.
    assert [row.split()[0][-2:] for row in plain.rows() if row.startswith("  caption")] == [".0", ".1", ".2"]


def test_the_live_view_wraps_a_long_reason_and_leaves_none_of_it_behind(user: User) -> None:
    question = "Publish all of these captions to the public catalogue, where anyone can read them?"
    run = workflow("asking", "none", {"name": "review", "approval": {"message": question}})
    terminal = user.in_terminal("run", "-f", user.save(run))
    wait_for("the whole question", lambda: question.replace(" ", "") in "".join(terminal.rows()).replace(" ", ""))
    user.limpet("approve", "asking", "review")

    assert terminal.finish() == 0
    assert [row.split()[1] for row in terminal.rows()] == ["Created", "Succeeded", "Succeeded"]


def test_an_interruption_leaves_the_run_going(user: User, shared: Namespace) -> None:
    terminal = user.in_terminal("run", "-f", user.save(workflow("left", "none", step("work", gated=True))))
    terminal.wait_for_row(r"work +Running")
    terminal.process.terminate()

    assert terminal.finish() == 130
    assert "The runs continue in the cluster" in terminal.rows()[-1]
    shared.witness.open_gate("left", "work")
    shared.wait_for_success("left")
