"""Values that outgrow the history go through the artifact store, with no change to the Workflow."""

import pytest

from manifests import chain, child, pool_of, script, task, template, workflow

MIB = 1 << 20


@pytest.fixture(autouse=True)
def patience(local):
    # A debug build needs minutes of CPU for 10,000 embeddings, and shares the cores with other tests.
    local.wait_limit = 800


def test_the_embeddings_of_ten_thousand_items_reach_the_next_step(local):
    steps = chain(
        task("embed", "embed", {"number": "${item}"}, forEach="${params.numbers}"),
        task("index", "count_right", {"vectors": "${steps.embed.output}"}),
    )
    result = local.run(pool_of("files_handler.py", slots=8), workflow(*steps, params={"numbers": list(range(10_000))}))
    assert result.output("index") == 10_000


def test_expressions_look_into_a_large_output_and_its_files_are_still_files(local):
    report = "steps.report.output"
    measure = script("measure", 'wc -c < "$LIMPET_INPUT" > "$LIMPET_OUTPUT"', input="${params.whole}")
    steps = chain(
        task("report", "make_report", {"size": 17 * MIB}),
        script("rows", env={"VALUE": "${item}"}, forEach=f"${{{report}.rows}}", when=f"${{{report}.is_good}}"),
        task("chart", "read", {"file": f"${{{report}.chart}}"}),
        child("child", "inner", {"whole": f"${{{report}}}"}),
    )
    result = local.run(
        pool_of("files_handler.py"), template("inner", measure), workflow(*steps), arguments=["--download=out"]
    )
    assert [note.value for note in local.notes(step="rows")] == ["a", "b"]
    assert result.output("chart")["text"] == "chart"
    assert result.output("child")["measure"] > 17 * MIB
    assert (local.folder / "out/report/chart.png").read_text() == "chart"


def test_values_within_the_historys_limits_never_touch_the_store(local):
    steps = chain(
        script("make", f'head -c {15 * MIB} /dev/zero | tr "\\0" x > "$LIMPET_OUTPUT"'),
        script("hold", "note; await go"),
    )
    local.start(pool_of("files_handler.py"), workflow(*steps))
    local.wait_for_note(step="hold")
    assert local.blobs() == []
    local.mark("go")
    local.finish()
