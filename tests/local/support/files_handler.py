"""The handler of the tests of artifacts, saved workspaces, memos and large values."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import journal
import limpet
from noted import noted_task

DIMENSIONS = 384


@dataclass
class Page:
    file: Path
    number: int


@noted_task
def write(ctx, text):
    """Returns a file and a directory, deep inside its output."""
    (ctx.workspace / "tree/empty").mkdir(parents=True)
    (ctx.workspace / "tree/inner.txt").write_text(text)
    (ctx.workspace / "page.txt").write_text(text)
    return {"a/b": [{"page": limpet.Artifact("page.txt")}], "tree": limpet.Artifact(ctx.workspace / "tree")}


@noted_task
def read(ctx, file):
    return {"is_path": isinstance(file, Path), "name": file.name, "text": file.read_text()}


@limpet.task(convert=True)
def read_typed(ctx, page: Page, as_text: str, optional: Path | None):
    return [page.file.read_text(), Path(as_text).read_text(), optional.read_text()]


@noted_task
def return_path(ctx, path):
    return limpet.Artifact(path)


@noted_task
def announce(ctx, data=None):
    ctx.emit("announced", data)


@noted_task
def count_in_state(ctx):
    ctx.state.setdefault("calls", []).append(ctx.step)


@noted_task
def train(ctx):
    """Takes two checkpoints, spoils its file, and waits. A later attempt returns what it finds."""
    weights = ctx.workspace / "weights"
    if (epoch := ctx.restore()) is not None:
        return {"epoch": epoch, "weights": weights.read_text()}
    for epoch in 1, 2:
        weights.write_text(f"after epoch {epoch}")
        ctx.checkpoint(epoch)
    weights.write_text("half writ")
    journal.note("trained")
    journal.await_mark("never")


@noted_task
def checkpoint_until_stopped(ctx):
    if ctx.attempt > 1:
        return ctx.restore()
    try:
        while True:
            (ctx.workspace / "weights").write_bytes(os.urandom(8))
            ctx.checkpoint("again")
    finally:
        ctx.checkpoint("last")


@noted_task
def crash_once(ctx):
    if ctx.attempt == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return sorted(os.listdir(ctx.workspace))


def embedding(number):
    return [(number + position) / 7 for position in range(DIMENSIONS)]


@limpet.task
def embed(ctx, number):
    return embedding(number)


@noted_task
def count_right(ctx, vectors):
    return sum(vector == embedding(number) for number, vector in enumerate(vectors))


@noted_task
def make_report(ctx, size):
    (ctx.workspace / "chart.png").write_text("chart")
    return {"rows": ["a", "b"], "is_good": True, "chart": limpet.Artifact("chart.png"), "padding": "x" * size}


limpet.serve()
