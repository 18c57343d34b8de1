"""The event loop that runs all async tasks and hooks. There is only one, so that they can share clients."""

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

    from ._subtasks import Subtasks

_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None


def is_running_here() -> bool:
    """Return whether the current thread is running an event loop, and so must not block."""
    # asyncio is imported only when it is needed, because it doubles a handler's startup time.
    get_running_loop = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)
    return get_running_loop is not None and get_running_loop() is not None


class Handle:
    """Lets another thread inspect and interrupt the parts of a task that run on the loop or in its thread pool."""

    def __init__(self) -> None:
        self.interrupter = Interrupter()
        """Interrupts a coroutine that blocks the loop, and so never reaches an ``await`` where it can be cancelled."""
        self.subtasks: Subtasks | None = None

    def frames(self) -> list[types.FrameType]:
        return self.interrupter.frames() + (self.subtasks.frames() if self.subtasks else [])


def resolve(result: object, handle: Handle | None = None) -> Any:
    """Return ``result`` or, if it is a coroutine, run it to completion on the loop and return its value.

    If the waiting thread gets `Cancelled`, the coroutine is cancelled, and `Cancelled` is raised again once the
    coroutine has finished.
    """
    if not isinstance(result, Coroutine):
        return result
    runner = _CoroutineRunner(result, handle or Handle())
    try:
        with shield():
            runner.start()
        runner.finished.wait()
    except Cancelled as cancelled:
        runner.cancel()
        runner.subtasks.stop_abandoned_calls()
        raise cancelled from runner.error
    if runner.error is not None:
        runner.subtasks.stop_abandoned_calls()
        raise runner.error
    return runner.value


def run_after_abandoned_calls(action: Callable[[], None]) -> None:
    """Run ``action`` once the thread pool calls that the current coroutine has stopped awaiting have finished.

    If there are none, it runs immediately. Otherwise a background thread stops the calls and then runs it.
    """
    subtasks = None
    if is_running_here():
        from . import _subtasks

        subtasks = _subtasks.current.get()
    if subtasks is None or not subtasks.is_any_abandoned_call_running():
        action()
        return

    def stop_calls_and_run() -> None:
        subtasks.stop_abandoned_calls()
        action()

    threading.Thread(target=stop_calls_and_run, daemon=True).start()


class _CoroutineRunner:
    """Runs one coroutine on the loop for another thread, and holds its value or exception."""

    def __init__(self, coroutine: Coroutine[Any, Any, object], handle: Handle) -> None:
        from . import _subtasks

        self._coroutine = coroutine
        self._interrupter = handle.interrupter
        self._task: asyncio.Task[None] | None = None
        self._is_started = False
        self.subtasks = _subtasks.Subtasks()
        handle.subtasks = self.subtasks
        self.finished = threading.Event()
        self.value: object = None
        self.error: BaseException | None = None

    def start(self) -> None:
        _shared_loop().call_soon_threadsafe(self._create_task)
        self._is_started = True

    def cancel(self) -> None:
        """Cancel the coroutine, and wait until it has finished."""
        if self._is_started:
            _shared_loop().call_soon_threadsafe(self._cancel_task)
            self.finished.wait()
        self._coroutine.close()

    def _create_task(self) -> None:
        self._task = _shared_loop().create_task(self._run())
        self._task.add_done_callback(lambda _: self.finished.set())

    def _cancel_task(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _run(self) -> None:
        from . import _subtasks

        _subtasks.current.set(self.subtasks)
        try:
            self.value = await self._await_interruptibly()
        except BaseException as error:
            # This includes SystemExit, which would otherwise stop the loop.
            self.error = error
            await self.subtasks.cancel_gathered()

    @types.coroutine
    def _await_interruptibly(self) -> Generator[Any, Any, object]:
        """Drive the coroutine as ``await`` does, but run the code between suspension points under the interrupter."""
        resume: Any = self._coroutine.send
        argument = None
        while True:
            try:
                awaited = self._interrupter.run(resume, argument)
            except StopIteration as stop:
                return stop.value
            try:
                argument = yield awaited
                resume = self._coroutine.send
            except BaseException as error:
                argument = error
                resume = self._coroutine.throw


def _shared_loop() -> asyncio.AbstractEventLoop:
    """Return the loop, starting it on its own thread on first use."""
    global _loop
    with _lock:
        if _loop is None:
            import asyncio

            from . import _subtasks

            _loop = asyncio.new_event_loop()
            _subtasks.install_tracking(_loop)
            threading.Thread(target=_run_forever, args=(_loop,), name="limpet-loop", daemon=True).start()
            make_waits_interruptible()
        return _loop


def _run_forever(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # `sys.exit()` in a subtask ends `run_forever`, and so does `loop.stop()`. Other tasks still need the loop.
        with contextlib.suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _reset_after_fork() -> None:
    """Discard the loop in a forked child, which inherits the loop but not the thread that runs it."""
    global _lock, _loop
    _lock = threading.Lock()
    _loop = None


os.register_at_fork(after_in_child=_reset_after_fork)
