"""The `Context` or `BatchContext` that a task receives as its first argument."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Awaitable, Coroutine
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable, TypeVar, overload

from ._cache import Cache
from ._cache_client import CacheClient
from ._values import encode, tag_float, untag_floats

_T = TypeVar("_T")

_MAX_STREAMED_BYTES = 256 << 10
_MAX_EVENT_BYTES = 64 << 10
_MAX_NON_FINITE_WARNINGS = 10
_UNIT_TEST_CACHE_KEYS = 3


class _WorkerContext:
    """What a task has of its worker, whether it is called for one step or for a batch."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.worker: str = given.get("worker", "test")
        self.node: str = given.get("node", "test")
        self.gpus: list[int] = list(given.get("gpus", ()))
        """The indexes of the devices that the task may use, such as the 1 in ``cuda:1``."""
        # On a worker, this is replaced by the attempt's.
        self._cache_client: CacheClient | None = None

    @overload
    def cached(
        self, key: str, load: Callable[[], Coroutine[Any, Any, _T]], unload: Callable[[_T], object] | None = None
    ) -> Awaitable[_T]: ...

    @overload
    def cached(self, key: str, load: Callable[[], _T], unload: Callable[[_T], object] | None = None) -> _T: ...

    def cached(self, key: str, load: Callable[[], Any], unload: Callable[[Any], object] | None = None) -> Any:
        """Return the value that this worker caches under ``key``, calling ``load`` on a cache miss.

        The cache is shared by all runs, and holds up to the pool's ``cache.keys`` values. When it is full, the least
        recently used value that is not in use is evicted. A value is in use until this task finishes, except that a
        task that needs more keys than fit gives up the values that have no ``unload`` and that it no longer references.

        Args:
            key: The cache key, such as a model's name. Concurrent requests for a key share one load.
            load: A function with no arguments that returns the value. If it is async and the task is async too,
                await the result of this call.
            unload: A function, optionally async, that receives the value when it is evicted.
        """
        if not isinstance(key, str):
            raise TypeError(f"a cache key must be a string, not {type(key).__name__}")
        if self._cache_client is None:
            self._cache_client = CacheClient(Cache(_UNIT_TEST_CACHE_KEYS, lambda _: None), lambda _: None)
        return self._cache_client.get(key, load, unload)


class Context(_WorkerContext):
    """Describes one attempt of a task, and gives it access to the worker's cache, the run's state and checkpoints.

    Every task receives a context as its first argument. In a unit test, create one yourself and read what the task
    sent from `sent`. The constructor takes ``workspace``, ``checkpoint`` and the attributes other than `sent` as
    keywords::

        ctx = limpet.Context(workspace=tmp_path, attempt=2)

    Attributes:
        run: The name of the run.
        step: The name of the step.
        worker: The name of the worker that is running the attempt.
        node: The name of the worker's node.
        attempt: The number of this attempt of the step, starting at 1.
        round: The number of the current round of a ``repeat``, starting at 0.
        replay_mode: Whether the run's state is expected to be on this worker: ``sticky_hit_expected``,
            ``cold_replay`` or ``forced_cold_replay``.
        lost: The parts of the run's state that were lost: ``memory``, ``workspace``, both or neither.
        gpus: The indexes of the devices that the step may use, such as the 1 in ``cuda:1``.
        traceparent: The W3C trace context of the attempt, or None if tracing is disabled.
        sent: In a unit test, the checkpoints, streamed values, progress and events that the task has sent, as
            messages of the handler protocol. On a worker it stays empty.
    """

    __module__ = "limpet"

    def __init__(self, **given: Any) -> None:
        super().__init__(given)
        self.run: str = given.get("run", "test")
        self.step: str = given.get("step", "test")
        self.attempt: int = given.get("attempt", 1)
        """The number of this attempt of the step, starting at 1."""
        self.round: int = given.get("round", 0)
        """The number of the current round of a ``repeat``, starting at 0."""
        self.replay_mode: str = given.get("replay_mode", "cold_replay")
        """One of ``sticky_hit_expected``, ``cold_replay`` and ``forced_cold_replay``."""
        self.lost: frozenset[str] = frozenset(given.get("lost", ()))
        """The parts of the run's state that were lost: ``memory``, ``workspace``, both or neither."""
        self.traceparent: str | None = given.get("traceparent")
        """The W3C trace context of the attempt, or None if tracing is disabled."""
        self.sent: list[dict[str, Any]] = []
        """In a unit test, the checkpoints, streamed values, progress and events, as handler protocol messages."""
        self._checkpoint = untag_floats(given.get("checkpoint"))
        self._workspace_path = given.get("workspace", ".")
        # `Item` replaces the next three. They keep these values only in a unit test.
        self._state: dict[Any, Any] = {}
        self._send: Callable[..., None] | None = None
        self._send_and_wait: Callable[..., None] | None = None
        self._non_finite_paths: set[str] = set()

    @cached_property
    def workspace(self) -> Path:
        """The run's directory on this worker. It is not the process's working directory."""
        path = Path(self._workspace_path)
        if self._send is not None:
            # The agent does not create it for an item of a batch, unless the item's run is sticky.
            path.mkdir(exist_ok=True)
        return path

    @property
    def state(self) -> dict[Any, Any]:
        """A dict in the handler's memory that the steps of a sticky run share on this worker.

        If the step is not sticky, the dict lasts only for that step.
        """
        return self._state

    def checkpoint(self, value: object) -> None:
        """Save a JSON-serializable value that this step's next attempt can `restore`, on any worker.

        The checkpoint is stored in the background and replaces the previous one. Raises `Fatal` if the value is too
        large or cannot be serialized.

        With ``persistWorkspace``, the workspace is saved with it. The call returns once the files that have changed are
        copied, so write them first.
        """
        encoded = encode("checkpoint", value, limit_from_env("LIMPET_MAX_CHECKPOINT_BYTES"), tag_float)
        send = self._send_and_wait or self._send_or_record
        send({"type": "checkpoint"}, value=encoded)
        self._checkpoint = value

    def restore(self) -> Any:
        """Return this step's latest checkpoint, from this attempt or an earlier one, or None if there is none."""
        return self._checkpoint

    def stream(self, value: object) -> None:
        """Publish a JSON-serializable value of up to 256 KiB as partial output.

        ``kubectl limpet logs`` shows it, both while the step runs and afterwards.
        """
        self._send_or_record({"type": "stream"}, value=self._encode("streamed value", value, _MAX_STREAMED_BYTES))

    def progress(self, done: float, total: float) -> None:
        """Report that ``done`` of ``total`` units of work are complete. The Workflow's status shows the progress."""
        self._send_or_record({"type": "progress", "done": float(done), "total": float(total)})

    def emit(self, name: str, data: object = None) -> None:
        """Send an event to the run's namespace, with JSON-serializable ``data`` of up to 64 KiB.

        The event is stored before the step counts as done.
        """
        self._send_or_record({"type": "emit", "name": name}, data=self._encode("event", data, _MAX_EVENT_BYTES))

    def _send_or_record(self, message: dict[str, Any], **encoded: bytes) -> None:
        """Send a message to the agent or, in a unit test, append it to `sent`."""
        if self._send is None:
            self.sent.append({**message, **{name: json.loads(value) for name, value in encoded.items()}})
        else:
            self._send(message, **encoded)

    def _encode(self, kind: str, value: object, limit: int) -> bytes:
        return encode(kind, value, limit, self._replace_non_finite)

    def _replace_non_finite(self, path: str, name: str) -> str:
        """Return the string that replaces a NaN or an infinity, and log a warning for the first few paths."""
        if path not in self._non_finite_paths and len(self._non_finite_paths) < _MAX_NON_FINITE_WARNINGS:
            self._non_finite_paths.add(path)
            sys.stderr.write(f'[limpet] {path} is {name}, which JSON lacks, so it becomes the string "{name}"\n')
        return name


class BatchContext(_WorkerContext):
    """Describes one call of a batched task, and gives it access to the worker's cache.

    All that belongs to one step, such as its workspace, state and checkpoint, is in `items`. In a unit test, create the
    context yourself::

        ctx = limpet.BatchContext(items=[limpet.Context(), limpet.Context()])

    Attributes:
        worker: The name of the worker that is running the batch.
        node: The name of the worker's node.
        gpus: The indexes of the devices that the batch may use, such as the 1 in ``cuda:1``.
    """

    __module__ = "limpet"

    def __init__(self, **given: Any) -> None:
        super().__init__(given)
        self._make_items: Callable[[], list[Context]] = lambda: list(given.get("items", ()))

    @cached_property
    def items(self) -> list[Context]:
        """The context of each item, in the order of the inputs."""
        return self._make_items()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> None:
            if not name.startswith("_") and hasattr(Context(), name):
                raise AttributeError(f"each item of a batch has its own {name}: use ctx.items[index].{name}")
            raise AttributeError(f"'BatchContext' object has no attribute {name!r}")


def limit_from_env(variable: str) -> int:
    """Return the size limit that the agent set in an environment variable. Without the variable there is no limit."""
    return int(os.environ.get(variable, sys.maxsize))
