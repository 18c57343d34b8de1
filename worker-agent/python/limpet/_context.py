"""What a task is given."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Awaitable, Coroutine
from functools import cached_property
from pathlib import Path
from typing import Any, Callable, TypeVar, overload

from ._cache import Cache
from ._lease import Lease
from ._values import encode, tag_float, untag_floats

_T = TypeVar("_T")

_MAX_STREAMED_BYTES = 256 << 10
_MAX_EVENT_BYTES = 64 << 10
_MAX_NON_FINITE_NOTICES = 10


class Context:
    """What one attempt of a task knows and can keep.

    A unit test makes its own, as ``Context(workspace=tmp_path)``, and finds what the task sent in `sent`.
    """

    __module__ = "limpet"

    def __init__(self, **given: Any) -> None:
        self.run: str = given.get("run", "test")
        self.step: str = given.get("step", "test")
        self.worker: str = given.get("worker", "test")
        self.node: str = given.get("node", "test")
        self.attempt: int = given.get("attempt", 1)
        """Counts this step's attempts, from 1."""
        self.round: int = given.get("round", 0)
        """Counts the rounds of a ``repeat``, from 0."""
        self.replay_mode: str = given.get("replay_mode", "cold_replay")
        """``sticky_hit_expected``, ``cold_replay`` or ``forced_cold_replay``."""
        self.lost: frozenset[str] = frozenset(given.get("lost", ()))
        """The run's state that is gone: ``memory``, ``workspace``, both or neither."""
        self.gpus: list[int] = list(given.get("gpus", ()))
        """The devices that this step may use, as in ``cuda:1``."""
        self.traceparent: str | None = given.get("traceparent")
        """The W3C trace context of this attempt, if tracing is on."""
        self.sent: list[dict[str, Any]] = []
        """In a unit test, the checkpoints, streamed values, progress and events, as messages of the protocol."""
        self._checkpoint = untag_floats(given.get("checkpoint"))
        self._folder = given.get("workspace", ".")
        self._state: dict[Any, Any] = {}
        self._lease: Lease | None = None
        self._send: Callable[..., None] | None = None
        self._non_finite_paths: set[str] = set()

    @cached_property
    def workspace(self) -> Path:
        """This run's folder on this worker."""
        return Path(self._folder)

    @property
    def state(self) -> dict[Any, Any]:
        """This run's memory on this worker. It lasts for one step if the step is not sticky."""
        return self._state

    @overload
    def cached(
        self, key: str, load: Callable[[], Coroutine[Any, Any, _T]], unload: Callable[[_T], object] | None = None
    ) -> Awaitable[_T]: ...

    @overload
    def cached(self, key: str, load: Callable[[], _T], unload: Callable[[_T], object] | None = None) -> _T: ...

    def cached(self, key: str, load: Callable[[], Any], unload: Callable[[Any], object] | None = None) -> Any:
        """Return the value kept under ``key`` across runs, loading it if this worker does not hold it.

        The value stays until this task has ended. ``unload`` gets it when it is evicted. In an async task, await the
        result if ``load`` is async.
        """
        if not isinstance(key, str):
            raise TypeError(f"a cache key must be a string, not {type(key).__name__}")
        if self._lease is None:
            self._lease = Lease(Cache(3, lambda _: None), lambda _: None)
        return self._lease.get(key, load, unload)

    def checkpoint(self, value: object) -> None:
        """Save a JSON value that this step's next attempt can `restore`, on any worker."""
        encoded = encode("checkpoint", value, limit_from("LIMPET_MAX_CHECKPOINT_BYTES"), tag_float)
        self._tell({"type": "checkpoint"}, value=encoded)
        self._checkpoint = value

    def restore(self) -> Any:
        """Return this step's latest checkpoint, or None."""
        return self._checkpoint

    def stream(self, value: object) -> None:
        """Publish a JSON value now. ``kubectl limpet logs`` shows it, live and later."""
        self._tell({"type": "stream"}, value=self._encode("streamed value", value, _MAX_STREAMED_BYTES))

    def progress(self, done: float, total: float) -> None:
        """Show how far the step is, in the Workflow's status."""
        self._tell({"type": "progress", "done": float(done), "total": float(total)})

    def emit(self, name: str, data: object = None) -> None:
        """Send an event to this namespace. It is stored before the step counts as done."""
        self._tell({"type": "emit", "name": name}, data=self._encode("event", data, _MAX_EVENT_BYTES))

    def _tell(self, message: dict[str, Any], **encoded: bytes) -> None:
        if self._send is None:
            self.sent.append({**message, **{name: json.loads(value) for name, value in encoded.items()}})
        else:
            self._send(message, **encoded)

    def _encode(self, kind: str, value: object, limit: int) -> bytes:
        return encode(kind, value, limit, self._name_non_finite)

    def _name_non_finite(self, path: str, name: str) -> str:
        if path not in self._non_finite_paths and len(self._non_finite_paths) < _MAX_NON_FINITE_NOTICES:
            self._non_finite_paths.add(path)
            sys.stderr.write(f'[limpet] {path} is {name}, which JSON lacks, so it becomes the string "{name}"\n')
        return name


def limit_from(variable: str) -> int:
    return int(os.environ.get(variable, sys.maxsize))
