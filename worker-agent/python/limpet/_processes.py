"""What Linux's /proc tells about the handler's child processes. Elsewhere the answers are empty."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

SLOT_PREFIX = "limpet-slot-"
# Libraries start these on first use, and need them from then on.
_SERVICES = b"resource_tracker", b"multiprocessing.forkserver", b"torch_shm_manager"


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
    """Return the living processes below this one, but for those that tasks in other slots have started."""
    try:
        # It reaps nothing. Most handlers have no child, and this costs far less than reading /proc.
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except (AttributeError, ChildProcessError):
        return set()
    table = Table()
    return table.trees(table.children(os.getpid())) - table.of_other_slots(threading.current_thread())


def children_of(thread: threading.Thread) -> list[int]:
    return [int(pid) for pid in _read(f"/proc/self/task/{thread.native_id}/children").split()]


def is_alive(process: Process) -> bool:
    status = _status(process.pid)
    return status is not None and status[0] == process


def is_shell(pid: int) -> bool:
    return _read(f"/proc/{pid}/cmdline").startswith((b"sh\0-c", b"/bin/sh\0-c"))


class Table:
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

    def services(self) -> set[Process]:
        return {self.processes[pid] for pid in self.children(os.getpid()) if _is_service(pid)}

    def of_loaders(self) -> set[Process]:
        return self._trees_of_workers(process.pid for process in started_by_loaders & set(self.processes.values()))

    def of_other_slots(self, own: threading.Thread | None) -> set[Process]:
        slots = [thread for thread in threading.enumerate() if thread.name.startswith(SLOT_PREFIX) and thread != own]
        return self._trees_of_workers(pid for slot in slots for pid in children_of(slot))

    def _trees_of_workers(self, roots: Iterable[int]) -> set[Process]:
        # A fork server's children belong to whoever asked for them, not to whoever started it.
        return self.trees(pid for pid in roots if not _is_service(pid) or pid not in self.children(os.getpid()))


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


def _is_service(pid: int) -> bool:
    command = _read(f"/proc/{pid}/cmdline")
    return any(name in command for name in _SERVICES)
