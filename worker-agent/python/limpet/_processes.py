"""Finds the handler's child processes, and ends those of a task that is stopped. It needs Linux's /proc."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any, NamedTuple

_OWNER_TYPES = (
    ("subprocess", "Popen"),
    ("asyncio.subprocess", "Process"),
    ("multiprocessing.process", "BaseProcess"),
    ("multiprocessing.pool", "Pool"),
    ("concurrent.futures.process", "ProcessPoolExecutor"),
    ("torch.utils.data.dataloader", "_MultiProcessingDataLoaderIter"),
)
# Libraries start these on first use, and need them from then on.
_SERVICES = b"resource_tracker", b"multiprocessing.forkserver", b"torch_shm_manager"
_MAX_SEARCHED_ITEMS = 1000
_TERMINATION_SECONDS = 0.5


class Process(NamedTuple):
    pid: int
    started: int
    """In clock ticks since boot. It tells a process from a later one with the same id."""


started_by_loaders: set[Process] = set()
"""These are part of a cached value, and outlive the task that loaded it."""


def now() -> int:
    """Return the time on the clock of `Process.started`."""
    if not hasattr(time, "CLOCK_BOOTTIME"):
        return 0
    return int(time.clock_gettime(time.CLOCK_BOOTTIME) * os.sysconf("SC_CLK_TCK"))


def descendants() -> set[Process]:
    """Return the living processes below this one."""
    try:
        # It reaps nothing. Most handlers have no child, and this costs far less than reading /proc.
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except (AttributeError, ChildProcessError):
        return set()
    table = _Table()
    return table.trees(table.children(os.getpid()))


def of_the_handler(other_slots: Iterable[threading.Thread]) -> list[int]:
    """Return the ids of the processes that a stopped task has certainly not left behind."""
    table = _Table()
    started_by_loaders.intersection_update(table.processes.values())
    roots = [process.pid for process in started_by_loaders.copy()]
    for thread in other_slots:
        roots += map(int, _read(f"/proc/self/task/{thread.native_id}/children").split())
    # A fork server's own children are the tasks'.
    services = [pid for pid in table.children(os.getpid()) if _is_service(pid)]
    kept = table.trees(pid for pid in roots if pid not in services)
    return services + [process.pid for process in kept]


class Children:
    """The processes of one task, found through the pools and process objects in its variables."""

    def __init__(self, began: int) -> None:
        self._began = began
        self._stopped = now()
        self._lock = threading.Lock()
        self._owners: list[Any] = []
        self._ended_owners: list[weakref.ref[Any]] = []
        self._processes: set[Process] = set()

    def find(self, frames: Iterable[FrameType]) -> None:
        """Note what the task started before it was stopped. What it starts later is its way of tidying up."""
        owners = list(_owners_in(frames))
        if not owners:
            return
        table = _Table()
        with self._lock:
            for owner in owners:
                roots = [table.processes[pid] for pid in _pids_of(owner) if pid in table.processes]
                if roots and all(map(self._is_the_tasks, roots)):
                    self._owners.append(owner)
                    self._processes |= table.trees(root.pid for root in roots)

    def end(self) -> None:
        """End the processes that were found, and wait until they are dead."""
        with self._lock:
            owners, self._owners = self._owners, []
            self._ended_owners += map(weakref.ref, owners)
            for owner in owners:
                # A pool would replace its workers.
                if hasattr(owner, "imap"):
                    owner.terminate()
            self._signal_and_wait(signal.SIGTERM)
            self._signal_and_wait(signal.SIGKILL)
            for owner in owners:
                _reap(owner)

    def is_any_still_referenced(self) -> bool:
        """Whether the handler still holds a pool or process that was ended, which a later task would find broken."""
        return any(owner() is not None for owner in self._ended_owners)

    def _is_the_tasks(self, process: Process) -> bool:
        return self._began <= process.started <= self._stopped and process not in started_by_loaders

    def _signal_and_wait(self, number: int) -> None:
        for process in filter(_is_alive, self._processes):
            with contextlib.suppress(OSError):
                os.kill(process.pid, number)
        deadline = time.monotonic() + _TERMINATION_SECONDS
        while any(map(_is_alive, self._processes)) and time.monotonic() < deadline:
            time.sleep(0.01)


class _Table:
    """The living processes at one moment."""

    def __init__(self) -> None:
        self.processes: dict[int, Process] = {}
        self._children: dict[int, list[int]] = {}
        for name in os.listdir("/proc") if os.path.isdir("/proc") else ():
            status = _status(int(name)) if name.isdigit() else None
            if status is not None:
                process, parent = status
                self.processes[process.pid] = process
                self._children.setdefault(parent, []).append(process.pid)

    def children(self, pid: int) -> list[int]:
        return self._children.get(pid, [])

    def trees(self, roots: Iterable[int]) -> set[Process]:
        pids = [pid for pid in roots if pid in self.processes]
        for pid in pids:
            pids.extend(self.children(pid))
        return {self.processes[pid] for pid in pids}


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b""


def _status(pid: int) -> tuple[Process, int] | None:
    """Return a living process, and the id of its parent."""
    # The name before these fields is the process's own choice, and may hold spaces and brackets.
    fields = _read(f"/proc/{pid}/stat").rpartition(b") ")[2].split()
    if len(fields) < 20 or fields[0] == b"Z":
        return None
    return Process(pid, started=int(fields[19])), int(fields[1])


def _is_alive(process: Process) -> bool:
    status = _status(process.pid)
    return status is not None and status[0] == process


def _is_service(pid: int) -> bool:
    command = _read(f"/proc/{pid}/cmdline")
    return any(name in command for name in _SERVICES)


def _owners_in(frames: Iterable[FrameType]) -> Iterator[Any]:
    found = (getattr(sys.modules.get(module), name, None) for module, name in _OWNER_TYPES)
    owner_types = tuple(kind for kind in found if kind is not None)
    for frame in frames:
        for variable in list(frame.f_locals.values()):
            values = variable[:_MAX_SEARCHED_ITEMS] if type(variable) in (list, tuple) else [variable]
            # By type, since `isinstance` can run code of a proxy or a lazy module.
            yield from (value for value in values if issubclass(type(value), owner_types))


def _pids_of(owner: Any) -> list[int]:
    # An object that is closed, or not yet started, has none.
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if hasattr(owner, "imap"):
            return [worker.pid for worker in owner._pool]
        if hasattr(owner, "submit"):
            return list(owner._processes)
        if hasattr(owner, "_workers"):
            return [worker.pid for worker in owner._workers]
        return [owner.pid]
    return []


def _reap(owner: Any) -> None:
    """Let an object learn that its processes are dead, so that its library drops it."""
    with contextlib.suppress(ValueError):
        if hasattr(owner, "is_alive"):
            owner.join(0)
            # `join` does this only if it gets the exit code, which the task may have taken as it was interrupted.
            sys.modules["multiprocessing.process"]._children.discard(owner)
        elif hasattr(owner, "poll"):
            owner.poll()
