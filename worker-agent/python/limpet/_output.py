"""Tells the agent which task printed what, when several run side by side."""

from __future__ import annotations

import contextvars
import os
import sys
from collections.abc import Iterable
from typing import Any, Callable, TextIO

# Even as JSON escapes, this many fit in a message from a child process.
_CHUNK_CHARS = 16 << 10

sender: contextvars.ContextVar[Callable[[dict[str, Any]], None] | None] = contextvars.ContextVar("sender", default=None)
"""Sends a message for the task that is running here."""


class _Tee:
    """Stands in for stdout or stderr, and copies what a task writes to its step's log."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream = stream
        self._name = name

    def write(self, text: str) -> int:
        written = self._stream.write(text)
        send = sender.get()
        if send is not None:
            for start in range(0, len(text), _CHUNK_CHARS):
                chunk = text[start : start + _CHUNK_CHARS].encode(errors="replace").decode()
                send({"type": "print", "stream": self._name, "text": chunk})
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


# On import, before the handler's logging takes hold of the originals.
if int(os.environ.get("LIMPET_SLOTS", "1")) > 1:
    sys.stdout = _Tee(sys.stdout, "stdout")
    sys.stderr = _Tee(sys.stderr, "stderr")
