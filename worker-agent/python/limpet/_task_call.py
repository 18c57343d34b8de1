"""Calls a task's function with one step's input, and encodes what it returns."""

from __future__ import annotations

from functools import partial
from typing import Any

from . import _loop, _registry
from ._artifacts import with_paths
from ._cache_client import CacheClient
from ._channel import Channel
from ._checkpoints import CheckpointWaiters
from ._context import Context, limit_from_env
from ._values import encode

States = dict[str, dict[Any, Any]]
"""The ``ctx.state`` of each sticky run, by its ``state_id``."""


class Item:
    """One step's attempt: a ``run`` request, or an item of a ``batch`` request."""

    def __init__(self, request: dict[str, Any], channel: Channel, cache_client: CacheClient, states: States) -> None:
        self.id: int = request["id"]
        self.input = with_paths(request["input"], request["files"]) if "files" in request else request["input"]
        self.fields: dict[str, Any] = request["context"]
        state_id = self.fields["state_id"]
        self.state = {} if state_id is None else states.setdefault(state_id, {})
        self.send = partial(channel.send_for, self.id)
        self.checkpoint_waiters = CheckpointWaiters(channel, self.send) if "persist_workspace" in self.fields else None
        self._cache_client = cache_client
        self._context: Context | None = None
        self._watches_state = state_id is not None and "memoize" in self.fields
        self._state_before: object = None

    def context(self) -> Context:
        """Return the item's context. It is made on first use, because most batches look at none."""
        if self._context is None:
            context = Context(**self.fields)
            context._state = self.state
            context._cache_client = self._cache_client
            context._send = self.send
            if self.checkpoint_waiters is not None:
                context._send_and_wait = self.checkpoint_waiters.send_and_wait
            self._context = context
        return self._context

    def take_input(self) -> Any:
        """Return the input, and drop it here, so that it is freed with the task's variables. The task starts next."""
        if self._watches_state:
            self._state_before = self._state_fingerprint()
        task_input = self.input
        self.input = None
        return task_input

    def encode_result(self, output: object, limit: int) -> tuple[dict[str, Any], bytes]:
        """Return the fields of the item's result other than its output, and the output as JSON."""
        fields: dict[str, Any] = {}
        if self.state:
            fields["has_state"] = True
        if self._watches_state:
            fields["state_changed"] = self._state_fingerprint() != self._state_before
        artifacts: list[str] = []
        encoded = encode("output", output, limit, self._replace_non_finite, artifacts)
        if artifacts:
            fields["artifacts"] = artifacts
        return fields, encoded

    def _replace_non_finite(self, path: str, name: str) -> str:
        return self.context()._replace_non_finite(path, name)

    def _state_fingerprint(self) -> object:
        # Imported lazily, because the module's own imports slow down a handler's startup.
        from ._state import fingerprint

        return fingerprint(self.state)


class TaskCall:
    """The call of a task for a ``run`` request."""

    def __init__(self, task_name: str, items: list[Item]) -> None:
        self.task_name = task_name
        self.items = items
        self.restart_reason: str | None = None
        """Why the handler must restart, although the call has returned."""

    def run(self, handle: _loop.Handle) -> tuple[dict[str, Any], dict[str, bytes]]:
        """Call the task. Return the message that answers the request, and its further fields, which are JSON."""
        (item,) = self.items
        function = _registry.tasks[self.task_name]
        task_input = item.take_input()
        keywords = task_input if isinstance(task_input, dict) else {}
        positional = [] if task_input is None or isinstance(task_input, dict) else [task_input]
        if self.task_name in _registry.converting_tasks:
            # Imported lazily, like `_state`.
            from ._convert import convert_arguments

            convert_arguments(function, positional, keywords)
        output = _loop.resolve(function(item.context(), *positional, **keywords), handle)
        fields, encoded = item.encode_result(output, limit_from_env("LIMPET_MAX_OUTPUT_BYTES"))
        return {"type": "result", **fields}, {"output": encoded}
