"""Inspects the handler's child processes through Linux's /proc. On other systems, the results are empty."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

SLOT_THREAD_PREFIX = "limpet-slot-"
# Command-line fragments of service processes, which libraries start on first use and need from then on.
_SERVICE_COMMANDS = b"resource_tracker", b"multiprocessing.forkserver", b"torch_shm_manager"


class Process(NamedTuple):
    """The identity of a process."""

    pid: int
    started_at: int
    """The start time in clock ticks since boot, which distinguishes the process from a later one with the same id."""


started_by_loaders: set[Process] = set()
"""The processes that cache loaders have started. Each is part of a cached value, and outlives the loading task."""


def now() -> int:
    """Return the current time on the clock of `Process.started_at`."""
    if not hasattr(time, "CLOCK_BOOTTIME"):
        return 0
    return int(time.clock_gettime(time.CLOCK_BOOTTIME) * os.sysconf("SC_CLK_TCK"))


def descendants() -> set[Process]:
    """Return this process's live descendants, except those that tasks in other slots have started."""
    try:
        # Check for children without reaping any. Most handlers have none, and this is much cheaper than reading /proc.
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except (AttributeError, ChildProcessError):
        return set()
    table = Table()
    return table.trees(table.children(os.getpid())) - table.of_other_slots(threading.current_thread())


def children_of(thread: threading.Thread) -> list[int]:
    """Return the ids of the child processes that a thread has started."""
    return [int(pid) for pid in _read(f"/proc/self/task/{thread.native_id}/children").split()]


def is_alive(process: Process) -> bool:
    status = _read_status(process.pid)
    return status is not None and status[0] == process


def is_shell(pid: int) -> bool:
    """Return whether the process is an ``sh -c``, as `os.system` and `os.popen` start."""
    return _read(f"/proc/{pid}/cmdline").startswith((b"sh\0-c", b"/bin/sh\0-c"))


class Table:
    """A snapshot of the live processes."""

    def __init__(self) -> None:
        self.processes: dict[int, Process] = {}
        self._children: dict[int, list[int]] = {}
        if not os.path.isdir("/proc"):
            return
        for name in os.listdir("/proc"):
            if not name.isdigit():
                continue
            status = _read_status(int(name))
            if status is not None:
                process, parent = status
                self.processes[process.pid] = process
                self._children.setdefault(parent, []).append(process.pid)

    def children(self, pid: int) -> list[int]:
        return self._children.get(pid, [])

    def trees(self, roots: Iterable[int]) -> set[Process]:
        """Return the given processes that are alive, and all their descendants."""
        pids = [pid for pid in roots if pid in self.processes]
        # The list grows while it is iterated.
        for pid in pids:
            pids.extend(self.children(pid))
        return {self.processes[pid] for pid in pids}

    def services(self) -> set[Process]:
        """Return the handler's service processes, such as the resource tracker of ``multiprocessing``."""
        return {self.processes[pid] for pid in self.children(os.getpid()) if _is_service(pid)}

    def of_loaders(self) -> set[Process]:
        """Return the processes that cache loaders have started, and their descendants."""
        alive = started_by_loaders & set(self.processes.values())
        return self._trees_except_services(process.pid for process in alive)

    def of_other_slots(self, own_slot: threading.Thread | None) -> set[Process]:
        """Return the processes that slots other than ``own_slot`` have started, and their descendants."""
        slots = [
            thread
            for thread in threading.enumerate()
            if thread.name.startswith(SLOT_THREAD_PREFIX) and thread != own_slot
        ]
        return self._trees_except_services(pid for slot in slots for pid in children_of(slot))

    def _trees_except_services(self, roots: Iterable[int]) -> set[Process]:
        """Return `trees` for the roots that are not the handler's service processes."""
        # A fork server's children belong to the task that requested them, not to the task that started the server.
        return self.trees(pid for pid in roots if not _is_service(pid) or pid not in self.children(os.getpid()))


def _read(path: str) -> bytes:
    """Return a file's contents, or no bytes if it cannot be read, as when its process has exited."""
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError:
        return b""


def _read_status(pid: int) -> tuple[Process, int] | None:
    """Return a process and the id of its parent, or None if it has exited or is a zombie."""
    # The fields follow the command name, which the process chooses and which may contain spaces and parentheses.
    # Field 0 is the state, field 1 the parent's id, and field 19 the start time.
    fields = _read(f"/proc/{pid}/stat").rpartition(b") ")[2].split()
    if len(fields) < 20 or fields[0] == b"Z":
        return None
    return Process(pid, started_at=int(fields[19])), int(fields[1])


def _is_service(pid: int) -> bool:
    command = _read(f"/proc/{pid}/cmdline")
    return any(name in command for name in _SERVICE_COMMANDS)
