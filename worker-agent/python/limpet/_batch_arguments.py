"""Turns the inputs of a batch's items into the arguments of one call."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Callable

from ._errors import Fatal


class BatchArguments:
    """The parameters of a batched task. Those in ``by`` get one value, and the others a list with one for each item."""

    def __init__(self, function: Callable[..., object], by: Sequence[str]) -> None:
        """Raise `ValueError` if the function cannot take one of the ``by`` inputs."""
        # Imported lazily, because it slows down the startup of a handler that has no batches.
        import inspect

        parameters = list(inspect.signature(function).parameters.values())[1:]
        named = [it for it in parameters if it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY)]
        takes_any = any(it.kind is it.VAR_KEYWORD for it in parameters)
        self._by = frozenset(by)
        self._defaults = {it.name: it.default for it in named if it.default is not it.empty}
        self._first_list = next((it.name for it in named if it.name not in by), None)
        for name in by:
            if not takes_any and all(it.name != name for it in named):
                raise ValueError(f"{function.__name__} is batched by {name!r}, but has no such parameter")

    def of(self, inputs: list[Any]) -> dict[str, Any]:
        """Return the keyword arguments. Raise `TypeError` if only some of the items have an input with no default."""
        rows = [row if isinstance(row, dict) else self._name(row) for row in inputs]
        arguments: dict[str, Any] = {}
        for name in set(self._defaults).union(*rows):
            if name in self._defaults:
                values = [row.get(name, self._defaults[name]) for row in rows]
            elif all(name in row for row in rows):
                values = [row[name] for row in rows]
            else:
                raise TypeError(f"only some of the items have the input {name!r}")
            arguments[name] = values[0] if name in self._by else values
        return arguments

    def own_paths(self, inputs: list[Any]) -> list[list[tuple[str, str]]]:
        """Return, for each item, the paths in the ``by`` arguments, each with the path of the item's own copy."""
        shared = [
            {name: row[name] for name in self._by if name in row} if isinstance(row, dict) else {} for row in inputs
        ]
        return [list(_differences(shared[0], own)) for own in shared]

    def _name(self, task_input: object) -> dict[str, Any]:
        """Return an input that is no object as one, with the name of the first parameter that gets a list."""
        if task_input is None:
            return {}
        if self._first_list is None:
            raise Fatal("the step's input is not an object, and the task has no parameter outside `by` to take it")
        return {self._first_list: task_input}


def _differences(first: Any, other: Any) -> Iterator[tuple[str, str]]:
    """Yield the parts in which two values of a ``by`` input differ. They are equal but for where their files are."""
    if first == other:
        return
    if isinstance(first, dict) and isinstance(other, dict):
        for key in first.keys() & other.keys():
            yield from _differences(first[key], other[key])
    elif isinstance(first, list) and isinstance(other, list):
        for pair in zip(first, other):
            yield from _differences(*pair)
    else:
        yield str(first), str(other)
