"""The decorators that register a handler's tasks and hooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, NamedTuple, TypeVar, overload

from ._batch_arguments import BatchArguments

_Task = TypeVar("_Task", bound=Callable[..., object])
_Hook = TypeVar("_Hook", bound=Callable[[], object])

# The agent's limits.
_MAX_BATCH_SIZE = 2048
_MAX_BATCH_WAIT_SECONDS = 3600


class Batched(NamedTuple):
    """How a task takes batches."""

    settings: dict[str, object]
    """Its entry in the ``batches`` of the ``ready`` message."""
    arguments: BatchArguments


tasks: dict[str, Callable[..., object]] = {}
batches: dict[str, Batched] = {}
converting_tasks: set[str] = set()
setup_hooks: list[Callable[[], object]] = []
health_hooks: list[Callable[[], object]] = []
reset_hooks: list[Callable[[], object]] = []


@overload
def task(function: _Task) -> _Task: ...


@overload
def task(*, convert: bool = False) -> Callable[[_Task], _Task]: ...


def task(function: _Task | None = None, *, convert: bool = False) -> _Task | Callable[[_Task], _Task]:
    """Register a function, synchronous or async, as a task. A step selects it by name in its ``task`` field.

    The function receives a `Context` and then the step's ``input``: as keyword arguments if the input is an object,
    and otherwise as one argument, or none if there is no input. It returns the step's output, which must be JSON
    serializable. Steps run at least once, so make a task's side effects idempotent. ::

        @limpet.task
        def count_words(ctx, text):
            return len(text.split())

    With ``@limpet.task(convert=True)``, each argument is first converted to its annotated type, such as a dataclass or
    a pydantic model. An input that does not match fails the step without a retry.

    The function is returned unchanged, so a unit test can call it. Raises `ValueError` if its name is already taken.
    """

    def register(function: _Task) -> _Task:
        name = function.__name__
        if name in tasks:
            raise ValueError(f"two tasks are named {name}")
        tasks[name] = function
        if convert:
            converting_tasks.add(name)
        return function

    return register if function is None else register(function)


def batch(size: int, *, by: Sequence[str] | None = None, wait: float = 0) -> Callable[[_Task], _Task]:
    """Register a function, synchronous or async, as a task that takes several steps, of any runs, in one call.

    The function receives a `BatchContext`, and then the steps' inputs as keyword arguments. It returns a list or an
    array with one output for each item, in order. An exception in place of an output fails only that item. If the
    function raises, it is called again with fewer items until the one at fault is alone, so make it idempotent. ::

        @limpet.batch(size=64, by=["model"])
        def embed(ctx, model, text):
            return ctx.cached(model, lambda: load(model)).encode(text)

    The function is returned unchanged, so a unit test can call it. Raises `ValueError` if a setting is not valid.

    Args:
        size: The most items in one call, from 1 to 2,048.
        by: The inputs that must be equal within a batch. Each is passed as one value, and any other input as a list.
        wait: How many seconds a batch that is not full waits for more items. By default it takes what is ready.
    """
    if not isinstance(size, int) or not 1 <= size <= _MAX_BATCH_SIZE:
        raise ValueError(f"size must be a whole number from 1 to {_MAX_BATCH_SIZE}, not {size!r}")
    if not isinstance(wait, (int, float)) or not 0 <= wait <= _MAX_BATCH_WAIT_SECONDS:
        raise ValueError(f"wait must be a number of seconds from 0 to {_MAX_BATCH_WAIT_SECONDS}, not {wait!r}")
    names = [by] if isinstance(by, str) else list(by or ())

    def register(function: _Task) -> _Task:
        arguments = BatchArguments(function, names)
        task(function)
        batches[function.__name__] = Batched({"size": int(size), "by": names, "wait": float(wait)}, arguments)
        return function

    return register


def setup(function: _Hook) -> _Hook:
    """Register a function that runs once at startup, before the worker is Ready.

    It takes no arguments, and must finish within the pool's ``handler.setupTimeout``. A synchronous function runs on
    the main thread, and an async one on the shared event loop. If it raises, the handler exits.
    """
    setup_hooks.append(function)
    return function


def health(function: _Hook) -> _Hook:
    """Register a health check. If it raises or returns False, the handler is restarted.

    The function takes no arguments and may be async. It is called periodically and after each failed task, from a
    thread of its own, so it can run while tasks do. Returning None counts as healthy.
    """
    health_hooks.append(function)
    return function


def reset(function: _Hook) -> _Hook:
    """Register a function that runs after every task in a pool with ``state: reset``.

    It takes no arguments and may be async. Use it to clear what tasks leave in the handler's globals. The values in
    `Context.cached` are evicted before it runs.
    """
    reset_hooks.append(function)
    return function
