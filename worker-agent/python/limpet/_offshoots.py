"""The work that an async task starts beside itself, which must not go on after the task has failed or was stopped."""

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


class Offshoots:
    """Only what the task was waiting for counts. What it started in the background may be meant to last."""

    def __init__(self) -> None:
        self.subtasks: set[asyncio.Task[Any]] = set()
        self.abandoned_calls: list[tuple[Future[Any], Interrupter]] = []
        """Calls on threads, as of `asyncio.to_thread`, whose awaiting was cancelled."""

    async def cancel_gathered(self) -> None:
        """`asyncio.gather` leaves the other subtasks running when one fails."""
        gathered = list(filter(_is_gathered, self.subtasks))
        for subtask in gathered:
            subtask.cancel()
        await asyncio.gather(*gathered, return_exceptions=True)

    def is_any_call_running(self) -> bool:
        return not all(future.done() for future, _ in self.abandoned_calls)

    def stop_calls(self) -> None:
        """Return once they have ended."""
        while self.is_any_call_running():
            for _, interrupter in self.abandoned_calls:
                interrupter.interrupt()
            time.sleep(_POLL_SECONDS)
        # A call's exception holds its variables.
        self.abandoned_calls = [call for call in self.abandoned_calls if not call[0].done()]

    def frames(self) -> list[FrameType]:
        return [frame for _, interrupter in self.abandoned_calls for frame in interrupter.frames()]


current: contextvars.ContextVar[Offshoots | None] = contextvars.ContextVar("offshoots", default=None)


def track_on(loop: asyncio.AbstractEventLoop) -> None:
    loop.set_task_factory(_create_task)
    loop.set_default_executor(_Executor(thread_name_prefix="asyncio"))


def _create_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
    task = asyncio.Task(coroutine, loop=loop, **options)
    offshoots = current.get()
    if offshoots is not None:
        offshoots.subtasks.add(task)
        task.add_done_callback(offshoots.subtasks.discard)
    return task


def _is_gathered(task: asyncio.Task[Any]) -> bool:
    callbacks = getattr(task, "_callbacks", None) or ()
    return any(getattr(callback, "__qualname__", "").startswith("gather.") for callback, _ in callbacks)


class _Executor(ThreadPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        offshoots, interrupter = current.get(), Interrupter()
        future = super().submit(interrupter.run, functools.partial(function, *arguments, **keywords))

        def cancel() -> bool:
            if offshoots is not None:
                offshoots.abandoned_calls.append((future, interrupter))
            return Future.cancel(future)

        # asyncio calls this when the awaiting is cancelled. It has no effect on a call that is running.
        future.cancel = cancel  # type: ignore[method-assign]
        # That closure would keep the result in a reference cycle.
        future.add_done_callback(lambda done: vars(done).pop("cancel"))
        return future
