"""The connection to the agent: JSON lines over a Unix socket."""

from __future__ import annotations

import contextlib
import json
import os
import select
import socket
import threading
from collections.abc import Iterator
from typing import Any

from ._errors import Fatal
from ._interrupts import shield
from ._values import dumps

# The largest message that a forked child can send. It fits in one datagram with Linux's default buffer size.
_MAX_RELAYED_BYTES = 128 << 10


class Channel:
    """Sends and receives messages. Only the process that connected writes to the socket.

    A forked child shares no lock with its parent, so their writes could interleave. The child therefore sends each
    message to the parent as one datagram, and the parent relays it to the agent.
    """

    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._socket.connect(path)
        self._from_children, self._to_parent = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        for endpoint in self._socket, self._from_children, self._to_parent:
            # Override any default timeout that a library has set, because an idle handler waits indefinitely.
            endpoint.settimeout(None)
        # Reentrant, because a finalizer or a signal handler can print while its thread holds the lock.
        self._lock = threading.RLock()
        self._has_forked = False
        self.is_in_child = False
        os.register_at_fork(before=self._before_fork, after_in_child=self._after_fork_in_child)
        threading.Thread(target=self._relay_forever, name="limpet-relay", daemon=True).start()

    def receive(self) -> Iterator[dict[str, Any]]:
        """Yield the agent's messages until it closes the connection."""
        decoder = json.JSONDecoder()
        for line in self._socket.makefile("rb"):
            yield decoder.raw_decode(line.decode())[0]

    def send(self, message: dict[str, Any], **encoded: bytes) -> None:
        """Send a message. The keywords are extra fields that are already JSON, which avoids encoding a value twice."""
        fields = [b',"%b":%b' % (name.encode(), value) for name, value in encoded.items()]
        line = b"".join([dumps(message)[:-1], *fields, b"}\n"])
        if self.is_in_child:
            self._send_to_parent(line)
            return
        # A cancellation in the middle of the write would leave half a line.
        with shield(), self._lock:
            if self._has_forked:
                # Messages from a task's children must reach the agent before the task's result.
                self._relay_pending()
            self._socket.sendall(line)

    def send_for(self, request_id: int, message: dict[str, Any], **encoded: bytes) -> None:
        """Send a message that belongs to a request, or to an item of one."""
        self.send({**message, "id": request_id}, **encoded)

    def _send_to_parent(self, line: bytes) -> None:
        if len(line) > _MAX_RELAYED_BYTES:
            raise Fatal(
                f"a message from a child process is limited to {_MAX_RELAYED_BYTES} bytes; send it from the task"
            )
        self._to_parent.send(line)

    def _relay_forever(self) -> None:
        readable = select.poll()
        readable.register(self._from_children, select.POLLIN)
        while readable.poll():
            with self._lock:
                self._relay_pending()

    def _relay_pending(self) -> None:
        """Forward the children's queued messages to the agent. The caller must hold the lock."""
        # The bound exceeds the socket's queue length. It keeps a child that never stops sending from hogging the lock.
        with contextlib.suppress(BlockingIOError):
            for _ in range(1000):
                self._socket.sendall(self._from_children.recv(_MAX_RELAYED_BYTES, socket.MSG_DONTWAIT))

    def _before_fork(self) -> None:
        self._has_forked = True

    def _after_fork_in_child(self) -> None:
        """In a forked child, close the sockets that only the parent may use."""
        if not self.is_in_child:
            self.is_in_child = True
            # `socket.close` would leave the descriptor open, because the file that `receive` reads still uses it.
            os.close(self._socket.detach())
            self._from_children.close()
