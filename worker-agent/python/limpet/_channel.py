"""The socket to the agent."""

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

# Fits in one datagram under Linux's default buffer size.
_MAX_RELAYED_BYTES = 128 << 10


class Channel:
    """Sends and receives messages. Only the process that connected writes to the socket.

    A forked child shares no lock with its parent, so their lines could mix. It sends its messages to the parent
    instead, each as one datagram, and the parent passes them on.
    """

    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        self._socket.connect(path)
        self._from_children, self._to_parent = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        for end in self._socket, self._from_children, self._to_parent:
            # Whatever default a library has set: an idle handler waits for ever.
            end.settimeout(None)
        # Reentrant, because a finalizer or a signal handler can print while its thread holds the lock.
        self._lock = threading.RLock()
        self._has_forked = False
        self.is_in_child = False
        os.register_at_fork(before=self._note_fork, after_in_child=self._leave_to_parent)
        threading.Thread(target=self._relay_for_ever, name="limpet-relay", daemon=True).start()

    def receive(self) -> Iterator[dict[str, Any]]:
        decoder = json.JSONDecoder()
        for line in self._socket.makefile("rb"):
            yield decoder.raw_decode(line.decode())[0]

    def send(self, message: dict[str, Any], **encoded: bytes) -> None:
        """Send a message. The keywords are more fields, already as JSON, so that a value is encoded only once."""
        fields = [b',"%b":%b' % (name.encode(), value) for name, value in encoded.items()]
        line = b"".join([dumps(message)[:-1], *fields, b"}\n"])
        if self.is_in_child:
            self._send_to_parent(line)
            return
        # A cancellation in the middle of the write would leave half a line.
        with shield(), self._lock:
            if self._has_forked:
                # What a task's children have said comes before its result.
                self._relay()
            self._socket.sendall(line)

    def _send_to_parent(self, line: bytes) -> None:
        if len(line) > _MAX_RELAYED_BYTES:
            raise Fatal(f"a child process can send up to {_MAX_RELAYED_BYTES} bytes at once; send this from the task")
        self._to_parent.send(line)

    def _relay_for_ever(self) -> None:
        readable = select.poll()
        readable.register(self._from_children, select.POLLIN)
        while readable.poll():
            with self._lock:
                self._relay()

    def _relay(self) -> None:
        # More than the socket queues, and yet bounded, so that a child that never stops cannot keep the lock.
        with contextlib.suppress(BlockingIOError):
            for _ in range(1000):
                self._socket.sendall(self._from_children.recv(_MAX_RELAYED_BYTES, socket.MSG_DONTWAIT))

    def _note_fork(self) -> None:
        self._has_forked = True

    def _leave_to_parent(self) -> None:
        if not self.is_in_child:
            self.is_in_child = True
            # Not `close`, which leaves the descriptor open for the sake of the file that `receive` reads.
            os.close(self._socket.detach())
            self._from_children.close()
