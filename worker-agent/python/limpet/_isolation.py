"""Isolates tasks from each other's changes to the process that they share.

It restores the standard streams, the working directory, the alarm and partly imported packages. Where the process
cannot be repaired, it gives a reason to restart the handler.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import signal
import sys
import threading
from importlib.machinery import EXTENSION_SUFFIXES
from typing import TextIO

from ._errors import Cancelled, exception_chain, exception_text, user_frames

# An exception that matches both patterns is an unrecoverable ("sticky") GPU error: every later call to the device fails
# until the process exits. Running out of memory is not such an error.
_GPU_RUNTIME = re.compile(r"cuda|cublas|cudnn|\bhip", re.IGNORECASE)
_UNRECOVERABLE_ERROR = re.compile(
    r"device.side assert|illegal.?(memory access|address|instruction)|misaligned.?address|launch.?(fail|timed?.?out)"
    r"|uncorrectable|invalid.?(program counter|address.?space)|hardware.?stack|error.?assert",
    re.IGNORECASE,
)


def recover_from_failure(error: BaseException) -> str | None:
    """Repair what a failed task has broken. Return the reason why the handler must restart, or None if it need not.

    The reason completes the sentence "step NAME …".
    """
    if _is_gpu_broken(error):
        return "hit a GPU error that persists until the process exits"
    for name in _failed_imports(error):
        submodules = _submodules_of(name)
        # Native code can be loaded only once in a process, so such a package cannot be imported again.
        if isinstance(error, Cancelled) or any(map(_is_native_module, submodules.values())):
            return f"left the package {name} partially imported"
        # Python removes a package whose import fails from `sys.modules`, but keeps its submodules. Unless those are
        # removed too, the next import yields a package that lacks them.
        for submodule_name in submodules:
            sys.modules.pop(submodule_name, None)
    return None


def _is_gpu_broken(error: BaseException) -> bool:
    for exception in exception_chain(error):
        text = f"{type(exception).__name__}: {exception_text(exception)}"
        if _GPU_RUNTIME.search(text) and _UNRECOVERABLE_ERROR.search(text):
            return True
    # A library may have reworded the error, so probe the device too.
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    try:
        if cuda is not None and hasattr(cuda, "is_initialized") and cuda.is_initialized():
            cuda.synchronize()
    except RuntimeError:
        return True
    return False


def _failed_imports(error: BaseException) -> list[str]:
    """Return the names of the modules whose import the exception aborted."""
    names = [frame.f_globals.get("__name__") for frame in user_frames(error) if frame.f_code.co_name == "<module>"]
    return [name for name in names if isinstance(name, str) and name not in sys.modules]


def _submodules_of(package: str) -> dict[str, object]:
    return {name: module for name, module in sys.modules.copy().items() if name.startswith(f"{package}.")}


def _is_native_module(module: object) -> bool:
    return str(getattr(module, "__file__", "")).endswith(tuple(EXTENSION_SUFFIXES))


def cancel_alarm() -> None:
    """Cancel a pending alarm. A failed task never reaches its ``signal.alarm(0)``, so it would fire in a later task."""
    _, interval = signal.getitimer(signal.ITIMER_REAL)
    if not interval and threading.current_thread() is threading.main_thread():
        signal.alarm(0)


def restore_streams(stdout: TextIO, stderr: TextIO, has_failed: bool) -> None:
    """Restore ``sys.stdout`` and ``sys.stderr``, so that later tasks can print.

    After a task that succeeded, only a closed stream is restored, because the task may have wrapped it on purpose.
    """
    for name, descriptor, before in ("stdout", 1, stdout), ("stderr", 2, stderr):
        if not has_failed and not getattr(getattr(sys, name), "closed", False):
            continue
        if not getattr(before, "closed", False):
            setattr(sys, name, before)
            continue
        original = getattr(sys, f"__{name}__")
        if not getattr(original, "closed", True):
            setattr(sys, name, original)
        else:
            with contextlib.suppress(OSError):
                file = io.FileIO(descriptor, "w", closefd=False)
                setattr(sys, name, io.TextIOWrapper(file, "utf-8", "backslashreplace", write_through=True))


class WorkingDirectory:
    """Restores the working directory after each task to what it was when the handler became ready."""

    def __init__(self) -> None:
        self._initial_directory = _current_directory()
        self._lock = threading.Lock()
        self._workspaces_in_use: list[str] = []

    def begin_task(self, workspace: str) -> str | None:
        """Register a task that is starting, and return the directory that it starts in, to be passed to `end_task`."""
        with self._lock:
            self._workspaces_in_use.append(workspace)
            return _current_directory() if len(self._workspaces_in_use) > 1 else self._initial_directory

    def end_task(self, workspace: str, before: str | None) -> None:
        """Unregister a task, and restore the working directory unless a task in another slot still needs it."""
        with self._lock:
            self._workspaces_in_use.remove(workspace)
            after = _current_directory()
            has_changed = after != self._initial_directory
            if self._initial_directory is not None and has_changed and not self._is_used_by_other_slot(before, after):
                with contextlib.suppress(OSError):
                    os.chdir(self._initial_directory)

    def _is_used_by_other_slot(self, before: str | None, after: str | None) -> bool:
        """Return whether a task in another slot seems to have changed to the directory ``after``, and to need it."""
        if after is None or not self._workspaces_in_use:
            return False
        return after == before or after.startswith(tuple(map(os.path.realpath, self._workspaces_in_use)))


def _current_directory() -> str | None:
    """Return the working directory, or None if it has been deleted."""
    try:
        return os.getcwd()
    except OSError:
        return None
