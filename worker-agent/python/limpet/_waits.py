"""Makes blocking waits interruptible on threads other than the main one.

Such a thread sees `Cancelled` only when it next runs Python code, so it must be woken up, or must wait in short slices.
"""

from __future__ import annotations

import contextlib
import functools
import selectors
import threading
import time
from types import FrameType
from typing import Any, Callable

_SLICE_SECONDS = 0.1


def wake(innermost: FrameType) -> None:
    """Wake a thread that is blocked in `Condition.wait`, which events, queues, futures and process pools all use."""
    if innermost.f_code is not threading.Condition.wait.__code__:
        return
    variables = innermost.f_locals
    # Do what `notify` does, but for this waiter only. These errors mean that the waiter has just been notified.
    with contextlib.suppress(AttributeError, KeyError, ValueError, RuntimeError):
        variables["self"]._waiters.remove(variables["waiter"])
        variables["waiter"].release()


def patch_blocking_calls(is_in_task: Callable[[], bool]) -> None:
    """Patch `time.sleep` and the selectors, so that tasks wait in short slices. Calling this again has no effect.

    The selectors matter because a DataLoader and ``asyncio.run`` wait in one.
    """
    if isinstance(time.sleep, _SlicedSleep):
        return
    time.sleep = _SlicedSleep(time.sleep, is_in_task)  # type: ignore[assignment]
    for selector in {selectors.DefaultSelector, selectors.PollSelector}:
        selector.select = _sliced_select(selector.select, is_in_task)  # type: ignore[method-assign]


class _SlicedSleep:
    """A replacement for `time.sleep` that sleeps in short slices when a task calls it.

    It is a callable object so that, like the built-in function, it does not become a method as a class attribute.
    """

    __module__ = "time"
    __name__ = "sleep"

    def __init__(self, sleep: Callable[[float], None], is_in_task: Callable[[], bool]) -> None:
        self._sleep = sleep
        self._is_in_task = is_in_task

    def __call__(self, seconds: float) -> None:
        if self._is_in_task():
            deadline = time.monotonic() + seconds
            while seconds > _SLICE_SECONDS:
                self._sleep(_SLICE_SECONDS)
                seconds = max(0.0, deadline - time.monotonic())
        self._sleep(seconds)

    def __reduce__(self) -> str:
        return self.__name__


def _sliced_select(select: Callable[..., Any], is_in_task: Callable[[], bool]) -> Callable[..., Any]:
    """Wrap a selector's ``select`` method, so that it waits in short slices when a task calls it."""

    @functools.wraps(select)
    def sliced(selector: selectors.BaseSelector, timeout: float | None = None) -> Any:
        if not is_in_task():
            return select(selector, timeout)
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            remaining = max(0.0, deadline - time.monotonic())
            ready = select(selector, min(_SLICE_SECONDS, remaining))
            if ready or time.monotonic() >= deadline:
                return ready

    return sliced
