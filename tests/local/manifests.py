"""Builders for manifests. Keyword arguments become fields of the spec or the step."""

import sys
from itertools import pairwise
from pathlib import Path

SUPPORT = Path(__file__).parent / "support"
HANDLER = {"command": [sys.executable, str(SUPPORT / "handler.py")]}
# An interpreter that has PyTorch, pydantic and tqdm.
MODELS_PYTHON = Path(__file__).parents[2] / ".tools/models/bin/python3"


def manifest(kind, name, spec):
    return {"apiVersion": "limpet.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def pool(name="main", env=None, limits=None, **spec):
    """Returns a WorkerPool with no handler, for commands and scripts."""
    container = {
        "name": "main",
        "image": "unused",
        "env": [{"name": variable, "value": value} for variable, value in (env or {}).items()],
        "resources": {"limits": limits or {}},
    }
    return manifest("WorkerPool", name, {"template": {"spec": {"containers": [container]}}, **spec})


def handler_pool(name="main", **spec):
    """Returns a WorkerPool that serves the tasks of support/handler.py."""
    return pool(name, **{"handler": HANDLER, **spec})


def pool_of(handler, python=sys.executable, **spec):
    """Returns a WorkerPool that serves the tasks of another handler in support/."""
    return pool(handler={"command": [str(python), str(SUPPORT / handler)]}, **spec)


def with_steps(steps, cleanup=None, **spec):
    """Returns a spec with these steps. `cleanup` stands for the field `finally`, which is a keyword in Python."""
    return {"steps": list(steps), **({"finally": list(cleanup)} if cleanup else {}), **spec}


def workflow(*steps, name="run", **spec):
    if spec.get("sticky") == "hard":
        spec.setdefault("timeout", "10m")
    return manifest("Workflow", name, with_steps(steps, **spec))


def template(name, *steps, **spec):
    return manifest("WorkflowTemplate", name, with_steps(steps, **spec))


def run_of(template, name="run", **spec):
    """Returns a Workflow that runs a WorkflowTemplate."""
    return manifest("Workflow", name, {"template": template, **spec})


def trigger(template, name="trigger", **spec):
    return manifest("Trigger", name, {"template": template, **spec})


def step(name, **fields):
    return {"name": name, **fields}


def child(name, template, params=None, **fields):
    """Returns a step that runs a WorkflowTemplate as a child workflow."""
    return step(name, workflow={"template": template, "params": params or {}}, **fields)


def echo(name, value=None, **fields):
    """Returns a task step that records the value in its note and outputs it."""
    return task(name, "echo", {"value": value}, **fields)


def script(name, text="note", **fields):
    """Returns a script step, which ends at the first command that fails. It can call the programs in support/bin."""
    return {"name": name, "script": f"set -e\n{text}", **fields}


def task(name, function, given=None, **fields):
    """Returns a step that calls the handler's task `function` with the input `given`."""
    return {"name": name, "task": function, "input": given, **fields}


def failing_task(name, function, given=None, **fields):
    """Returns a task step that is expected to fail or time out, and has continueOnError set."""
    return task(name, function, given, continueOnError=True, **fields)


def chain(*steps):
    """Makes each step depend on the one before it."""
    return [steps[0], *({**after, "dependsOn": [before["name"]]} for before, after in pairwise(steps))]
