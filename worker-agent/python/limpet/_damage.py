"""Finds what a task has done to the process that all tasks share, and mends it where that is possible."""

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

from ._errors import Cancelled, chain_of, frames_of, text_of

# After one of these, every call to the device fails until the process ends. Running out of memory is not among them.
_GPU_RUNTIME = re.compile(r"cuda|cublas|cudnn|\bhip", re.IGNORECASE)
_STICKY_ERROR = re.compile(
    r"device.side assert|illegal.?(memory access|address|instruction)|misaligned.?address|launch.?(fail|timed?.?out)"
    r"|uncorrectable|invalid.?(program counter|address.?space)|hardware.?stack|error.?assert",
    re.IGNORECASE,
)


def after_failure(error: BaseException) -> str | None:
    """Return why the process cannot be trusted, to complete "the step …", or None if it can."""
    if _is_gpu_broken(error):
        return "met a GPU error that lasts until the process ends"
    for name in _failed_imports(error):
        if isinstance(error, Cancelled) or not _forget_submodules(name):
            return f"left the package {name} half imported"
    return None


def _is_gpu_broken(error: BaseException) -> bool:
    for link in chain_of(error):
        text = f"{type(link).__name__}: {text_of(link)}"
        if _GPU_RUNTIME.search(text) and _STICKY_ERROR.search(text):
            return True
    # A library may have reworded the error, so the device is asked too.
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    try:
        if cuda is not None and hasattr(cuda, "is_initialized") and cuda.is_initialized():
            cuda.synchronize()
    except RuntimeError:
        return True
    return False


def _failed_imports(error: BaseException) -> list[str]:
    names = [frame.f_globals.get("__name__") for frame in frames_of(error) if frame.f_code.co_name == "<module>"]
    return [name for name in names if isinstance(name, str) and name not in sys.modules]


def _forget_submodules(package: str) -> bool:
    """Python drops a package whose import fails but keeps its submodules, and the next import then lacks them.

    Return False if they cannot be dropped: native code can be loaded only once.
    """
    submodules = {name: module for name, module in sys.modules.copy().items() if name.startswith(f"{package}.")}
    for module in submodules.values():
        if str(getattr(module, "__file__", "")).endswith(tuple(EXTENSION_SUFFIXES)):
            return False
    for name in submodules:
        sys.modules.pop(name, None)
    return True


def cancel_alarm() -> None:
    """A task that has failed never reaches its ``signal.alarm(0)``, and the alarm would hit the next one."""
    _, interval = signal.getitimer(signal.ITIMER_REAL)
    if not interval and threading.current_thread() is threading.main_thread():
        signal.alarm(0)


def restore_streams(stdout: TextIO, stderr: TextIO, has_failed: bool) -> None:
    """Give later tasks somewhere to print. A task that succeeded may have wrapped a stream on purpose."""
    for name, descriptor, before in ("stdout", 1, stdout), ("stderr", 2, stderr):
        if not has_failed and not getattr(getattr(sys, name), "closed", False):
            continue
        if not getattr(before, "closed", False):
            setattr(sys, name, before)
        elif not getattr(original := getattr(sys, f"__{name}__"), "closed", True):
            setattr(sys, name, original)
        else:
            with contextlib.suppress(OSError):
                file = io.FileIO(descriptor, "w", closefd=False)
                setattr(sys, name, io.TextIOWrapper(file, "utf-8", "backslashreplace", write_through=True))


class WorkingDirectory:
    """Returns the process to the folder that it was in when it became ready."""

    def __init__(self) -> None:
        self._home = _current_folder()
        self._lock = threading.Lock()
        self._workspaces_in_use: list[str] = []

    def begin_task(self, workspace: str) -> str | None:
        """Return the folder that the task begins in."""
        with self._lock:
            self._workspaces_in_use.append(workspace)
            return _current_folder() if len(self._workspaces_in_use) > 1 else self._home

    def end_task(self, workspace: str, before: str | None) -> None:
        with self._lock:
            self._workspaces_in_use.remove(workspace)
            after = _current_folder()
            if self._home is not None and after != self._home and not self._is_a_neighbours(before, after):
                with contextlib.suppress(OSError):
                    os.chdir(self._home)

    def _is_a_neighbours(self, before: str | None, after: str | None) -> bool:
        """Whether a task in another slot seems to have entered the folder, and to need it still."""
        if after is None or not self._workspaces_in_use:
            return False
        return after == before or after.startswith(tuple(map(os.path.realpath, self._workspaces_in_use)))


def _current_folder() -> str | None:
    """Return None if it has been deleted."""
    try:
        return os.getcwd()
    except OSError:
        return None
