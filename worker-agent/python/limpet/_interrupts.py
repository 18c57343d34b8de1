"""Raises `Cancelled` in a running task, at a point where that is safe.

The main thread is interrupted with a signal. Any other thread gets an asynchronous exception, which it sees only when
it next runs Python code; `_waits` makes sure that it does. Code that must not be interrupted runs under `shield`.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import sys
import threading
from contextlib import AbstractContextManager
from types import FrameType
from typing import Callable, TypeVar

from . import _waits
from ._errors import Cancelled

_T = TypeVar("_T")

_SIGNAL = signal.SIGUSR2
_LOCK_METHODS = "acquire", "release", "__enter__", "__exit__", "_acquireLock", "_releaseLock"

_interrupters_by_thread: dict[int, Interrupter] = {}
os.register_at_fork(after_in_child=_interrupters_by_thread.clear)


class Interrupter:
    """Interrupts one call on one thread, at most once. Used as a context manager, it defers the interruption."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._thread_id: int | None = None
        self._shield_depth = 0
        self._is_requested = False
        self._has_raised = False

    def run(self, function: Callable[..., _T], *arguments: object) -> _T:
        """Call ``function`` on the current thread, so that `interrupt` can interrupt it."""
        thread_id = threading.get_ident()
        try:
            with self._lock:
                _interrupters_by_thread[thread_id] = self
                self._thread_id = thread_id
            return function(*arguments)
        finally:
            try:
                with self._lock:
                    self._thread_id = None
            finally:
                # Repeated, because `Cancelled` can arrive while the thread waits for the lock above.
                self._thread_id = None
                _interrupters_by_thread.pop(thread_id, None)

    def frames(self) -> list[FrameType]:
        """Return the stack frames of the running call, innermost first."""
        return _frames_of_call(sys._current_frames().get(self._thread_id or 0))

    def interrupt(self) -> None:
        """Raise `Cancelled` in the call if that is safe right now. Call this repeatedly until the call has finished."""
        with self._lock:
            self._is_requested = True
            if self._thread_id is None:
                return
            if self._thread_id == threading.main_thread().ident:
                # A signal also interrupts a sleep or a blocking read.
                if not self._has_raised:
                    signal.pthread_kill(self._thread_id, _SIGNAL)
                return
            frames = self.frames()
            if self._should_raise(frames):
                self._has_raised = True
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread_id), ctypes.py_object(Cancelled))
                _waits.wake(frames[0])

    def raise_if_requested(self, frame: FrameType | None) -> None:
        """Raise `Cancelled` on the current thread, if an interruption is pending and is safe in this frame."""
        if self._should_raise(_frames_of_call(frame)):
            self._has_raised = True
            raise Cancelled

    def _should_raise(self, frames: list[FrameType]) -> bool:
        if not self._is_requested or self._has_raised or self._shield_depth or not frames:
            return False
        return not any(map(_is_uninterruptible, frames)) and not _is_in_lock_method(frames[0])

    def __enter__(self) -> None:
        with self._lock:
            self._shield_depth += 1

    def __exit__(self, *_: object) -> None:
        self._shield_depth -= 1
        if self._is_requested:
            # A task that mostly prints is nearly always shielded, so `interrupt` alone would rarely succeed.
            with self._lock:
                self.raise_if_requested(sys._getframe())


def shield() -> AbstractContextManager[None]:
    """Return a context manager that defers `Cancelled` on the current thread. It may be raised as the block exits."""
    return _interrupters_by_thread.get(threading.get_ident()) or contextlib.nullcontext()


def install_signal_handler() -> None:
    """Install the signal handler that interrupts tasks on the main thread."""
    # This runs before every task, and the wrapper in `signal` takes many times as long as the underlying call.
    sys.modules["_signal"].signal(_SIGNAL, _on_signal)


def _on_signal(_number: int, frame: FrameType | None) -> None:
    interrupter = _interrupters_by_thread.get(threading.get_ident())
    if interrupter is not None:
        interrupter.raise_if_requested(frame)


def _frames_of_call(frame: FrameType | None) -> list[FrameType]:
    """Return the frames from this one out to the enclosing `Interrupter.run`, or none if there is no such call."""
    frames: list[FrameType] = []
    while frame is not None:
        if frame.f_code is Interrupter.run.__code__:
            return frames
        frames.append(frame)
        frame = frame.f_back
    return []


def _is_uninterruptible(frame: FrameType) -> bool:
    """Return whether an exception in this frame, or in a function that it calls, would be lost or break later tasks."""
    code = frame.f_code
    # An interrupted import leaves its package permanently broken.
    is_import = code.co_filename.startswith("<frozen importlib")
    # tqdm draws under a lock that all progress bars share, and would not release it.
    is_drawing = frame.f_globals.get("__name__") == "tqdm.std" and code.co_name in (*_LOCK_METHODS, "refresh")
    return is_import or is_drawing or code.co_name == "__del__"


def _is_in_lock_method(innermost: FrameType) -> bool:
    """Return whether the thread may hold a lock that no ``with`` or ``finally`` block would release yet."""
    is_lock_code = innermost.f_globals.get("__name__") in ("threading", "logging", "multiprocessing.synchronize")
    return is_lock_code and innermost.f_code.co_name in _LOCK_METHODS


def make_waits_interruptible() -> None:
    """Make sleeps and selects interruptible in tasks that run off the main thread, where no signal can end a wait."""
    _waits.patch_blocking_calls(is_in_task=lambda: threading.get_ident() in _interrupters_by_thread)
