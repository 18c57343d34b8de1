"""Write a Limpet handler: a long-running process that loads its models once and serves ``task`` steps.

    import limpet

    @limpet.task
    def embed(ctx, model, text):
        encoder = ctx.cached(model, lambda: load(model))
        return encoder.encode(text)

    limpet.serve()

Register tasks with `task` and lifecycle hooks with `setup`, `health` and `reset`, then call `serve`. Each task receives
a `Context`. It can raise `Fatal` or `RetryAfter` to control retries, and is interrupted with `Cancelled`. It returns
a file as an `Artifact`. A task that is registered with `batch` takes many steps in one call.

The agent puts this package on the handler's ``PYTHONPATH``. It requires Python 3.9 or later and has no dependencies.
"""

from ._artifacts import Artifact
from ._context import BatchContext, Context
from ._errors import Cancelled, Fatal, RetryAfter
from ._registry import batch, health, reset, setup, task
from ._server import serve

__all__ = [
    "Artifact",
    "BatchContext",
    "Cancelled",
    "Context",
    "Fatal",
    "RetryAfter",
    "batch",
    "health",
    "reset",
    "serve",
    "setup",
    "task",
]
