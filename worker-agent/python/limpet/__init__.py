"""Write a Limpet handler: a process that loads once and serves ``task`` steps.

    import limpet

    @limpet.task
    def embed(ctx, model, text):
        encoder = ctx.cached(model, lambda: load(model))
        return encoder.encode(text)

    limpet.serve()

The agent puts this package on the handler's ``PYTHONPATH``. It needs Python 3.9 and nothing else.
"""

from ._context import Context
from ._errors import Cancelled, Fatal, RetryAfter
from ._registry import health, reset, setup, task
from ._server import serve

__all__ = ["Cancelled", "Context", "Fatal", "RetryAfter", "health", "reset", "serve", "setup", "task"]
