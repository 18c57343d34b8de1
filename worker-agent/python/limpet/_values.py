"""Serializes a task's outputs, checkpoints, streamed values and events as JSON.

The fast path is the standard encoder. If that fails, or its result may hold an integer that is too large, `_Normalizer`
walks the value to replace NaNs, infinities and artifacts, or to name the part that cannot be serialized.
"""

from __future__ import annotations

import enum
import json
import math
import os
import sys
from collections.abc import Mapping
from typing import Any, Callable

from ._artifacts import Artifact, json_pointer
from ._errors import Fatal, describe

# The same limit as in the agent, which rejects a value that is nested more deeply.
_MAX_DEPTH = 100
# Maps every digit to 0, and what can precede an integer to a comma, so that a substring search finds a long one.
_NUMBER_SHAPES = bytes.maketrans(b"123456789[:-", b"000000000,,,")
# An integer that does not fit in 64 bits has at least 19 digits. So do many fractions, which must not match.
_LONG_INTEGER = b"," + b"0" * 19
# A checkpoint stores NaN as {_FLOAT_TAG: "NaN"}, so that it differs from the string "NaN".
_FLOAT_TAG = "$limpet.float"

ReplaceNonFinite = Callable[[str, str], object]
"""A function that takes the path and the name of a NaN or an infinity, and returns its replacement."""


class NoJsonForm(Fatal, TypeError, ValueError):
    """Raised for a value that is not JSON serializable. Code that catches the errors of `json` catches it too."""

    __module__ = "limpet"


def dumps(value: object) -> bytes:
    """Return the JSON of a value that is known to be serializable."""
    return _ENCODER.encode(value).encode()


def encode(
    kind: str, value: object, limit: int, replace_non_finite: ReplaceNonFinite, artifacts: list[str] | None = None
) -> bytes:
    """Return the JSON of a task's value, in at most ``limit`` bytes. ``kind`` names the value in error messages.

    If ``artifacts`` is given, each `Artifact` becomes its path, and the JSON pointer to that is added to the list.

    Raises `Fatal` for a value that would make the agent close the connection, or that would arrive changed.
    """
    try:
        encoded = dumps(value)
        # The encoder accepts integers of any size.
        needs_normalizing = _LONG_INTEGER in b"," + encoded.translate(_NUMBER_SHAPES)
    except Exception:
        needs_normalizing = True
    if needs_normalizing:
        root_path = kind.split()[-1]
        encoded = dumps(_Normalizer(kind, replace_non_finite, artifacts).normalize(value, root_path))
    if len(encoded) > limit:
        raise Fatal(f"the {kind} is {len(encoded)} bytes of JSON; the limit is {limit}")
    return encoded


def tag_float(_path: str, name: str) -> object:
    """Return the object that represents a NaN or an infinity in a checkpoint."""
    return {_FLOAT_TAG: name}


def untag_floats(value: Any) -> Any:
    """Undo `tag_float` throughout a checkpoint."""
    if isinstance(value, list):
        return [untag_floats(item) for item in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and value.get(_FLOAT_TAG) in ("NaN", "Infinity", "-Infinity"):
        return float(value[_FLOAT_TAG])
    return {key: untag_floats(item) for key, item in value.items()}


def field_path(path: str, key: str) -> str:
    """Return the path of an object's field, as ``output.name`` or ``output["other name"]``."""
    return f"{path}.{key}" if key.isidentifier() else f"{path}[{json.dumps(key[:100])}]"


class _Normalizer:
    """Reduces a value to JSON types. It is slower than the encoder, but tracks the path of each part for errors."""

    def __init__(self, kind: str, replace_non_finite: ReplaceNonFinite, artifacts: list[str] | None) -> None:
        self._kind = kind
        self._replace_non_finite = replace_non_finite
        self._artifacts = artifacts
        self._ancestor_ids: list[int] = []
        self._keys: list[str] = []

    def normalize(self, value: object, path: str) -> object:
        """Return an equivalent of the value that consists only of JSON types."""
        if value is None or isinstance(value, (str, int, float)):
            return self._normalize_scalar(value, path)
        if id(value) in self._ancestor_ids:
            raise NoJsonForm(f"a value that contains itself is not JSON serializable, at {path}")
        if len(self._ancestor_ids) > 2 * _MAX_DEPTH:
            raise NoJsonForm(f"the {self._kind} is nested more than {_MAX_DEPTH} levels deep")
        self._ancestor_ids.append(id(value))
        try:
            return self._normalize_compound(value, path)
        finally:
            self._ancestor_ids.pop()

    def _normalize_scalar(self, value: str | float | None, path: str) -> object:
        if isinstance(value, float) and not math.isfinite(value):
            return self._replace_non_finite(path, json.dumps(value))
        if isinstance(value, int) and not -(2**63) <= value < 2**64:
            digits = value if value.bit_length() < 1000 else "a number"
            raise Fatal(
                f"the {self._kind} holds {digits}, which needs more than 64 bits, at {path}; send it as a string"
            )
        if isinstance(value, str) and not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError as error:
                raise NoJsonForm(
                    f"a string with invalid Unicode is not JSON serializable, at {path}: {error.reason}"
                ) from None
        return value

    def _normalize_compound(self, value: object, path: str) -> object:
        if isinstance(value, (list, tuple)):
            return [self._normalize_child(str(index), item, f"{path}[{index}]") for index, item in enumerate(value)]
        if isinstance(value, dict):
            fields = {}
            for key, item in value.items():
                name = self._normalize_key(key, path)
                fields[name] = self._normalize_child(name, item, field_path(path, name))
            return fields
        if isinstance(value, Artifact):
            if self._artifacts is None:
                raise NoJsonForm(f"an Artifact can only be in a task's output, not in the {self._kind}, at {path}")
            self._artifacts.append(json_pointer(self._keys))
            return self.normalize(value.path, path)
        try:
            simpler = _simplify(value)
        except NoJsonForm as error:
            raise NoJsonForm(f"{error}, at {path}") from None
        except Exception as error:
            name = type(value).__name__
            raise NoJsonForm(
                f"a value of type {name} is not JSON serializable, at {path}: {describe(error)}"
            ) from error
        return self.normalize(simpler, path)

    def _normalize_child(self, key: str, value: object, path: str) -> object:
        self._keys.append(key)
        normalized = self.normalize(value, path)
        self._keys.pop()
        return normalized

    def _normalize_key(self, key: object, path: str) -> str:
        if isinstance(key, Artifact):
            raise NoJsonForm(f"an Artifact cannot be a key, at {path}")
        normalized = key if isinstance(key, (int, float)) else self.normalize(key, f"a key of {path}")
        if isinstance(normalized, (list, dict)):
            raise NoJsonForm(f"a key of type {type(key).__name__} is not JSON serializable, at {path}")
        return normalized if isinstance(normalized, str) else json.dumps(normalized)


def _simplify(value: Any) -> object:
    """Convert a value whose type JSON does not support to simpler types, or raise `NoJsonForm`."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if _is_instance(value, "datetime", "date") or _is_instance(value, "datetime", "time"):
        return value.isoformat()
    if _is_instance(value, "uuid", "UUID"):
        return str(value)
    # The arrays and scalars of NumPy and PyTorch.
    if callable(getattr(value, "tolist", None)):
        return value.tolist()
    if _is_instance(value, "pydantic.main", "BaseModel") or _is_instance(value, "pydantic.v1.main", "BaseModel"):
        return _dump_model(value)
    if hasattr(type(value), "__dataclass_fields__"):
        return {field.name: getattr(value, field.name) for field in sys.modules["dataclasses"].fields(value)}
    if isinstance(value, Mapping):
        return dict(value)
    raise NoJsonForm(f"a value of type {type(value).__name__} is not JSON serializable")


def _is_instance(value: object, module: str, name: str) -> bool:
    """Check a value's type without importing it. No instance can exist unless the handler has imported the module."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _dump_model(model: Any) -> object:
    """Convert a pydantic model to simpler types, with its aliases as keys."""
    if not hasattr(model, "model_dump"):  # Pydantic 1
        return json.loads(model.json(by_alias=True))
    as_python = model.model_dump(by_alias=True)
    try:
        as_json = model.model_dump(mode="json", by_alias=True)
    except ValueError:
        # A field has a type that pydantic does not know, such as an array.
        return as_python
    return _restore_floats(as_json, as_python)


def _restore_floats(as_json: object, as_python: object) -> object:
    """Put back the NaNs and infinities that pydantic has turned into null."""
    if as_json is None and isinstance(as_python, float) and not math.isfinite(as_python):
        return as_python
    if isinstance(as_json, list) and isinstance(as_python, (list, tuple)) and len(as_json) == len(as_python):
        return [_restore_floats(*pair) for pair in zip(as_json, as_python)]
    if isinstance(as_json, dict) and isinstance(as_python, dict) and len(as_json) == len(as_python):
        return {key: _restore_floats(as_json[key], item) for key, item in zip(as_json, as_python.values())}
    return as_json


_ENCODER = json.JSONEncoder(allow_nan=False, ensure_ascii=False, separators=(",", ":"), default=_simplify)
