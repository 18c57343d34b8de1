"""Large values cross a link that is slow for their size, between NATS and a worker."""

import os

from manifests import SUPPORT, chain, handler_pool, task, workflow


def throttle(local, megabits):
    local.env["PATH"] = f"{SUPPORT / 'slow_link'}{os.pathsep}{local.env['PATH']}"
    local.env["LINK_BYTES_PER_SECOND"] = str(megabits * 1_000_000 // 8)
    local.wait_limit = 120


def test_a_15_megabyte_output_gets_through_20_megabits(local):
    throttle(local, 20)
    steps = chain(
        task("make", "make_text", {"size": 15_000_000}), task("tell", "echo", {"value": "${size(steps.make.output)}"})
    )
    assert local.run(handler_pool(), workflow(*steps)).output("tell") == 15_000_000
    assert local.executed() == ["make", "tell"]


def test_more_input_than_nats_keeps_for_a_client_arrives(local):
    throttle(local, 200)
    each = task("each", "measure_text", {"text": "${steps.make.output}"}, forEach=list(range(32)), parallelism=32)
    result = local.run(handler_pool(slots=32), workflow(*chain(task("make", "make_text", {"size": 3_000_000}), each)))
    assert result.output("each") == [3_000_000] * 32
    assert len(local.executed(step="each")) == 32
