"""The one event loop of all async tasks and hooks, so that they can share clients."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import types
from collections.abc import Coroutine, Generator
from typing import TYPE_CHECKING, Any, Callable

from ._errors import Cancelled
from ._interrupts import Interrupter, make_waits_interruptible, shield

if TYPE_CHECKING:
    import asyncio

    from ._offshoots import Offshoots

_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None


def is_running_here() -> bool:
    """Whether the current thread is running an event loop, and so must not block."""
    # asyncio is imported only when it is needed, since it doubles the start of a handler.
    find_loop = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)
    return find_loop is not None and find_loop() is not None


class Handle:
    """Reaches the parts of one task that run on the loop, or on its threads."""

    def __init__(self) -> None:
        self.interrupter = Interrupter()
        """For a coroutine that blocks the loop, and so never reaches an ``await``."""
        self.offshoots: Offshoots | None = None

    def frames(self) -> list[types.FrameType]:
        return self.interrupter.frames() + (self.offshoots.frames() if self.offshoots else [])


def finish(result: object, handle: Handle | None = None) -> Any:
    """Return the result. If it is a coroutine, first run it to its end on the loop.

    `Cancelled` in the waiting thread cancels the coroutine, and is raised once that has really ended.
    """
    if not isinstance(result, Coroutine):
        return result
    job = _Job(result, handle or Handle())
    try:
        with shield():
            job.start()
        job.ended.wait()
    except Cancelled as cancelled:
        job.cancel()
        job.offshoots.stop_calls()
        raise cancelled from job.error
    if job.error is not None:
        job.offshoots.stop_calls()
        raise job.error
    return job.value


def after_abandoned_calls(action: Callable[[], None]) -> None:
    """Act now, or once the threads have ended that the current coroutine has just stopped waiting for."""
    offshoots = None
    if is_running_here():
        from . import _offshoots

        offshoots = _offshoots.current.get()
    if offshoots is None or not offshoots.is_any_call_running():
        action()
        return

    def wait_and_act() -> None:
        offshoots.stop_calls()
        action()

    threading.Thread(target=wait_and_act, daemon=True).start()


class _Job:
    """One coroutine on the loop."""

    def __init__(self, coroutine: Coroutine[Any, Any, object], handle: Handle) -> None:
        from . import _offshoots

        self._coroutine = coroutine
        self._interrupter = handle.interrupter
        self._task: asyncio.Task[None] | None = None
        self._is_started = False
        self.offshoots = handle.offshoots = _offshoots.Offshoots()
        self.ended = threading.Event()
        self.value: object = None
        self.error: BaseException | None = None

    def start(self) -> None:
        _shared_loop().call_soon_threadsafe(self._create_task)
        self._is_started = True

    def cancel(self) -> None:
        if self._is_started:
            _shared_loop().call_soon_threadsafe(self._cancel_task)
            self.ended.wait()
        self._coroutine.close()

    def _create_task(self) -> None:
        self._task = _shared_loop().create_task(self._run())
        self._task.add_done_callback(lambda _: self.ended.set())

    def _cancel_task(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _run(self) -> None:
        from . import _offshoots

        _offshoots.current.set(self.offshoots)
        try:
            self.value = await self._step_through()
        except BaseException as error:
            # SystemExit too, which asyncio would let end the loop.
            self.error = error
            await self.offshoots.cancel_gathered()

    @types.coroutine
    def _step_through(self) -> Generator[Any, Any, object]:
        """Do what ``await`` does, with each stretch between two waits under the interrupter."""
        resume: Any = self._coroutine.send
        argument = None
        while True:
            try:
                awaited = self._interrupter.run(resume, argument)
            except StopIteration as end:
                return end.value
            try:
                resume, argument = self._coroutine.send, (yield awaited)
            except BaseException as error:
                resume, argument = self._coroutine.throw, error


def _shared_loop() -> asyncio.AbstractEventLoop:
    global _loop
    with _lock:
        if _loop is None:
            import asyncio

            from . import _offshoots

            _loop = asyncio.new_event_loop()
            _offshoots.track_on(_loop)
            threading.Thread(target=_run_for_ever, args=(_loop,), name="limpet-loop", daemon=True).start()
            make_waits_interruptible()
        return _loop


def _run_for_ever(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # `sys.exit()` in a subtask ends `run_forever`, and so does `loop.stop()`. Other tasks still need the loop.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _forget_loop() -> None:
    """A forked child has the loop, but not its thread."""
    global _lock, _loop
    _lock, _loop = threading.Lock(), None


os.register_at_fork(after_in_child=_forget_loop)
