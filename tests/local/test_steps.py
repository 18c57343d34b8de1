"""The three kinds of step, and the data that passes between them."""

import pytest

from manifests import chain, handler_pool, pool, script, task, workflow


def test_outputs_pass_between_scripts_tasks_and_commands(local):
    steps = chain(
        script("count", 'note; echo \'{"rows": [1, 2]}\' > "$LIMPET_OUTPUT"'),
        task("add-one", "echo", {"value": "${steps.count.output.rows[1] + 1}"}),
        {
            "name": "say",
            "command": ["sh", "-c", 'note; echo "got $0" > "$LIMPET_OUTPUT"', "${steps['add-one'].output}"],
        },
    )
    result = local.run(handler_pool(), workflow(*steps))
    assert [step["output"] for step in result.status()["steps"]] == [{"rows": [1, 2]}, 3, "got 3"]
    assert local.executed() == ["count", "add-one", "say"]


def test_a_whole_expression_keeps_its_type_and_any_other_makes_text(local):
    params = {"n": 3, "ratio": 0.5, "on": True, "nothing": None, "nested": {"list": ["é", 2**53 + 1]}}
    given = {name: f"${{params.{name}}}" for name in params} | {"text": "${params.n} for ${workflow.name}"}
    steps = task("task", "echo", {"value": given}), script("file", 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"', input=given)
    result = local.run(handler_pool(), workflow(*steps, params=params))
    assert result.output("task") == result.output("file") == params | {"text": "3 for run"}


def test_data_is_never_expanded_or_run(local):
    hostile = '${params.other} $(note) `note` "; note'
    steps = [
        script("env", 'printf %s "$VALUE" > "$LIMPET_OUTPUT"', env={"VALUE": "${params.value}"}),
        {"name": "word", "command": ["sh", "-c", 'printf %s "$0" > "$LIMPET_OUTPUT"', "${params.value}"]},
        script("again", 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"', input="${steps.env.output}", dependsOn=["env"]),
        script("escaped", 'cp "$LIMPET_INPUT" "$LIMPET_OUTPUT"', input="$${params.value}"),
        script("text", "echo '${params.value}' > \"$LIMPET_OUTPUT\""),
    ]
    result = local.run(pool(), workflow(*steps, params={"value": hostile, "other": "expanded"}))
    assert [step["output"] for step in result.status()["steps"]] == [hostile] * 3 + ["${params.value}"] * 2
    assert local.executed() == []


def test_a_script_knows_where_it_runs_and_gets_the_templates_env(local):
    text = """
        test "$LIMPET_WORKSPACE" -ef .
        echo "$LIMPET_RUN $LIMPET_STEP $LIMPET_ATTEMPT $LIMPET_WORKER $LIMPET_NODE $COLOUR" > "$LIMPET_OUTPUT"
    """
    result = local.run(pool(env={"COLOUR": "teal"}), workflow(script("where", text)))
    assert result.output("where") == f"run where 1 main-0 {result.status()['node']} teal"


def test_independent_steps_run_at_once(local):
    steps = script("left", "note; await run.right"), script("right", "note; await run.left")
    local.run(pool(slots=2), workflow(*steps, script("join", dependsOn=["left", "right"])))
    assert local.executed() in (["left", "right", "join"], ["right", "left", "join"])


def test_a_large_output_is_passed_on_but_not_shown(local):
    steps = chain(
        script("large", 'printf "%0100000d" 0 > "$LIMPET_OUTPUT"'),
        task("measure", "echo", {"value": "${size(steps.large.output)}"}),
    )
    result = local.run(handler_pool(), workflow(*steps))
    assert result.output("measure") == 100_000
    assert result.output("large") is None
    assert "is not shown" in result.step("large")["message"]


def test_a_command_may_be_a_script_in_the_workspace_that_names_no_interpreter(local):
    write = script("write", """echo 'echo "$1" > "$LIMPET_OUTPUT"' > tool; chmod +x tool""")
    steps = chain(write, {"name": "call", "command": ["./tool", "a; $b"]})
    assert local.run(pool(), workflow(*steps, sticky="hard", timeout="1m")).output("call") == "a; $b"


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (script("bad", "echo out of paper >&2; exit 7"), "exited with code 7: out of paper"),
        (script("bad", "kill -SEGV $$"), "was killed by SIGSEGV"),
        (script("bad", 'truncate -s 300M "$LIMPET_OUTPUT"'), "larger than the limit"),
        ({"name": "bad", "command": ["no-such-program"]}, "could not start: no-such-program"),
        (task("bad", "fail"), "ValueError: bad batch 1"),
        (task("bad", "return_a_set"), "a value of type set is not JSON serializable"),
        (task("bad", "echo", {"valeu": 1}), "unexpected keyword argument 'valeu'"),
        (task("bad", "echo", "${steps.good.output.missing}"), "spec.steps[1].input"),
    ],
    ids=["code", "signal", "large-output", "no-program", "exception", "not-json", "wrong-input", "expression"],
)
def test_a_failure_names_its_cause_and_stops_the_run(local, step, cause):
    result = local.run(handler_pool(), workflow(*chain(script("good"), step, script("after"))), code=1)
    assert result.ending() == ("Failed", "StepFailed")
    assert cause in result.message()
    assert [step["phase"] for step in result.status()["steps"]] == ["Succeeded", "Failed", "Cancelled"]
    assert local.executed(step="after") == []
