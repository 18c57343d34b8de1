"""Gives memory back after an eviction or a failure."""

import contextlib
import gc
import sys


def free_memory() -> None:
    # Models and tracebacks are full of reference cycles.
    gc.collect()
    # PyTorch keeps freed GPU memory for itself, where no other library or process can use it.
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    # Another thread may be halfway through importing it, or the device may be broken.
    with contextlib.suppress(AttributeError, RuntimeError):
        if cuda is not None:
            cuda.empty_cache()
