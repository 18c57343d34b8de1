"""Polling with a timeout, and the conversion of Kubernetes timestamps."""

import time
from collections.abc import Callable
from datetime import datetime
from typing import TypeVar

T = TypeVar("T")

# In seconds. This is far longer than any wait should take, so that a busy machine fails no test.
DEFAULT_TIMEOUT = 90.0


def wait_for(what: str, condition: Callable[[], T | None], limit: float = DEFAULT_TIMEOUT) -> T:
    """Polls `condition` and returns its first true value. Fails after `limit` seconds, naming `what` it waited for."""
    deadline = time.monotonic() + limit
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {limit:.0f} s for {what}")
        time.sleep(0.25)
    return found


def seconds(timestamp: str) -> float:
    """Converts a Kubernetes timestamp to the scale of `time.time`. The cluster shares this machine's clock."""
    layout = "%Y-%m-%dT%H:%M:%S.%f%z" if "." in timestamp else "%Y-%m-%dT%H:%M:%S%z"
    return datetime.strptime(timestamp, layout).timestamp()
