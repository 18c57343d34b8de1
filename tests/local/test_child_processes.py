"""A task can start processes in any of Python's ways."""

import pytest

from manifests import pool_of, task, workflow

HANDLER = "unruly_handler.py"
METHODS = ["fork", "spawn", "forkserver"]


@pytest.mark.parametrize("slots", [1, 3])
def test_children_that_print_work_with_no_main_guard(local, own_tmpdir, slots):
    steps = task("map", "map_in_children", {"method": "${item}"}, forEach=METHODS, timeout="50s")
    result = local.run(pool_of(HANDLER, slots=slots, env=own_tmpdir), workflow(steps))
    assert result.output("map") == [[2, 4]] * 3
    assert result.stderr.count("doubling") == 6
    assert len(local.notes("setup")) == 1


def test_a_forked_child_neither_hangs_nor_garbles_the_socket_beside_a_busy_neighbour(local):
    runs = workflow(task("fork", "fork_often")), workflow(task("chatter", "chatter"), name="other")
    result = local.run(pool_of(HANDLER, slots=2), *runs)
    assert result.stderr.count('[run/fork] ["child",') == 100
    assert len(local.notes("setup")) == 1


def test_a_forked_child_that_returns_does_not_answer_for_its_parent(local):
    assert local.run(pool_of(HANDLER), workflow(task("fork", "fork_and_return"))).output("fork") == ["parent", 0]
