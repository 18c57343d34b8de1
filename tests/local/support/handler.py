"""The handler of most tests.

Every task writes a note when it runs. Environment variables of the pool control the setup and the health check.
"""

import contextlib
import os
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import context_tasks  # noqa: F401 (importing it registers its tasks)
import journal
import limpet
from noted import noted_task

globals_of_the_handler = {}


@limpet.setup
def set_up():
    journal.note("setup")
    if seconds := os.environ.get("SOCKET_TIMEOUT"):
        socket.setdefaulttimeout(float(seconds))
    if mark := os.environ.get("SETUP_AWAITS"):
        journal.await_mark(mark)
    if (mark := os.environ.get("SETUP_FAILS_UNTIL")) and not journal.is_marked(mark):
        raise RuntimeError("no weights at /models")
    if (mark := os.environ.get("SETUP_FAILS_AFTER")) and journal.is_marked(mark):
        raise RuntimeError("the device is gone")


def is_sick():
    return "FALLS_SICK" in os.environ and journal.is_marked("sick")


@limpet.health
def device_answers():
    return not is_sick()


@limpet.reset
def clear_globals():
    globals_of_the_handler.clear()


@noted_task
def echo(ctx, value=None):
    return value


@noted_task
def make_text(ctx, size):
    return "x" * size


@noted_task
def measure_text(ctx, text):
    return len(text)


@noted_task
def fail(ctx, times=1000):
    if ctx.attempt <= times:
        raise ValueError(f"bad batch {ctx.attempt}")


@noted_task
def return_a_set(ctx):
    return {1}


@noted_task
def infer(ctx):
    if "FALLS_SICK" in os.environ:
        journal.mark("sick")
        raise RuntimeError("the device fell off the bus")


@noted_task
def use_model(ctx, key="model"):
    ctx.cached(key, lambda: journal.note("load", key=key))


@noted_task
def remember(ctx):
    """Adds the step's name to `ctx.state`."""
    ctx.state[ctx.step] = True
    return ctx.attempt


@noted_task
def recall(ctx):
    """Returns the keys of `ctx.state` and the files in the workspace."""
    return {"memory": sorted(ctx.state), "files": sorted(os.listdir(ctx.workspace))}


@noted_task
def crash(ctx, times=1, hog=False):
    if ctx.attempt <= times:
        if hog:
            subprocess.run(["hog-device"], check=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return sorted(ctx.state)


@noted_task
def wait(ctx, mark="never", hog=False):
    if hog:
        subprocess.run(["hog-device"], check=True)
    journal.await_mark(mark)


@noted_task
def wait_in_a_process(ctx):
    subprocess.run(["sleep", "4"], check=True)


@noted_task
def wait_on_first_attempt(ctx):
    if ctx.attempt == 1:
        journal.await_mark("never")


@noted_task
def refuse_to_stop(ctx):
    deadline = time.monotonic() + journal.WAIT_LIMIT
    while time.monotonic() < deadline:
        with contextlib.suppress(limpet.Cancelled):
            journal.await_mark("never")


@noted_task
def count_to_four(ctx, stumble):
    """Saves a checkpoint after each item. After the second item it raises or crashes, if `stumble` says so."""
    for item in range(ctx.restore() or 0, 4):
        journal.note("item", item=item)
        ctx.checkpoint(item + 1)
        if item == 1 and stumble == "raise":
            raise ValueError("stumbled")
        if item == 1 and stumble == "crash":
            os._exit(1)


@noted_task
def litter(ctx, hog, then):
    """Leaves data in every place that could leak to the next run, and then fails or hangs if `then` says so."""
    ctx.state["secret"] = globals_of_the_handler["secret"] = ctx.cached("secret", lambda: True)
    for folder in ctx.workspace, Path(tempfile.gettempdir()):
        (folder / "secret").touch()
    if hog:
        subprocess.run(["hog-device"], check=True)
    journal.note("littered")
    if then == "fail":
        raise ValueError("failed after littering")
    if then == "hang":
        journal.await_mark("never")


@noted_task
def find_litter(ctx):
    """Returns the places that still hold data from `litter`."""
    places = {
        "state": ctx.state,
        "globals": globals_of_the_handler,
        "cache": ctx.cached("secret", lambda: False),
        "workspace": os.listdir(ctx.workspace),
        "temporary files": os.listdir(tempfile.gettempdir()),
        "children": subprocess.run(["take-device"], check=False).returncode,
    }
    return [place for place, found in places.items() if found]


limpet.serve()
