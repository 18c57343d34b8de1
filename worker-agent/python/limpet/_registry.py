"""The decorators that declare a handler's tasks and hooks."""

from __future__ import annotations

from typing import Callable, TypeVar, overload

_Task = TypeVar("_Task", bound=Callable[..., object])
_Hook = TypeVar("_Hook", bound=Callable[[], object])

tasks: dict[str, Callable[..., object]] = {}
converting_tasks: set[str] = set()
setup_hooks: list[Callable[[], object]] = []
health_hooks: list[Callable[[], object]] = []
reset_hooks: list[Callable[[], object]] = []


@overload
def task(function: _Task) -> _Task: ...


@overload
def task(*, convert: bool = False) -> Callable[[_Task], _Task]: ...


def task(function: _Task | None = None, *, convert: bool = False) -> _Task | Callable[[_Task], _Task]:
    """Serve a function, plain or async, under its own name. It gets a `Context`, then the input as keywords.

    With ``convert=True``, each argument is first converted to the type that it is annotated with.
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


def setup(function: _Hook) -> _Hook:
    """Run a function once, on the main thread, before the worker is Ready."""
    setup_hooks.append(function)
    return function


def health(function: _Hook) -> _Hook:
    """Poll a function, on a thread of its own. If it raises or returns False, the handler is restarted."""
    health_hooks.append(function)
    return function


def reset(function: _Hook) -> _Hook:
    """Run a function after every task of a pool with ``state: reset``."""
    reset_hooks.append(function)
    return function
