"""Files as values: the `Artifact` that a task returns, and the paths that it receives."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class Artifact:
    """A file or directory to store when the task succeeds. Return it anywhere in the task's output.

    A later step receives it as a `pathlib.Path`, on any worker::

        return {"subtitles": limpet.Artifact(ctx.workspace / "talk.srt")}

    Args:
        path: A path in ``ctx.workspace``, which a relative path starts from, or a file that the task was given.
    """

    __module__ = "limpet"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def __repr__(self) -> str:
        return f"limpet.Artifact({str(self.path)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Artifact) and other.path == self.path

    def __hash__(self) -> int:
        return hash(self.path)


def json_pointer(keys: Iterable[str]) -> str:
    """Return the JSON pointer (RFC 6901) to the value that the keys lead to."""
    return "".join("/" + key.replace("~", "~0").replace("/", "~1") for key in keys)


def with_paths(task_input: Any, pointers: Iterable[str]) -> Any:
    """Return the input with a `Path` in place of the string at each JSON pointer."""
    # The holder gives the whole input a parent too.
    holder = {"": task_input}
    for pointer in pointers:
        *parents, last = (key.replace("~1", "/").replace("~0", "~") for key in pointer.split("/"))
        parent: Any = holder
        for key in parents:
            parent = parent[_index(parent, key)]
        parent[_index(parent, last)] = Path(parent[_index(parent, last)])
    return holder[""]


def _index(parent: object, key: str) -> int | str:
    return int(key) if isinstance(parent, list) else key
