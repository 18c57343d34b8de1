"""Ends the waits of a thread other than the main one, which sees `Cancelled` only when it next runs Python code."""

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
    """Wake a thread from `Condition.wait`, on which events, queues, futures and process pools all wait."""
    if innermost.f_code is not threading.Condition.wait.__code__:
        return
    variables = innermost.f_locals
    # What `notify` does, for this waiter alone. The errors mean that it has just been notified.
    with contextlib.suppress(AttributeError, KeyError, ValueError, RuntimeError):
        variables["self"]._waiters.remove(variables["waiter"])
        variables["waiter"].release()


def slice_waits(is_in_task: Callable[[], bool]) -> None:
    """Have tasks sleep and select in short slices. A DataLoader and ``asyncio.run`` wait in a selector."""
    if isinstance(time.sleep, _SlicedSleep):
        return
    time.sleep = _SlicedSleep(time.sleep, is_in_task)  # type: ignore[assignment]
    for selector in {selectors.DefaultSelector, selectors.PollSelector}:
        selector.select = _sliced_select(selector.select, is_in_task)  # type: ignore[method-assign]


class _SlicedSleep:
    """An object, so that, like the original, it does not turn into a method when a class holds it."""

    __module__ = "time"
    __name__ = "sleep"

    def __init__(self, sleep: Callable[[float], None], is_in_task: Callable[[], bool]) -> None:
        self._sleep = sleep
        self._is_in_task = is_in_task

    def __call__(self, seconds: float) -> None:
        if self._is_in_task():
            end = time.monotonic() + seconds
            while seconds > _SLICE_SECONDS:
                self._sleep(_SLICE_SECONDS)
                seconds = max(0.0, end - time.monotonic())
        self._sleep(seconds)

    def __reduce__(self) -> str:
        return self.__name__


def _sliced_select(select: Callable[..., Any], is_in_task: Callable[[], bool]) -> Callable[..., Any]:
    @functools.wraps(select)
    def sliced(selector: selectors.BaseSelector, timeout: float | None = None) -> Any:
        if not is_in_task():
            return select(selector, timeout)
        end = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            ready = select(selector, min(_SLICE_SECONDS, max(0.0, end - time.monotonic())))
            if ready or time.monotonic() >= end:
                return ready

    return sliced
