"""Turns a task's values into JSON."""

from __future__ import annotations

import enum
import json
import math
import os
import sys
from collections.abc import Mapping
from typing import Any, Callable

from ._errors import Fatal, describe

# As in the agent, which would refuse a deeper value.
_MAX_DEPTH = 100
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"000000000")
# A checkpoint keeps NaN as {_FLOAT_TAG: "NaN"}, so that it differs from the string.
_FLOAT_TAG = "$limpet.float"

NonFinite = Callable[[str, str], object]
"""Takes the path and the name of a NaN or an infinity, and returns what stands for it."""


class NoJsonForm(Fatal, TypeError, ValueError):
    """A value cannot be sent. Code that catches the errors of `json` catches this one too."""

    __module__ = "limpet"


def dumps(value: object) -> bytes:
    """Return the JSON of a value that is known to have one."""
    return _ENCODER.encode(value).encode()


def encode(kind: str, value: object, limit: int, non_finite: NonFinite) -> bytes:
    """Return the JSON of a task's value. Refuse what would cost the handler its connection, or would arrive changed."""
    try:
        encoded = dumps(value)
        # The encoder lets an integer of any length through.
        needs_a_walk = b"0" * 19 in encoded.translate(_DIGITS_AS_ZEROS)
    except Exception:
        needs_a_walk = True
    if needs_a_walk:
        encoded = dumps(_Walk(kind, non_finite).plain(value, kind.split()[-1]))
    if len(encoded) > limit:
        raise Fatal(f"the {kind} is {len(encoded)} bytes of JSON; the limit is {limit}")
    return encoded


def tag_float(_path: str, name: str) -> object:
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
    return f"{path}.{key}" if key.isidentifier() else f"{path}[{json.dumps(key[:100])}]"


class _Walk:
    """The slow way to JSON. It knows the path of each part, which the encoder does not."""

    def __init__(self, kind: str, non_finite: NonFinite) -> None:
        self._kind = kind
        self._non_finite = non_finite
        self._ancestors: list[int] = []

    def plain(self, value: object, path: str) -> object:
        if value is None or isinstance(value, (str, int, float)):
            return self._scalar(value, path)
        if id(value) in self._ancestors:
            raise NoJsonForm(f"a value that contains itself has no JSON form, at {path}")
        if len(self._ancestors) > 2 * _MAX_DEPTH:
            raise NoJsonForm(f"the {self._kind} is nested more than {_MAX_DEPTH} levels deep")
        self._ancestors.append(id(value))
        try:
            return self._compound(value, path)
        finally:
            self._ancestors.pop()

    def _scalar(self, value: str | float | None, path: str) -> object:
        if isinstance(value, float) and not math.isfinite(value):
            return self._non_finite(path, json.dumps(value))
        if isinstance(value, int) and not -(2**63) <= value < 2**64:
            digits = value if value.bit_length() < 1000 else "a number"
            raise Fatal(
                f"the {self._kind} holds {digits}, which needs more than 64 bits, at {path}; send it as a string"
            )
        if isinstance(value, str) and not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError as error:
                raise NoJsonForm(f"text that is not Unicode has no JSON form, at {path}: {error.reason}") from None
        return value

    def _compound(self, value: object, path: str) -> object:
        if isinstance(value, (list, tuple)):
            return [self.plain(item, f"{path}[{index}]") for index, item in enumerate(value)]
        if isinstance(value, dict):
            fields = {}
            for key, item in value.items():
                name = self._key(key, path)
                fields[name] = self.plain(item, field_path(path, name))
            return fields
        try:
            simpler = _simplify(value)
        except NoJsonForm as error:
            raise NoJsonForm(f"{error}, at {path}") from None
        except Exception as error:
            name = type(value).__name__
            raise NoJsonForm(f"a value of type {name} has no JSON form, at {path}: {describe(error)}") from error
        return self.plain(simpler, path)

    def _key(self, key: object, path: str) -> str:
        plain = key if isinstance(key, (int, float)) else self.plain(key, f"a key of {path}")
        if isinstance(plain, (list, dict)):
            raise NoJsonForm(f"a key of type {type(key).__name__} has no JSON form, at {path}")
        return plain if isinstance(plain, str) else json.dumps(plain)


def _simplify(value: Any) -> object:
    """Return a value of a type that JSON lacks in simpler types."""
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
    raise NoJsonForm(f"a value of type {type(value).__name__} has no JSON form")


def _is_instance(value: object, module: str, name: str) -> bool:
    """Check a type with no import: there can be no instance unless the handler has imported its module."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _dump_model(model: Any) -> object:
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
