"""Tracks the asyncio tasks and thread pool calls that an async task starts, to stop them if it fails or is stopped."""

from __future__ import annotations

import asyncio
import contextvars
import functools
import time
from concurrent.futures import Future, ThreadPoolExecutor
from types import FrameType
from typing import Any, Callable

from ._interrupts import Interrupter

_POLL_SECONDS = 0.02


class Subtasks:
    """The concurrent work that one async task has started.

    Only the work that the task was awaiting is stopped. Work that it started in the background may be meant to last.
    """

    def __init__(self) -> None:
        self.tasks: set[asyncio.Task[Any]] = set()
        self.abandoned_calls: list[tuple[Future[Any], Interrupter]] = []
        """The thread pool calls, such as those of `asyncio.to_thread`, whose ``await`` was cancelled."""

    async def cancel_gathered(self) -> None:
        """Cancel and await the subtasks of `asyncio.gather`, which leaves the others running when one fails."""
        gathered = list(filter(_is_gathered, self.tasks))
        for subtask in gathered:
            subtask.cancel()
        await asyncio.gather(*gathered, return_exceptions=True)

    def is_any_abandoned_call_running(self) -> bool:
        return not all(future.done() for future, _ in self.abandoned_calls)

    def stop_abandoned_calls(self) -> None:
        """Interrupt the abandoned calls, and wait until they have finished."""
        while self.is_any_abandoned_call_running():
            for _, interrupter in self.abandoned_calls:
                interrupter.interrupt()
            time.sleep(_POLL_SECONDS)
        # Drop the finished calls, because a call's exception keeps its variables alive.
        self.abandoned_calls = [
            (future, interrupter) for future, interrupter in self.abandoned_calls if not future.done()
        ]

    def frames(self) -> list[FrameType]:
        return [frame for _, interrupter in self.abandoned_calls for frame in interrupter.frames()]


current: contextvars.ContextVar[Subtasks | None] = contextvars.ContextVar("subtasks", default=None)
"""The tracker of the async task that the current code belongs to."""


def install_tracking(loop: asyncio.AbstractEventLoop) -> None:
    """Make the loop record new asyncio tasks and abandoned thread pool calls in the `current` tracker."""
    loop.set_task_factory(_create_task)
    loop.set_default_executor(_TrackingExecutor(thread_name_prefix="asyncio"))


def _create_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
    task = asyncio.Task(coroutine, loop=loop, **options)
    subtasks = current.get()
    if subtasks is not None:
        subtasks.tasks.add(task)
        task.add_done_callback(subtasks.tasks.discard)
    return task


def _is_gathered(task: asyncio.Task[Any]) -> bool:
    """Return whether `asyncio.gather` is waiting for the task."""
    callbacks = getattr(task, "_callbacks", None) or ()
    return any(getattr(callback, "__qualname__", "").startswith("gather.") for callback, _ in callbacks)


class _TrackingExecutor(ThreadPoolExecutor):
    """A thread pool whose calls can be interrupted, and are recorded as abandoned when their future is cancelled."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        subtasks = current.get()
        interrupter = Interrupter()
        future = super().submit(interrupter.run, functools.partial(function, *arguments, **keywords))

        def cancel() -> bool:
            if subtasks is not None:
                subtasks.abandoned_calls.append((future, interrupter))
            return Future.cancel(future)

        # asyncio calls `cancel` when the `await` is cancelled. By itself, that has no effect on a running call.
        future.cancel = cancel  # type: ignore[method-assign]
        # Remove the override afterwards, because the closure would keep the result alive in a reference cycle.
        future.add_done_callback(lambda done: vars(done).pop("cancel"))
        return future
