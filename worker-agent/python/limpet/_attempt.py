"""One attempt of a task: it runs, is stopped if need be, and leaves nothing that could spoil the next."""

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

from . import _damage, _loop, _output, _processes, _registry
from ._cache import Cache
from ._channel import Channel
from ._children import Children
from ._context import Context, limit_from
from ._errors import Cancelled, Fatal, RetryAfter, chain_of, describe, frames_of, print_traceback
from ._interrupts import Interrupter
from ._lease import Lease
from ._memory import free_memory
from ._values import dumps

_POLL_SECONDS = 0.02
# How long a task may tidy up in its own way, of the 3 s that the agent allows.
_PATIENCE_SECONDS = 1.0
_MAIN_THREAD_ADVICE = "; only a plain task in a pool with one slot, or a @limpet.setup hook, runs on the main thread"


class Attempt:
    def __init__(self, request: dict[str, Any], channel: Channel, cache: Cache, state: dict[Any, Any]) -> None:
        self._task: str = request["task"]
        self._input = request["input"]
        self._channel = channel
        # These do not refer to `self`, since a cycle would keep the task's state until the next collection.
        self._send = partial(_send_for, channel, request["id"])
        self._lasting_values = partial(_lasting_values, cache, state, self._task)
        self._lease = Lease(cache, self._send)
        self._context = Context(**request["context"])
        self._context._state = state
        self._context._lease = self._lease
        self._context._send = self._send
        self.workspace: str = request["context"]["workspace"]

        self._began = _processes.now()
        self._on_slot = Interrupter()
        self._slot: threading.Thread | None = None
        self._on_loop = _loop.Handle()
        self._tidying = Interrupter()
        self._has_ended = False
        self._stopper: threading.Thread | None = None
        self._children: Children | None = None
        self._failure: dict[str, Any] | None = None
        self._output = b"null"
        self._damage: str | None = None

    def run(self) -> None:
        """Run the task on this thread, and tidy up after it."""
        self._slot = threading.current_thread()
        streams = sys.stdout, sys.stderr
        with _output.sent_with(self._send):
            errors: list[BaseException] = []
            try:
                self._output = self._on_slot.run(self._call)
            except BaseException as error:
                errors.append(error)
            if self._channel.is_in_child:
                _exit_child(errors[0] if errors else SystemExit())
            _damage.restore_streams(*streams, has_failed=bool(errors))
            # Never interrupted, but watched: freeing a DataLoader waits for its workers.
            self._tidying.run(self._tidy_up, errors)
        self._has_ended = True

    def answer(self) -> None:
        """Tell the agent how the task ended, which frees its slot."""
        if self._children is not None:
            kept = self._children.of_the_handler(_processes.Table())
            self._send({"type": "keep", "pids": [process.pid for process in kept]})
        if self._damage is not None:
            self._send({"type": "restart", "reason": self._damage})
        if self._failure is not None:
            self._send(self._failure)
        else:
            result = {"type": "result", "has_state": bool(self._context.state)}
            self._send(result, output=self._output, usage=dumps(self._lease.usage) if self._lease.usage else b"{}")

    def cancel(self) -> None:
        if self._stopper is None:
            self._children = Children(self._began, self._slot, self._lasting_values)
            self._stopper = threading.Thread(target=self._stop, args=(self._children,), name="limpet-stop", daemon=True)
            self._stopper.start()

    def _call(self) -> bytes:
        if self._children is not None:
            raise Cancelled
        function = _registry.tasks[self._task]
        given, self._input = self._input, None
        keywords = given if isinstance(given, dict) else {}
        positional = [] if given is None or isinstance(given, dict) else [given]
        if self._task in _registry.converting_tasks:
            # Only here, since its imports slow the start of a handler.
            from ._convert import convert_arguments

            convert_arguments(function, positional, keywords)
        output = _loop.finish(function(self._context, *positional, **keywords), self._on_loop)
        return self._context._encode("output", output, limit_from("LIMPET_MAX_OUTPUT_BYTES"))

    def _fail(self, error: BaseException) -> None:
        _damage.cancel_alarm()
        self._failure = failure_message(error)
        if not isinstance(error, (Cancelled, RetryAfter)):
            # The task may have closed the stream.
            with contextlib.suppress(OSError, ValueError):
                print_traceback(error)
        self._damage = _damage.after_failure(error)
        if self._children is not None:
            self._children.find(frames_of(error))
        # A future or a log record may keep the exception, and its frames keep the task's tensors.
        for link in chain_of(error):
            traceback.clear_frames(link.__traceback__)
            link.__traceback__ = None

    def _tidy_up(self, errors: list[BaseException]) -> None:
        """The task's exception comes in a list, so that this can drop the last reference to it."""
        if errors:
            self._fail(errors.pop())
        if self._children is not None:
            self._children.end()
            self._children.wait_for_jobs()
        if self._failure is not None:
            free_memory()
        if self._children is not None and self._holds_ended_processes(self._children):
            self._damage = "was stopped while it used processes that the handler keeps"
        self._lease.end()

    def _holds_ended_processes(self, children: Children) -> bool:
        for _ in range(3):
            if not children.is_any_still_referenced():
                return False
            # A pool's own threads take a moment to let go of it.
            time.sleep(5 * _POLL_SECONDS)
            free_memory()
        return children.is_any_still_referenced()

    def _frames(self) -> list[FrameType]:
        return self._on_slot.frames() + self._on_loop.frames() + self._tidying.frames()

    def _stop(self, children: Children) -> None:
        """Interrupt the task. If it does not end, end the processes that it may be waiting for."""
        # First, since a shell that the task kills on its way out leaves its own children with no parent.
        children.find(self._frames())
        patient_until = time.monotonic() + _PATIENCE_SECONDS
        while not self._has_ended:
            self._on_slot.interrupt()
            if time.monotonic() > patient_until:
                self._on_loop.interrupter.interrupt()
                children.find(self._frames())
                children.end()
            time.sleep(_POLL_SECONDS)


def _send_for(channel: Channel, call_id: int, message: dict[str, Any], **encoded: bytes) -> None:
    channel.send({**message, "id": call_id}, **encoded)


def _lasting_values(cache: Cache, state: dict[Any, Any], task: str) -> list[object]:
    main_globals = vars(sys.modules["__main__"])
    task_globals = getattr(_registry.tasks.get(task), "__globals__", {})
    return [*cache.values(), state, *main_globals.values(), *task_globals.values()]


def failure_message(error: BaseException) -> dict[str, Any]:
    message = describe(error)
    if isinstance(error, ValueError) and "only works in main thread" in message:
        message += _MAIN_THREAD_ADVICE
    wait = error.seconds if isinstance(error, RetryAfter) else None
    return {"type": "error", "message": message, "fatal": isinstance(error, Fatal), "retry_after": wait}


def _exit_child(error: BaseException) -> NoReturn:
    """End a child of ``os.fork()`` that has run off the end of the task, before it answers in its parent's place."""
    if not isinstance(error, SystemExit):
        print_traceback(error)
        os._exit(1)
    if error.code is not None and not isinstance(error.code, int):
        print(error.code, file=sys.stderr)
        os._exit(1)
    os._exit(error.code or 0)
