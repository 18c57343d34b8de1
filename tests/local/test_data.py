"""Data is never reinterpreted: it arrives intact, or its step fails at once with the cause."""

import pytest

from manifests import chain, child, echo, handler_pool, script, step, task, template, trigger, workflow

TEXTS = [
    "",
    " padded ",
    "'single' \"double\" back\\slash",
    "two\nlines\r\n\n",
    "${params.other} $${x} ${",
    "$(note) `note`; note | note & > ~ * %s",
    "--help",
    "\u00e9 \u65e5\u672c \U0001f41a \u2028 \ufeff \x1b[2J \x7f",
    '{"looks": "like JSON"}',
    "007",
    "null",
]
VALUES = [
    *TEXTS,
    "nul\0inside",
    {"${params.other}": {"": None, "a.b": []}},
    2**63 - 1,
    -(2**63),
    2**64 - 1,
    0.1,
    1e300,
    1.0,
]
COPY_INPUT = 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"'


def test_any_value_passes_through_every_kind_of_step(local):
    """The values begin as a param, which is never expanded."""
    steps = chain(
        echo("task", "${params.values}"),
        script("file", COPY_INPUT, input="${steps.task.output}"),
        echo("items", "${item}", forEach="${steps.file.output}"),
        child("child", "inner", {"values": "${steps.items.output}"}),
        task("send", "emit", {"name": "passed", "events": ["${steps.child.output.inner}"]}),
        step("wait", waitFor={"event": "passed"}),
        echo("computed", "${steps.wait.output.map(it, it)}"),
    )
    inner = template("inner", echo("inner", "${params.values}"))
    fired = trigger("inner", params={"values": "${event}"}, event={"name": "passed"})
    local.run(handler_pool(), inner, fired, workflow(*steps, params={"values": VALUES, "other": "expanded"}))
    seen = [note.value for name in ("task", "inner", "computed") for note in local.notes(step=name)]
    # Compare by repr, since 1.0 equals 1.
    assert [repr(value) for value in seen] == [repr(VALUES)] * 4
    assert local.notes(step="file") == []


def test_any_text_reaches_a_variable_and_an_argument(local):
    steps = [
        script("env", env={"VALUE": "${item}"}, forEach="${params.texts}"),
        step("word", command=["sh", "-c", 'VALUE="$1" note', "sh", "${item}"], forEach="${params.texts}"),
    ]
    local.run(handler_pool(), workflow(*steps, params={"texts": TEXTS, "other": "expanded"}))
    assert [note.value for note in local.notes(step="env")] == TEXTS
    assert [note.value for note in local.notes(step="word")] == TEXTS


FAILURES = {
    "nul-in-env": (script("bad", env={"VALUE": "${steps.nul.output}"}), "NUL"),
    "nul-in-argument": (step("bad", command=["note", "${steps.nul.output}"]), "NUL"),
    "output-not-utf-8": (script("bad", "printf 'caf\\351' > \"$LIMPET_OUTPUT\""), "not UTF-8"),
    "error-not-utf-8": (script("bad", "printf 'caf\\351 is closed' >&2; false"), "is closed"),
    "lone-surrogate": (task("bad", "unsendable", {"kind": "surrogate"}), "surrogate"),
    "bytes": (task("bad", "unsendable", {"kind": "bytes"}), "JSON"),
    "beyond-64-bits": (task("bad", "unsendable", {"kind": "huge"}), "64 bits"),
    "beyond-64-bits-alone": (task("bad", "unsendable", {"kind": "alone"}), "64 bits"),
    "beyond-64-bits-negative": (task("bad", "unsendable", {"kind": "negative"}), "64 bits"),
    "beyond-64-bits-field": (task("bad", "unsendable", {"kind": "field"}), "64 bits"),
    "long-variable": (
        script("bad", env={"VALUE": "${steps.long.output}"}),
        "the limit for an argument or variable is 130048",
    ),
}


@pytest.mark.parametrize("name", FAILURES)
def test_what_cannot_arrive_intact_fails_with_the_cause(local, name):
    bad, cause = FAILURES[name]
    steps = chain(echo("nul", "a\0b"), task("long", "make", {"size": 2_000_000 if "long" in name else 1}), bad)
    result = local.run(handler_pool(), workflow(*steps), code=1)
    assert result.message().startswith("step bad")
    assert cause in result.message()
    assert len(local.notes("setup")) == 1


def test_a_value_larger_than_a_message_passes_through_files_items_and_children(local):
    size = 3_000_000
    steps = chain(
        task("make", "make", {"size": size}),
        script("file", COPY_INPUT, input="${steps.make.output}"),
        child("child", "check", {"value": "${item}"}, forEach=["${steps.file.output}", "other"]),
    )
    check = template("check", task("check", "is_intact", {"value": "${params.value}", "size": size}))
    result = local.run(handler_pool(), check, workflow(*steps))
    assert [note.step for note in local.notes()] == ["make", "check", "check"]
    assert result.output("child") == [{"check": True}, {"check": False}]


def test_names_with_dots_and_of_the_greatest_length_work(local):
    run = ("r.1-" * 63) + "r"
    pool = "pool.v1"
    name = "S_0-a" * 12 + "end"
    steps = chain(script(name, "touch data; note"), echo("next", f"${{steps['{name}'].phase}}"))
    result = local.run(handler_pool(pool), workflow(*steps, name=run, sticky="hard"))
    assert local.executed(run=run, worker="pool.v1-0") == [name, "next"]
    assert result.output("next", run) == "Succeeded"


def test_keys_are_only_compared(local):
    keys = ["*", ">", "a.b", "a.*", "../../up", "with space", "new\nline", "\u65e5\u672c", "A", "a"]
    limit = {"key": "${params.key}", "limit": 1}
    work = task("work", "occupy", {"mark": "go"}, concurrency=limit, rateLimit={**limit, "per": "1h"})
    spec = {"sticky": "soft", "stickyKey": "${params.key}", "idempotencyKey": "${params.key}", "concurrency": limit}
    runs = [workflow(work, name=f"run-{n}", params={"key": key}, **spec) for n, key in enumerate(keys)]
    local.start(handler_pool(slots=len(keys)), *runs)
    local.wait_for_notes(len(keys))
    local.mark("go")
    local.finish()
    assert local.most_at_once() == len(keys)


@pytest.mark.parametrize("name", ["a b", "a.*", ">", "a..b", "", "../other"])
def test_a_task_cannot_emit_under_a_name_that_is_no_event_name(local, name):
    result = local.run(handler_pool(), workflow(task("send", "emit", {"name": name, "events": [1]})), code=1)
    assert "is not an event name" in result.message()
