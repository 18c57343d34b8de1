"""Tells the agent which task printed what, when several run side by side."""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Callable, TextIO

Send = Callable[[dict[str, Any]], None]

# Even as JSON escapes, this many fit in a message from a child process.
_CHUNK_CHARS = 16 << 10

_sender: contextvars.ContextVar[Send | None] = contextvars.ContextVar("sender", default=None)


class _Tee:
    """Stands in for stdout or stderr, and copies what a task writes to its step's log."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream = stream
        self._name = name
        # `print` writes a line in pieces. The real stream gets it whole, so that the tasks' lines do not mix there.
        self.line_starts: dict[Send, str] = {}
        os.register_at_fork(after_in_child=self._drop_parents_text)

    def write(self, text: str) -> int:
        send = _sender.get()
        if send is None or send not in self.line_starts:
            return self._stream.write(text)
        self.line_starts[send] += text
        if "\n" in text or "\r" in text or len(self.line_starts[send]) > _CHUNK_CHARS:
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
        if send is not None and self.line_starts.get(send):
            text, self.line_starts[send] = self.line_starts[send], ""
            self._stream.write(text)
        self._stream.flush()

    def close(self) -> None:
        """Stay open: the other tasks still print."""

    def _drop_parents_text(self) -> None:
        self.line_starts = dict.fromkeys(self.line_starts, "")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def sent_with(send: Send) -> Iterator[None]:
    """Copy what this block prints, on its thread and in the async tasks that it starts, to one step's log."""
    previous = _sender.set(send)
    for tee in _tees:
        tee.line_starts[send] = ""
    try:
        yield
    finally:
        for tee in _tees:
            # The task may have closed the stream, or written text that it cannot encode.
            with contextlib.suppress(OSError, ValueError):
                tee.flush()
            del tee.line_starts[send]
        _sender.reset(previous)


_tees: list[_Tee] = []
# On import, before the handler's logging takes hold of the originals.
if int(os.environ.get("LIMPET_SLOTS", "1")) > 1:
    _tees = [_Tee(sys.stdout, "stdout"), _Tee(sys.stderr, "stderr")]
    sys.stdout, sys.stderr = _tees
