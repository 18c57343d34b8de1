"""A step's output appears while the step runs, and is never attributed to another step."""

import re

import pytest

from manifests import chain, failing_task, handler_pool, pool, script, step, task, workflow
from terminal import Terminal

UNFLUSHED = "import journal; print('whole'); print('half', end=''); journal.await_mark('seen')"


def test_a_commands_unflushed_output_shows_while_it_runs(local):
    command = step("talk", command=["python3", "-c", UNFLUSHED], env={"PYTHONPATH": str(local.support)})
    local.start(pool(), workflow(command))
    local.wait_for_text("[run/talk] whole\n[run/talk] half\n")
    local.mark("seen")
    assert local.finish().stderr.count("half") == 1


def test_what_a_command_printed_is_there_after_a_kill(local):
    program = "import os; print('step 1'); print('step 2', end=''); os.kill(os.getpid(), 9)"
    result = local.run(pool(), workflow(step("talk", command=["python3", "-c", program])), code=1)
    assert result.message() == "step talk failed: was killed by SIGKILL: step 2"


def test_a_bar_shows_as_it_moves_and_leaves_few_lines(local):
    bar = r"""i=0; while [ $i -lt 50000 ]; do i=$((i + 1)); printf '\r%s of all' $i >&2; done
await seen; printf '\rall done\n' >&2"""
    local.start(pool(), workflow(script("bar", bar)))
    local.wait_for_text("[run/bar] 50000 of all\n")
    local.mark("seen")
    lines = [line for line in local.finish().stderr.split("\n") if line.startswith("[run/bar]")]
    assert lines[-1] == "[run/bar] all done"
    assert len(lines) < 30
    assert all(re.fullmatch(r"\[run/bar\] [0-9]+( of all)?", line) for line in lines[:-1])


@pytest.mark.parametrize("function", ["fail_in_loader", "fail_later"])
def test_a_traceback_has_only_the_users_frames(local, function):
    result = local.run(handler_pool(), workflow(task("bad", function)), code=1)
    files = re.findall(r'File "(.*)", line', result.stderr)
    assert files[-1].endswith("context_tasks.py")
    assert all(file.startswith(str(local.support)) for file in files)


@pytest.mark.parametrize("slots", [1, 2])
def test_the_message_of_a_crash_quotes_only_the_steps_own_line(local, slots):
    steps = chain(
        task("earlier", "say", {"text": "a secret\n"}),
        task("silent", "say", {"text": "", "then": "crash"}),
        task("talker", "say", {"text": "my last words", "then": "crash"}),
    )
    messages = re.findall("^[^[].*", local.run(handler_pool(slots=slots), workflow(*steps)).stderr, re.MULTILINE)
    assert not [message for message in messages if "secret" in message]
    assert [message.split("AttemptLost: ")[1] for message in messages if "AttemptLost" in message] == [
        "step silent: the handler exited with code 1",
        "step talker: the handler exited with code 1: my last words",
    ]
    assert not [message for message in messages if "nhealthy" in message and "last words" in message]


def test_a_neighbours_line_is_not_quoted_either(local):
    neighbour = workflow(task("innocent", "say", {"text": "a secret\n", "then": "wait"}), name="other")
    crasher = workflow(failing_task("silent", "say", {"text": "", "then": "crash", "after": "other.said"}))
    local.start(handler_pool(slots=2), neighbour, crasher)
    local.wait_for_text("AttemptLost: step silent: the handler exited with code 1\n")
    local.mark("seen")
    local.finish()


def test_in_a_terminal_a_bar_is_redrawn_in_place_and_lines_stay(local):
    steps = script("bar", r"echo kept; printf '\r10%%' >&2; await half; printf '\r50%%' >&2; await all; echo >&2")
    with Terminal() as terminal:
        local.env["TERM"] = "xterm"
        local.launch("-f", local.write(pool(), workflow(steps)), stderr=terminal.device)
        for state, mark in ("10%", "half"), ("50%", "all"):
            expected = ["[run/bar] kept", f"[run/bar] {state}"]
            local.wait_until(lambda expected=expected: terminal.rows()[:2] == expected, state)
            local.mark(mark)
        # The terminal must be read, or the plugin blocks on writing to it.
        local.wait_until(lambda: terminal.rows() and local.process.poll() is not None, "the end")
        local.finish()
        assert terminal.rows()[:2] == ["[run/bar] kept", "[run/bar] 50%"]
        assert [row.split()[1] for row in terminal.rows()[2:]] == ["Succeeded", "Succeeded"]
