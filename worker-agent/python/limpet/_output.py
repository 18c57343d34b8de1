"""Attributes printed output to the right step when several tasks run concurrently.

With more than one slot, importing this module replaces ``sys.stdout`` and ``sys.stderr``. With one slot it does not,
because all of the process's output then belongs to the running step.
"""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Callable, TextIO

Send = Callable[[dict[str, Any]], None]

# This many characters fit in a message from a child process, even if JSON escapes every one of them.
_CHUNK_CHARS = 16 << 10

_sender: contextvars.ContextVar[Send | None] = contextvars.ContextVar("sender", default=None)


class _Tee:
    """Wraps stdout or stderr, and copies what a task writes to its step's log."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream = stream
        self._name = name
        # Each task's unfinished line. `print` writes a line in pieces, and the real stream gets only whole lines, so
        # that the output of different tasks does not interleave.
        self.partial_lines: dict[Send, str] = {}
        os.register_at_fork(after_in_child=self._reset_after_fork)

    def write(self, text: str) -> int:
        send = _sender.get()
        if send is None or send not in self.partial_lines:
            return self._stream.write(text)
        self.partial_lines[send] += text
        if "\n" in text or "\r" in text or len(self.partial_lines[send]) > _CHUNK_CHARS:
            self.flush()
        for start in range(0, len(text), _CHUNK_CHARS):
            chunk = text[start : start + _CHUNK_CHARS].encode(errors="replace").decode()
            send({"type": "print", "stream": self._name, "text": chunk})
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        send = _sender.get()
        if send is not None and self.partial_lines.get(send):
            text = self.partial_lines[send]
            self.partial_lines[send] = ""
            self._stream.write(text)
        self._stream.flush()

    def close(self) -> None:
        """Do nothing, because other tasks still write to the stream."""

    def _reset_after_fork(self) -> None:
        """In a forked child, discard the parent's unfinished lines, so that they are not written twice."""
        self.partial_lines = dict.fromkeys(self.partial_lines, "")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def capture(send: Send) -> Iterator[None]:
    """Copy what this block prints, on its thread and in the async tasks that it starts, to one step's log."""
    reset_token = _sender.set(send)
    for tee in _tees:
        tee.partial_lines[send] = ""
    try:
        yield
    finally:
        for tee in _tees:
            # The task may have closed the stream, or written text that the stream cannot encode.
            with contextlib.suppress(OSError, ValueError):
                tee.flush()
            del tee.partial_lines[send]
        _sender.reset(reset_token)


_tees: list[_Tee] = []
# This runs on import, before the handler's logging setup can keep references to the original streams.
if int(os.environ.get("LIMPET_SLOTS", "1")) > 1:
    _tees = [_Tee(sys.stdout, "stdout"), _Tee(sys.stderr, "stderr")]
    sys.stdout, sys.stderr = _tees
