"""Handwritten manifests, with the shortcuts and slips that people make."""

import shutil

import pytest

from manifests import chain, pool, run_of, step, template, workflow

TO_OUTPUT = ["sh", "-c", 'printf "%s|" "$@" > "$LIMPET_OUTPUT"', "sh"]
MANIFEST = """\
apiVersion: limpet.dev/v1alpha1
kind: Workflow
metadata: {name: run}
spec:
  params: {rate: 1}
  steps:
    - name: train
"""


def lint(local, fields, code=0):
    text = MANIFEST + "".join(f"      {line}\n" for line in fields.split("\n"))
    return local.command("lint", "-", stdin=text.encode(), code=code).stderr


def test_a_script_runs_in_the_interpreter_of_its_first_line(local):
    steps = chain(
        step("python", script="#!/usr/bin/env python3\nimport os\nopen(os.environ['LIMPET_OUTPUT'], 'w').write('7')"),
        step("guard", script="#!/bin/bash\nset -e\nif [[ ! -f model.bin ]]; then exit 1; fi\nnote"),
    )
    result = local.run(pool(), workflow(*steps), code=1)
    assert result.output("python") == 7
    assert result.message() == "step guard failed: exited with code 1"
    assert local.executed() == []


def test_only_a_missing_shell_falls_back_to_sh(local):
    (local.folder / "bin").mkdir()
    (local.folder / "bin/sh").symlink_to(shutil.which("sh"))
    env = {"PATH": str(local.folder / "bin")}
    steps = chain(
        step("shell", script='#!/usr/bin/env bash\necho ran > "$LIMPET_OUTPUT"', env=env),
        step("ruby", script="#!/opt/nowhere/ruby\nputs 1", env=env),
    )
    result = local.run(pool(), workflow(*steps), code=1)
    assert result.output("shell") == "ran"
    assert "warning: the image has no bash, so the script runs in sh" in result.stderr
    assert "could not start: /opt/nowhere/ruby" in result.message()


def test_a_flag_takes_an_expression_and_numbers_mix(local):
    words = ["--name=${params.name}", "--lr=${params.rate * 0.5}", "-n=${0.1 * 10}", "--dir=${HOME}", "--at=${1}"]
    sums = ["${[1, 2].map(n, n / 4.0)}", "${7 / 2}", "${1 + 0.5 - 1}", "${'a' + string(2 * 1.5)}"]
    steps = (
        step("flags", command=TO_OUTPUT + words, timeout="1d"),
        step("sums", script="cp $LIMPET_INPUT $LIMPET_OUTPUT", input=sums),
    )
    result = local.run(pool(), workflow(*steps, params={"name": "a b; $(c)", "rate": 3}))
    assert result.output("flags") == "--name=a b; $(c)|--lr=1.5|-n=1.0|--dir=${HOME}|--at=${1}|"
    assert result.output("sums") == [[0.25, 0.5], 3, 0.5, "a3"]


@pytest.mark.parametrize(
    "word", ["echo ${params.rate}", "--a=${params.rate}s", "a=${params.rate}", "--a b=${params.rate}"]
)
def test_text_and_an_expression_mix_in_no_other_form(local, word):
    assert "must be the whole element, or follow --flag=" in lint(local, f"command: [sh, -c, '{word}']", code=1)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ("task: a\ninput: {x: 1, y: 2}", "-:9: Workflow run: spec.steps[0].input.y: kubectl reads the key y as true"),
        ("task: a\ninput:\n  - é: {Off: 1}", "kubectl reads the key Off as false"),
        ("task: a\npool: gpu\u2060", "pool: the value contains an invisible character, U+2060 (a word joiner)"),
        ("task: a\ninput: 10\u00a0km", None),
        ("script: echo ${params.rate}", "${params.rate} is not expanded in a script; pass it through env"),
        ("forEach: [a]\nscript: echo ${item}", "${item} is not expanded in a script"),
        ("command: [echo, '{{ inputs.parameters.a }}']", "is Argo Workflows syntax and is not expanded; use ${params"),
        ("task: a\ninput: {'y': 1, \"no\": 2, prompt: '{{ user }} {{ items }}'}", None),
        ("forEach: [a]\nscript: for item in a; do echo ${item} ${HOME} ${params_file}; done", None),
    ],
)
def test_lint_warns_of_what_is_valid_but_seldom_meant(local, fields, warning):
    said = lint(local, fields)
    assert warning in said if warning else said == ""


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ("task: a\nretry: {limit: three}", 'retry.limit: must be a whole number, not the string "three"'),
        ("task\u200b: a", "an invisible character, U+200B (a zero-width space)"),
        ("task: a\ntimeout: 5s\u00a0", "an invisible character, U+00A0 (a no-break space)"),
        ("task:\u00a0a\ninput: 1", "line 8 contains an invisible character, U+00A0"),
    ],
)
def test_a_mistake_is_told_in_plain_words(local, fields, problem):
    assert problem in lint(local, fields, code=1)


def test_an_oversized_file_is_refused_before_it_is_read(local):
    with (local.folder / "weights.yaml").open("wb") as file:
        file.truncate(4 << 30)
    local.memory_cap = 300 << 20
    assert "larger than the limit of 64 MiB" in local.command("lint", "weights.yaml", code=1).stderr
    assert "larger than the limit of 64 MiB" in local.command("lint", "/dev/zero", code=1).stderr


def test_run_warns_of_a_param_that_nothing_reads(local):
    reader = template("reader", step("a", command=["echo", "${params.model}", "${params['top-k']}"]))
    given = "-p", "model=a", "-p", "top-k=1", "-p", "modle=b"
    said = local.run(pool(), reader, run_of("reader"), arguments=given).stderr
    assert [line for line in said.splitlines() if "warning" in line] == [
        'warning: -p modle: no expression reads this param; did you mean "model"?'
    ]
    whole = workflow(step("a", command=["true"], input="${params}"))
    assert "warning" not in local.run(pool(), whole, arguments=given).stderr
