"""Tells whether a memoized task has changed ``ctx.state``, in which case its result must not be reused."""

from __future__ import annotations

import hashlib
import pickle
from types import SimpleNamespace
from typing import Any


def fingerprint(state: dict[Any, Any]) -> object:
    """Return a value that equals an earlier fingerprint only if the state has not changed since."""
    digest = hashlib.blake2b()
    try:
        # Pickling reaches changes inside the values, such as an item that was added to a list.
        pickle.dump(state, SimpleNamespace(write=digest.update), protocol=4)
    except Exception:
        return object()
    return digest.digest()
