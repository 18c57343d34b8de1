"""Finds and terminates the child processes of a cancelled task.

The processes are found through the task's local variables. An *owner* is an object that controls processes, such as a
``Popen``, a process pool or a DataLoader's iterator. A *job* is a piece of work that was submitted to a pool.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterable
from itertools import islice
from types import FrameType, FunctionType, ModuleType
from typing import Any, Callable

from . import _processes
from ._processes import Process, Table

_OWNER_TYPES = (
    ("subprocess", "Popen"),
    ("asyncio.subprocess", "Process"),
    ("multiprocessing.process", "BaseProcess"),
    ("multiprocessing.pool", "Pool"),
    ("concurrent.futures.process", "ProcessPoolExecutor"),
    ("torch.utils.data.dataloader", "_MultiProcessingDataLoaderIter"),
)
_JOB_TYPES = (
    ("multiprocessing.pool", "ApplyResult"),
    ("multiprocessing.pool", "IMapIterator"),
    ("concurrent.futures._base", "Future"),
)
# Limits on the search through a task's variables.
_MAX_MEMBERS_PER_VALUE = 300
_MAX_VALUES_PER_LEVEL = 20_000
# How long to wait for the processes to exit after each signal.
_TERMINATION_SECONDS = 0.5
_POLL_SECONDS = 0.01


class ChildProcesses:
    """The processes and pool jobs that a task started before it was cancelled.

    ``long_lived_values`` returns the values that outlive the task, such as those in the cache. Their processes are
    never terminated.
    """

    def __init__(
        self, started_at: int, slot_thread: threading.Thread | None, long_lived_values: Callable[[], list[object]]
    ) -> None:
        self._started_at = started_at
        self._cancelled_at = _processes.now()
        self._slot_thread = slot_thread
        self._long_lived_values = long_lived_values
        self._lock = threading.Lock()
        self._owners: list[Any] = []
        self._terminated_owners: list[weakref.ref[Any]] = []
        self._processes: set[Process] = set()
        self._jobs: list[Any] = []

    def discover(self, frames: list[FrameType]) -> None:
        """Record the processes and jobs that the frames' variables refer to.

        Processes that were started after the cancellation are ignored, because they are part of the task's cleanup.
        """
        values = _reachable_values([value for frame in frames for value in list(frame.f_locals.values())], depth=2)
        owners = _instances_of(values, _OWNER_TYPES)
        # `os.system` creates no owner, so look for its name in the innermost frame's code.
        may_wait_for_shell = bool(frames) and not {"system", "popen"}.isdisjoint(frames[0].f_code.co_names)
        with self._lock:
            self._jobs += _instances_of(values, _JOB_TYPES)
            if not owners and not may_wait_for_shell:
                return
            table = Table()
            protected = self.protected_processes(table)
            for owner in owners:
                pids = _owned_pids(owner)
                if self._belong_to_task(pids, table, protected):
                    self._processes |= table.trees(pids)
                    self._owners.append(owner)
            if may_wait_for_shell and self._slot_thread is not None:
                for pid in _processes.children_of(self._slot_thread):
                    if _processes.is_shell(pid) and self._belong_to_task([pid], table, protected):
                        self._processes |= table.trees([pid])

    def protected_processes(self, table: Table) -> set[Process]:
        """Return the processes that certainly do not belong to the task, and so must not be terminated."""
        owners = _instances_of(_reachable_values(self._long_lived_values(), depth=3), _OWNER_TYPES)
        long_lived = table.trees(pid for owner in owners for pid in _owned_pids(owner))
        return long_lived | table.of_loaders() | table.of_other_slots(self._slot_thread) | table.services()

    def terminate(self) -> None:
        """Terminate the processes that were discovered, and wait for them to exit."""
        with self._lock:
            owners = self._owners
            self._owners = []
            self._terminated_owners += map(weakref.ref, owners)
            for owner in owners:
                # A `multiprocessing.Pool` would otherwise replace its workers.
                if hasattr(owner, "imap"):
                    owner.terminate()
            self._signal_and_wait(signal.SIGTERM)
            self._signal_and_wait(signal.SIGKILL)
            for owner in owners:
                _reap(owner)

    def wait_for_jobs(self) -> None:
        """Wait for the jobs that the task submitted to a long-lived pool, or later tasks would queue behind them."""
        while any(map(_is_job_running, self._jobs)):
            time.sleep(_POLL_SECONDS)
        self._jobs = []

    def is_any_terminated_owner_referenced(self) -> bool:
        """Return whether the handler still references a terminated pool or process, which would fail a later task."""
        return any(owner() is not None for owner in self._terminated_owners)

    def _belong_to_task(self, pids: list[int], table: Table, protected: set[Process]) -> bool:
        """Return whether any of the processes is alive, and the task started all those that are."""
        alive = [table.processes[pid] for pid in pids if pid in table.processes]
        if not alive:
            return False
        return all(
            process not in protected and self._started_at <= process.started_at <= self._cancelled_at
            for process in alive
        )

    def _signal_and_wait(self, signal_number: int) -> None:
        for process in self._processes:
            if _processes.is_alive(process):
                with contextlib.suppress(OSError):
                    os.kill(process.pid, signal_number)
        deadline = time.monotonic() + _TERMINATION_SECONDS
        while any(map(_processes.is_alive, self._processes)) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def _reachable_values(values: list[object], depth: int) -> list[object]:
    """Return the values, together with their items and attributes down to the given depth."""
    found = list(values)
    level = values
    for _ in range(depth):
        level = list(islice((member for value in level for member in _members_of(value)), _MAX_VALUES_PER_LEVEL))
        found += level
    return found


def _members_of(value: Any) -> list[object]:
    """Return the items of a built-in collection, or the attributes of an instance."""
    # This uses `type` and bypasses `__getattr__`, so that it runs no code of a proxy or a lazy module.
    kind = type(value)
    # These errors mean that the value has no attributes, or that another thread is modifying it.
    with contextlib.suppress(AttributeError, RuntimeError):
        if kind in (list, tuple, set):
            return list(islice(value, _MAX_MEMBERS_PER_VALUE))
        if not issubclass(kind, (ModuleType, FunctionType, type)):
            fields = value if kind is dict else object.__getattribute__(value, "__dict__")
            return list(islice(fields.values(), _MAX_MEMBERS_PER_VALUE))
    return []


def _instances_of(values: Iterable[object], type_names: Iterable[tuple[str, str]]) -> list[Any]:
    """Return the distinct values that are instances of the ``(module, class)`` pairs, without importing any module."""
    candidates = (getattr(sys.modules.get(module), name, None) for module, name in type_names)
    imported_types = tuple(kind for kind in candidates if kind is not None)
    instances_by_id = {id(value): value for value in values if issubclass(type(value), imported_types)}
    return list(instances_by_id.values())


def _owned_pids(owner: Any) -> list[int]:
    """Return the ids of an owner's processes. An owner that is closed or not yet started has none."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if hasattr(owner, "imap"):  # multiprocessing.Pool
            return [worker.pid for worker in owner._pool]
        if hasattr(owner, "submit"):  # ProcessPoolExecutor
            return list(owner._processes)
        if hasattr(owner, "_workers"):  # A DataLoader's iterator
            return [worker.pid for worker in owner._workers]
        return [owner.pid]
    return []


def _is_job_running(job: Any) -> bool:
    if hasattr(job, "running"):
        return bool(job.running())
    # A `multiprocessing` job drops its reference to the pool when it is done.
    return getattr(getattr(job, "_pool", None), "_state", None) in ("RUN", "CLOSE")


def _reap(owner: Any) -> None:
    """Make an owner notice that its process has exited, so that its library stops referencing it."""
    with contextlib.suppress(ValueError):
        if hasattr(owner, "is_alive"):
            owner.join(0)
            # `join` does this only if it gets the exit code, which the task may have consumed as it was interrupted.
            sys.modules["multiprocessing.process"]._children.discard(owner)
        elif hasattr(owner, "poll"):
            owner.poll()
