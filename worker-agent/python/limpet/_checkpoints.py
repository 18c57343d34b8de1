"""Makes ``ctx.checkpoint`` wait until the agent has copied a persistent workspace."""

from __future__ import annotations

import contextlib
import queue
import threading
from typing import Any, Callable

from ._channel import Channel
from ._interrupts import shield


class CheckpointWaiters:
    """The threads of one task that wait for the agent to copy the workspace. The agent answers them in order."""

    def __init__(self, channel: Channel, send: Callable[..., None]) -> None:
        self._channel = channel
        self._send = send
        self._lock = threading.Lock()
        self._is_closed = False
        self._waiting: queue.SimpleQueue[threading.Event] = queue.SimpleQueue()

    def send_and_wait(self, message: dict[str, Any], **encoded: bytes) -> None:
        if self._channel.is_in_child:
            # The agent's answer would reach only the parent.
            self._send(message, **encoded)
            return
        is_captured = threading.Event()
        with shield(), self._lock:
            if self._is_closed:
                return
            self._waiting.put(is_captured)
            self._send({**message, "wait": True}, **encoded)
        is_captured.wait()

    def release_next(self) -> None:
        with contextlib.suppress(queue.Empty):
            self._waiting.get_nowait().set()

    def close(self) -> None:
        """Release the threads that have outlived the task, which the agent no longer answers."""
        with self._lock:
            self._is_closed = True
        while not self._waiting.empty():
            self.release_next()
