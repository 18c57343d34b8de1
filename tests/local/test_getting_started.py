"""What a newcomer sets up: completion, nats-server and the Python helper."""

import shutil
import subprocess
import sys
import venv

import pytest

from local_mode import ROOT
from manifests import pool, script, workflow

UNIT_TEST = """
import asyncio, sys
import limpet

@limpet.task
def count(ctx, words):
    model = ctx.cached("model", object)
    assert ctx.cached("model", object) is model
    ctx.state["done"] = ctx.restore() + len(words)
    ctx.checkpoint(ctx.state["done"])
    ctx.progress(1, 2)
    ctx.emit("counted", {"folder": ctx.workspace})
    return ctx.state["done"]

@limpet.task
async def talk(ctx):
    ctx.stream("hello")

ctx = limpet.Context(workspace="docs", checkpoint=5)
assert count(ctx, ["a", "b"]) == ctx.restore() == 7
asyncio.run(talk(ctx))
assert ctx.sent == [
    {"type": "checkpoint", "value": 7},
    {"type": "progress", "done": 1, "total": 2},
    {"type": "emit", "name": "counted", "data": {"folder": "docs"}},
    {"type": "stream", "value": "hello"},
]
assert limpet.Context().state == {}
assert limpet.__file__.startswith(sys.prefix)
"""


def test_the_helper_installs_with_pip_with_its_types_and_runs_a_task_in_a_unit_test(tmp_path):
    # Build from a copy, since a build leaves files beside its source.
    source = shutil.copytree(ROOT / "worker-agent/python", tmp_path / "source")
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--quiet", source], check=True)
    assert list((tmp_path / "env").rglob("limpet/py.typed"))
    subprocess.run([python, "-I", "-c", UNIT_TEST], check=True)


def test_a_handler_that_is_started_by_hand_says_how_to_run_it():
    program = [sys.executable, "-B", "-c", "import limpet; limpet.serve()"]
    done = subprocess.run(program, cwd=ROOT / "worker-agent/python", capture_output=True, text=True)
    assert done.returncode == 1
    assert "kubectl limpet run --local" in done.stderr


def test_a_missing_nats_server_is_told_with_the_command_that_installs_it(local):
    local.env["PATH"] = str(local.folder)
    said = local.run(pool(), workflow(script("only")), code=1).stderr
    assert "go install github.com/nats-io/nats-server/v2@v2.15.1" in said


def test_a_nats_server_that_cannot_start_is_quoted(local):
    (local.folder / "nats-server").write_text("#!/bin/sh\necho 'no such option' >&2; exit 2\n")
    (local.folder / "nats-server").chmod(0o755)
    local.env["PATH"] = str(local.folder)
    stderr = local.run(pool(), workflow(script("only")), code=1).stderr
    assert "nats-server exited with code 2: no such option" in stderr


def test_bash_completes_commands_and_flags(local):
    (local.folder / "completion").write_text(local.command("completion", "bash").stdout)

    def complete(*words):
        text = """
            source completion
            function=$(complete -p kubectl-limpet | sed 's/.*-F \\([^ ]*\\).*/\\1/')
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            "$function" "$1" "${@: -1}" "${@: -2:1}"
            echo "${COMPREPLY[@]}"
        """
        return subprocess.check_output(
            ["bash", "-c", text, "bash", "kubectl-limpet", *words], cwd=local.folder, text=True
        ).split()

    assert sorted(complete("re")) == ["reject", "resume", "retry"]
    assert complete("run", "--lo") == ["--local"]


@pytest.mark.parametrize("shell", ["zsh", "fish", "powershell"])
def test_other_shells_get_a_script(local, shell):
    assert "dead-letters" in local.command("completion", shell).stdout


@pytest.mark.parametrize(
    ("words", "offered"),
    [(["ap"], ["approve", ":4"]), (["run", "--lo"], ["--local", ":4"]), (["lint", ""], []), (["cancel", ""], [":4"])],
    ids=["command", "flag", "file", "run-with-no-cluster"],
)
def test_kubectl_gets_completions_through_a_link(local, words, offered):
    link = local.folder / "kubectl_complete-limpet"
    link.symlink_to(local.plugin)
    local.plugin = link
    assert local.command(*words).stdout.split() == offered
