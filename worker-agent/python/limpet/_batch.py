"""Calls a batched task with the inputs of several steps, and encodes a result for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any

from . import _isolation, _loop, _registry
from ._cache_client import CacheClient
from ._context import BatchContext, limit_from_env
from ._errors import Fatal, RetryAfter, failure_message, format_traceback
from ._task_call import Item, TaskCall
from ._values import dumps


class BatchCall(TaskCall):
    """The call of a task for a ``batch`` request."""

    def __init__(self, task_name: str, items: list[Item], cache_client: CacheClient) -> None:
        super().__init__(task_name, items)
        self._cache_client = cache_client

    def run(self, handle: _loop.Handle) -> tuple[dict[str, Any], dict[str, bytes]]:
        items = self.items
        context = BatchContext(**items[0].fields)
        context._cache_client = self._cache_client
        context._make_items = lambda: [item.context() for item in items]
        parameters = _registry.batches[self.task_name].arguments
        inputs = [item.take_input() for item in items]
        own_paths = parameters.own_paths(inputs)
        arguments = parameters.of(inputs)
        returned = _loop.resolve(_registry.tasks[self.task_name](context, **arguments), handle)

        limit = limit_from_env("LIMPET_MAX_OUTPUT_BYTES")
        results = _as_list(returned, len(items))
        encoded = [self._encode(item, result, paths, limit) for item, result, paths in zip(items, results, own_paths)]
        return {"type": "results"}, {"results": b"[%b]" % b",".join(encoded)}

    def _encode(self, item: Item, result: object, own_paths: list[tuple[str, str]], limit: int) -> bytes:
        """Return one entry of the ``results`` message. An output that cannot be encoded fails only its own item."""
        if isinstance(result, BaseException):
            return self._encode_failure(item, result)
        try:
            fields, output = item.encode_result(result, limit)
        except Fatal as error:
            return self._encode_failure(item, error.with_traceback(None))
        # The task got the first item's copy of a shared file. A path stands for a file only in its own item's output.
        for shared, own in own_paths:
            output = output.replace(dumps(shared)[1:-1], dumps(own)[1:-1])
        if not fields:
            return b'{"output":%b}' % output
        return b'%b,"output":%b}' % (dumps(fields)[:-1], output)

    def _encode_failure(self, item: Item, error: BaseException) -> bytes:
        if not isinstance(error, RetryAfter):
            item.send({"type": "print", "stream": "stderr", "text": format_traceback(error)})
        self.restart_reason = self.restart_reason or _isolation.recover_from_failure(error)
        failure = failure_message(error)
        return dumps({"error": failure["message"], "fatal": failure["fatal"], "retry_after": failure["retry_after"]})


def _as_list(returned: Any, count: int) -> list[Any]:
    """Return the result of each of ``count`` items. If the task did not return that, each result is the error."""
    # An array of NumPy or PyTorch.
    results = returned.tolist() if callable(getattr(returned, "tolist", None)) else returned
    if not isinstance(results, Iterable) or isinstance(results, (str, bytes, Mapping, Set)):
        problem = f"returned a value of type {type(results).__name__}, not a list"
    else:
        results = list(results)
        if len(results) == count:
            return results
        problem = f"returned {len(results)} for {count}"
    return [Fatal(f"the task must return one result for each item, but {problem}")] * count
