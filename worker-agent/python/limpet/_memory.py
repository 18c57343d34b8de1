"""Frees host and GPU memory after a cache eviction or a failed task."""

import contextlib
import gc
import sys


def free_memory() -> None:
    """Run the garbage collector, and release PyTorch's cached GPU memory if PyTorch is imported."""
    # Models and tracebacks are full of reference cycles.
    gc.collect()
    # PyTorch keeps freed GPU memory for itself, where no other library or process can use it.
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    # Another thread may be in the middle of importing PyTorch, or the device may be broken.
    with contextlib.suppress(AttributeError, RuntimeError):
        if cuda is not None:
            cuda.empty_cache()
