"""Ends the processes of a task that is stopped. They are found through the objects in its variables."""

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
_MAX_SEARCHED_PARTS = 300
_MAX_SEARCHED_VALUES = 20_000
_TERMINATION_SECONDS = 0.5
_POLL_SECONDS = 0.01


class Children:
    """``lasting`` gives the values that outlive the task, such as the cache's. Their processes are never ended."""

    def __init__(self, began: int, slot: threading.Thread | None, lasting: Callable[[], list[object]]) -> None:
        self._began = began
        self._stopped = _processes.now()
        self._slot = slot
        self._lasting = lasting
        self._lock = threading.Lock()
        self._owners: list[Any] = []
        self._ended_owners: list[weakref.ref[Any]] = []
        self._processes: set[Process] = set()
        self._jobs: list[Any] = []

    def find(self, frames: list[FrameType]) -> None:
        """Note what the task started before it was stopped. What it starts later is its way of tidying up."""
        values = _within([value for frame in frames for value in list(frame.f_locals.values())], depth=2)
        owners = _of_types(values, _OWNER_TYPES)
        # `os.system` leaves no object behind.
        may_wait_for_shell = bool(frames) and not {"system", "popen"}.isdisjoint(frames[0].f_code.co_names)
        with self._lock:
            self._jobs += _of_types(values, _JOB_TYPES)
            if not owners and not may_wait_for_shell:
                return
            table = Table()
            spared = self.of_the_handler(table)
            for owner in owners:
                if self._add(_pids_of(owner), table, spared):
                    self._owners.append(owner)
            if may_wait_for_shell and self._slot is not None:
                for shell in filter(_processes.is_shell, _processes.children_of(self._slot)):
                    self._add([shell], table, spared)

    def of_the_handler(self, table: Table) -> set[Process]:
        """Return the processes that are certainly not the task's."""
        owners = _of_types(_within(self._lasting(), depth=3), _OWNER_TYPES)
        lasting = table.trees(pid for owner in owners for pid in _pids_of(owner))
        return lasting | table.of_loaders() | table.of_other_slots(self._slot) | table.services()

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

    def wait_for_jobs(self) -> None:
        """Wait for what the task gave to a pool that lives on. Later tasks would queue behind it."""
        while any(map(_is_under_way, self._jobs)):
            time.sleep(_POLL_SECONDS)
        self._jobs = []

    def is_any_still_referenced(self) -> bool:
        """Whether the handler still holds a pool or process that was ended, which a later task would find broken."""
        return any(owner() is not None for owner in self._ended_owners)

    def _add(self, pids: list[int], table: Table, spared: set[Process]) -> bool:
        """Note the processes and their descendants, if they are all the task's."""
        roots = [table.processes[pid] for pid in pids if pid in table.processes]
        if not roots or any(root in spared or not self._began <= root.started <= self._stopped for root in roots):
            return False
        self._processes |= table.trees(pids)
        return True

    def _signal_and_wait(self, number: int) -> None:
        for process in filter(_processes.is_alive, self._processes):
            with contextlib.suppress(OSError):
                os.kill(process.pid, number)
        deadline = time.monotonic() + _TERMINATION_SECONDS
        while any(map(_processes.is_alive, self._processes)) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def _within(values: list[object], depth: int) -> list[object]:
    """Return the values, with their items and attributes down to that depth."""
    found, level = list(values), values
    for _ in range(depth):
        level = list(islice((part for value in level for part in _parts_of(value)), _MAX_SEARCHED_VALUES))
        found += level
    return found


def _parts_of(value: Any) -> list[object]:
    # By type, and past `__getattr__`, so that no code of a proxy or a lazy module runs.
    kind = type(value)
    # The errors mean that it has no attributes, or that another thread is changing it.
    with contextlib.suppress(AttributeError, RuntimeError):
        if kind in (list, tuple, set):
            return list(islice(value, _MAX_SEARCHED_PARTS))
        if not issubclass(kind, (ModuleType, FunctionType, type)):
            fields = value if kind is dict else object.__getattribute__(value, "__dict__")
            return list(islice(fields.values(), _MAX_SEARCHED_PARTS))
    return []


def _of_types(values: Iterable[object], names: Iterable[tuple[str, str]]) -> list[Any]:
    found = (getattr(sys.modules.get(module), name, None) for module, name in names)
    kinds = tuple(kind for kind in found if kind is not None)
    return list({id(value): value for value in values if issubclass(type(value), kinds)}.values())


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


def _is_under_way(job: Any) -> bool:
    if hasattr(job, "running"):
        return bool(job.running())
    # A job of `multiprocessing` drops its pool when it is done.
    return getattr(getattr(job, "_pool", None), "_state", None) in ("RUN", "CLOSE")


def _reap(owner: Any) -> None:
    """Let an object learn that its processes are dead, so that its library drops it."""
    with contextlib.suppress(ValueError):
        if hasattr(owner, "is_alive"):
            owner.join(0)
            # `join` does this only if it gets the exit code, which the task may have taken as it was interrupted.
            sys.modules["multiprocessing.process"]._children.discard(owner)
        elif hasattr(owner, "poll"):
            owner.poll()
