"""Ordinary Python values are converted to JSON, and an error names any value that cannot be."""

from manifests import MODELS_PYTHON, chain, failing_task, pool, pool_of, script, task, workflow

POOL = pool_of("values_handler.py", MODELS_PYTHON)
RETRIES = {"limit": 2, "backoff": "1ms"}
ID = "00000000-0000-0000-0000-000000000001"
BOX = {"Label": "cat", "seen": "2030-01-02", "scores": {}}
GIVEN = {"segments": [{"start": 1}], "box": BOX, "at": "1970-01-01T00:01:00.5Z", "by": {ID: "small"}}


def test_results_become_json(local):
    steps = [task(kind, "give", {"kind": kind}) for kind in ("ordinary", "non-finite")]
    result = local.run(POOL, workflow(*steps, task("resume", "resume", retry=RETRIES)))
    assert result.output("ordinary") == {
        "segments": [{"start": 0.5, "size": "small"}],
        "box": BOX,
        "at": "2030-01-02T03:04:00+00:00",
        "by": {ID: "small", "small": 1},
    }
    assert result.output("non-finite") == {
        "metrics": {"auc": "NaN", "text": "NaN"},
        "logits": [1, "-Infinity"],
        "box": {**BOX, "scores": {"top": "Infinity"}},
    }
    named = [line.split()[2] for line in result.stderr.splitlines() if "which JSON lacks" in line]
    assert named == ["output.metrics.auc", "output.logits[1]", "output.box.scores.top"]
    assert result.output("resume") == "{'best': inf, 'losses': [nan], 'note': 'NaN'}"


def test_a_result_with_no_json_form_fails_once_and_names_its_path(local):
    expected = {
        "bytes": 'a value of type bytes is not JSON serializable, at output.pages[0]["scan image"]',
        "generator": "a value of type generator is not JSON serializable, at output[0].start",
        "circle": "a value that contains itself is not JSON serializable, at output[0].next",
        "tuple-key": "a key of type tuple is not JSON serializable, at output.pairs",
    }
    result = local.run(
        POOL, workflow(*(failing_task(kind, "give", {"kind": kind}, retry=RETRIES) for kind in expected))
    )
    assert {kind: result.failure(kind).split(": ", 1)[1] for kind in expected} == expected
    assert sorted(local.executed()) == sorted(expected)


def test_annotated_arguments_are_converted_on_request(local):
    wrong = {
        'input.segments[0].start must be a number, not "soon"': {"segments": [{"start": "soon"}]},
        "input.segments[0].size is not a valid Size": {"segments": [{"start": 1, "size": "huge"}]},
        "input.box is not a valid Box": {"box": {"Label": "cat"}},
        "unexpected keyword argument 'colour'": {"colour": "red"},
        "input.at is not a valid datetime": {"at": "yesterday"},
    }
    refused = [
        failing_task(f"wrong-{n}", "take", {**GIVEN, **it}, retry=RETRIES) for n, it in enumerate(wrong.values())
    ]
    steps = task("take", "take", GIVEN), task("plain", "take_as_it_is", {"at": GIVEN["at"]})
    result = local.run(POOL, workflow(*steps, *refused))
    assert result.output("take") == [
        "[Segment(start=1.0, size=<Size.SMALL: 'small'>)]",
        "datetime.date(2030, 1, 2)",
        60.5,
        f"{{UUID('{ID}'): <Size.SMALL: 'small'>}}",
    ]
    assert result.output("plain") == "str"
    for step, message in zip(refused, wrong, strict=True):
        assert message in result.step(step["name"])["message"]
        assert result.step(step["name"])["attempts"] == 1


def test_a_commands_output_is_read_as_it_is_marked(local):
    def writes(name, text, **fields):
        return script(name, 'note; echo "$TEXT" > "$LIMPET_OUTPUT"', env={"TEXT": text}, **fields)

    steps = chain(
        writes("version", "3.10", outputFormat="text"),
        writes("commit", "1234e56", outputFormat="text"),
        writes("number", "3.10"),
        writes("metrics", '{"loss": NaN}'),
        writes("broken", "{'loss': 1}", outputFormat="json", retry=RETRIES),
    )
    result = local.run(pool(), workflow(*steps), code=1)
    assert [result.output(step["name"]) for step in steps[:4]] == ["3.10", "1234e56", 3.1, {"loss": "NaN"}]
    assert "[run/metrics] [limpet] output.loss is NaN" in result.stderr
    assert "$LIMPET_OUTPUT is not JSON" in result.message()
    assert len(local.notes(step="broken")) == 1
