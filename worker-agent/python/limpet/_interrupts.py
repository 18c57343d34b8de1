"""Raises `Cancelled` in a running task, at a moment when that does no harm."""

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

_by_thread: dict[int, Interrupter] = {}
os.register_at_fork(after_in_child=_by_thread.clear)


class Interrupter:
    """Interrupts one call on one thread, once. As a context manager, it puts the interruption off."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._thread: int | None = None
        self._shields = 0
        self._is_wanted = False
        self._is_raised = False

    def run(self, work: Callable[..., _T], *arguments: object) -> _T:
        """Call ``work`` on this thread, where `interrupt` can reach it."""
        thread = threading.get_ident()
        try:
            with self._lock:
                _by_thread[thread] = self
                self._thread = thread
            return work(*arguments)
        finally:
            try:
                with self._lock:
                    self._thread = None
            finally:
                # The exception can arrive while the thread waits for the lock.
                self._thread = None
                _by_thread.pop(thread, None)

    def frames(self) -> list[FrameType]:
        """Return the call's frames, the innermost first."""
        return _frames_of_call(sys._current_frames().get(self._thread or 0))

    def interrupt(self) -> None:
        """Raise `Cancelled` in the call, unless this is a bad moment. Call it again and again until the call ends."""
        with self._lock:
            self._is_wanted = True
            if self._thread is None:
                return
            if self._thread == threading.main_thread().ident:
                # A signal also ends a sleep or a blocking read.
                if not self._is_raised:
                    signal.pthread_kill(self._thread, _SIGNAL)
                return
            frames = self.frames()
            if self._may_raise(frames):
                self._is_raised = True
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self._thread), ctypes.py_object(Cancelled))
                _waits.wake(frames[0])

    def raise_if_wanted(self, frame: FrameType | None) -> None:
        if self._may_raise(_frames_of_call(frame)):
            self._is_raised = True
            raise Cancelled

    def _may_raise(self, frames: list[FrameType]) -> bool:
        if not self._is_wanted or self._is_raised or self._shields or not frames:
            return False
        return not any(map(_must_finish, frames)) and not _is_taking_lock(frames[0])

    def __enter__(self) -> None:
        with self._lock:
            self._shields += 1

    def __exit__(self, *_: object) -> None:
        self._shields -= 1
        if self._is_wanted:
            # A task that mostly prints is seldom seen outside a shield.
            with self._lock:
                self.raise_if_wanted(sys._getframe())


def shield() -> AbstractContextManager[None]:
    """Keep `Cancelled` out of a block of the current thread. It may be raised as the block ends."""
    return _by_thread.get(threading.get_ident()) or contextlib.nullcontext()


def listen_for_signal() -> None:
    """Let tasks on the main thread be interrupted."""
    # It runs for every task, and the wrapper in `signal` takes many times as long as the call.
    sys.modules["_signal"].signal(_SIGNAL, _on_signal)


def _on_signal(_number: int, frame: FrameType | None) -> None:
    interrupter = _by_thread.get(threading.get_ident())
    if interrupter is not None:
        interrupter.raise_if_wanted(frame)


def _frames_of_call(frame: FrameType | None) -> list[FrameType]:
    frames: list[FrameType] = []
    while frame is not None:
        if frame.f_code is Interrupter.run.__code__:
            return frames
        frames.append(frame)
        frame = frame.f_back
    return []


def _must_finish(frame: FrameType) -> bool:
    """Whether an exception in this frame, or in what it calls, would be lost or would break later tasks."""
    code = frame.f_code
    # An import that is cut short leaves its package broken for good.
    is_import = code.co_filename.startswith("<frozen importlib")
    # tqdm draws under a lock that all bars share, and would not release it.
    is_drawing = frame.f_globals.get("__name__") == "tqdm.std" and code.co_name in (*_LOCK_METHODS, "refresh")
    return is_import or is_drawing or code.co_name == "__del__"


def _is_taking_lock(innermost: FrameType) -> bool:
    """Whether a lock may be held that no ``with`` or ``finally`` is yet in place to release."""
    is_lock_code = innermost.f_globals.get("__name__") in ("threading", "logging", "multiprocessing.synchronize")
    return is_lock_code and innermost.f_code.co_name in _LOCK_METHODS


def make_waits_interruptible() -> None:
    """For tasks that run off the main thread, where no signal can end a wait."""
    _waits.slice_waits(is_in_task=lambda: threading.get_ident() in _by_thread)
