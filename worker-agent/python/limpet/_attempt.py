"""Runs one attempt of a task, stops it on request, and cleans up so that it cannot affect later tasks."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
import traceback
from functools import partial
from types import FrameType
from typing import Any, NoReturn

from . import _isolation, _loop, _output, _processes, _registry
from ._batch import BatchCall
from ._cache import Cache
from ._cache_client import CacheClient
from ._channel import Channel
from ._children import ChildProcesses
from ._errors import Cancelled, RetryAfter, exception_chain, failure_message, print_traceback, user_frames
from ._interrupts import Interrupter
from ._memory import free_memory
from ._task_call import Item, States, TaskCall
from ._values import dumps

_POLL_SECONDS = 0.02
# How long a cancelled task has for its own cleanup before its processes are terminated. The agent allows 3 s in all.
_GRACE_PERIOD_SECONDS = 1.0


class Attempt:
    """One execution of a task, from the agent's ``run`` or ``batch`` request to the message that answers it.

    A slot thread calls `run` and then `send_result`. The listener thread may call `cancel` at any time.
    """

    def __init__(self, request: dict[str, Any], channel: Channel, cache: Cache, states: States) -> None:
        self._channel = channel
        # This and `_long_lived_values` are not methods: a reference cycle through `self` would keep the task's state
        # alive until the next garbage collection.
        self._send = partial(channel.send_for, request["id"])
        self._cache_client = CacheClient(cache, self._send)
        is_batch = request["type"] == "batch"
        self.items = [
            Item(it, channel, self._cache_client, states) for it in (request["items"] if is_batch else [request])
        ]
        task_name = request["task"]
        self._call = (
            BatchCall(task_name, self.items, self._cache_client) if is_batch else TaskCall(task_name, self.items)
        )
        self._long_lived_values = partial(_long_lived_values, cache, self.items, task_name)

        self.workspace: str = self.items[0].fields["workspace"]
        self._started_at = _processes.now()
        self._slot_interrupter = Interrupter()
        self._slot_thread: threading.Thread | None = None
        self._loop_handle = _loop.Handle()
        self._cleanup_interrupter = Interrupter()
        self._has_finished = False
        self._stop_thread: threading.Thread | None = None
        self._children: ChildProcesses | None = None
        """The task's child processes. It is set only once the attempt has been cancelled."""
        self._failure: dict[str, Any] | None = None
        self._result: tuple[dict[str, Any], dict[str, bytes]] = ({}, {})
        self._restart_reason: str | None = None

    def run(self) -> None:
        """Run the task on the current thread, and clean up after it."""
        self._slot_thread = threading.current_thread()
        original_streams = sys.stdout, sys.stderr
        with _output.capture(self._send):
            errors: list[BaseException] = []
            try:
                self._result = self._slot_interrupter.run(self._call_task)
            except BaseException as error:
                errors.append(error)
            if self._channel.is_in_child:
                _exit_forked_child(errors[0] if errors else SystemExit())
            _isolation.restore_streams(*original_streams, has_failed=bool(errors))
            # The cleanup is never interrupted. It runs under an interrupter so that `_stop` can inspect its frames,
            # because freeing a DataLoader blocks until the DataLoader's workers exit.
            self._cleanup_interrupter.run(self._clean_up, errors)
        self._has_finished = True
        for item in self.items:
            if item.checkpoint_waiters is not None:
                item.checkpoint_waiters.close()

    def send_result(self) -> None:
        """Send the attempt's result or error to the agent, which then frees the slot."""
        if self._children is not None:
            protected = self._children.protected_processes(_processes.Table())
            self._send({"type": "keep", "pids": [process.pid for process in protected]})
        restart_reason = self._restart_reason or self._call.restart_reason
        if restart_reason is not None:
            self._send({"type": "restart", "reason": restart_reason})
        if self._failure is not None:
            self._send(self._failure)
        else:
            result, encoded = self._result
            usage = self._cache_client.usage
            self._send(result, usage=dumps(usage) if usage else b"{}", **encoded)

    def cancel(self) -> None:
        """Start stopping the attempt on a background thread. Calling this again has no effect."""
        if self._stop_thread is None:
            self._children = ChildProcesses(self._started_at, self._slot_thread, self._long_lived_values)
            self._stop_thread = threading.Thread(
                target=self._stop, args=(self._children,), name="limpet-stop", daemon=True
            )
            self._stop_thread.start()

    def _call_task(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        if self._children is not None:
            # The attempt was cancelled before it started.
            raise Cancelled
        return self._call.run(self._loop_handle)

    def _record_failure(self, error: BaseException) -> None:
        """Log and record the task's exception, and release the variables that its traceback holds."""
        _isolation.cancel_alarm()
        self._failure = failure_message(error)
        if not isinstance(error, (Cancelled, RetryAfter)):
            # The task may have closed stderr.
            with contextlib.suppress(OSError, ValueError):
                print_traceback(error)
        self._restart_reason = _isolation.recover_from_failure(error)
        if self._children is not None:
            self._children.discover(user_frames(error))
        # A future or a log record may keep the exception alive, and its frames would keep the task's tensors alive.
        for exception in exception_chain(error):
            traceback.clear_frames(exception.__traceback__)
            exception.__traceback__ = None

    def _clean_up(self, errors: list[BaseException]) -> None:
        """Record any failure, terminate a cancelled task's processes, and release the task's cached values.

        The task's exception is passed in a list, so that this method can drop the last reference to it.
        """
        if errors:
            self._record_failure(errors.pop())
        if self._children is not None:
            self._children.terminate()
            self._children.wait_for_jobs()
        if self._failure is not None:
            free_memory()
        if self._children is not None:
            self._wait_for_owners_to_be_freed(self._children)
        self._cache_client.close()

    def _wait_for_owners_to_be_freed(self, children: ChildProcesses) -> None:
        """Wait briefly for the terminated pools and processes to be freed, and request a restart if any is not."""
        for _ in range(3):
            if not children.is_any_terminated_owner_referenced():
                return
            # A pool's own threads take a moment to drop their references to it.
            time.sleep(5 * _POLL_SECONDS)
            free_memory()
        if children.is_any_terminated_owner_referenced():
            self._restart_reason = "was stopped while using processes that the handler still references"

    def _frames(self) -> list[FrameType]:
        """Return the attempt's current stack frames, from every thread that it is running on."""
        return self._slot_interrupter.frames() + self._loop_handle.frames() + self._cleanup_interrupter.frames()

    def _stop(self, children: ChildProcesses) -> None:
        """Interrupt the task. After the grace period, also terminate the processes that it may be waiting for."""
        # Look for processes before interrupting: if the task kills a shell as it unwinds, the shell's children are
        # orphaned and can no longer be traced.
        children.discover(self._frames())
        grace_period_end = time.monotonic() + _GRACE_PERIOD_SECONDS
        while not self._has_finished:
            self._slot_interrupter.interrupt()
            if time.monotonic() > grace_period_end:
                self._loop_handle.interrupter.interrupt()
                children.discover(self._frames())
                children.terminate()
            time.sleep(_POLL_SECONDS)


def _long_lived_values(cache: Cache, items: list[Item], task_name: str) -> list[object]:
    """Return the values that outlive an attempt: cached values, ``ctx.state`` and the handler's globals."""
    main_globals = vars(sys.modules["__main__"])
    task_globals = getattr(_registry.tasks.get(task_name), "__globals__", {})
    return [*cache.values(), *(item.state for item in items), *main_globals.values(), *task_globals.values()]


def _exit_forked_child(error: BaseException) -> NoReturn:
    """Exit a child of ``os.fork()`` that has left the task's function, so that it cannot send its parent's result."""
    if not isinstance(error, SystemExit):
        print_traceback(error)
        os._exit(1)
    if error.code is not None and not isinstance(error.code, int):
        print(error.code, file=sys.stderr)
        os._exit(1)
    os._exit(error.code or 0)
