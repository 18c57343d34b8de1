"""Fairness keys take turns on a real worker."""

import pytest

from manifests import echo, handler_pool, workflow


def run(name, items, **spec):
    return workflow(echo("each", "${item}", forEach=list(range(items))), name=name, params={"team": name}, **spec)


@pytest.mark.parametrize(("spec", "position"), [({}, 50), ({"fairnessKey": "${params.team}"}, 1)])
def test_a_single_step_waits_for_a_whole_fan_out_only_without_a_key(local, spec, position):
    local.run(handler_pool(), run("large", 50, **spec), run("small", 1, **spec))
    assert [note.run for note in local.notes()].index("small") == position


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ({"fairnessWeight": 0}, "spec.fairnessWeight: must be from 0.001 to 1000"),
        ({"fairnessKey": "${params.tenant}"}, "spec.fairnessKey"),
    ],
)
def test_an_invalid_key_or_weight_is_named(local, spec, problem):
    assert problem in local.command("lint", "-f", local.write(run("run", 1, **spec)), code=1).stderr
