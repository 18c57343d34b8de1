"""Converts a step's input to the types that a task's arguments are annotated with."""

from __future__ import annotations

import collections.abc
import dataclasses
import datetime
import enum
import inspect
import json
import re
import types
import typing
import uuid
from pathlib import PurePath
from typing import Any, Callable

from ._errors import Fatal, describe, text_of
from ._values import field_path

_UNIONS = typing.Union, getattr(types, "UnionType", typing.Union)
_LISTS = list, collections.abc.Sequence, collections.abc.Iterable, collections.abc.Collection
_DICTS = dict, collections.abc.Mapping, collections.abc.MutableMapping
_NAMES = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
    type(None): "null",
}


def convert_arguments(function: Callable[..., object], positional: list[Any], keywords: dict[str, Any]) -> None:
    """Convert, in place, the arguments that follow the context."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, *positional, **keywords)
    except TypeError as error:
        raise Fatal(f"the input does not fit the task: {error}") from None
    parameters = list(signature.parameters.values())[1:]
    if positional and parameters:
        positional[0] = _convert(positional[0], _annotation(function, parameters[0]), "input")
    named = {parameter.name: parameter for parameter in parameters}
    rest = next((parameter for parameter in parameters if parameter.kind is parameter.VAR_KEYWORD), None)
    for name, value in keywords.items():
        parameter = named.get(name, rest)
        if parameter is not None:
            keywords[name] = _convert(value, _annotation(function, parameter), field_path("input", name))


def _annotation(function: Callable[..., object], parameter: inspect.Parameter) -> Any:
    """Resolve one annotation alone, since the others may name types that only a type checker imports."""
    if parameter.annotation is parameter.empty:
        return Any
    holder = types.SimpleNamespace(__annotations__={parameter.name: parameter.annotation})
    try:
        return typing.get_type_hints(holder, inspect.unwrap(function).__globals__)[parameter.name]
    except Exception as error:
        raise Fatal(f"the annotation of {parameter.name} cannot be read: {describe(error)}") from None


def _convert(value: Any, hint: Any, path: str) -> Any:
    if hasattr(hint, "__supertype__"):  # NewType
        return _convert(value, hint.__supertype__, path)
    if type(hint).__name__ == "TypeAliasType":
        return _convert(value, hint.__value__, path)
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in _UNIONS:
        return _convert_union(value, arguments, path)
    if origin is typing.Literal:
        for choice in arguments:
            if value == (choice.value if isinstance(choice, enum.Enum) else choice):
                return choice
        raise _mismatch(path, f"one of {', '.join(map(repr, arguments))}", value)
    if origin is collections.abc.Set:
        origin = frozenset
    if origin in (*_LISTS, set, frozenset, tuple):
        return _convert_list(value, origin, arguments, path)
    if origin in _DICTS:
        return _convert_dict(value, arguments or (Any, Any), path)
    if origin in _NAMES:
        return _convert_scalar(value, origin, path)
    if not isinstance(origin, type):
        return value
    try:
        return _convert_class(value, origin, path)
    except (TypeError, ValueError) as error:
        raise Fatal(f"{path} is not a valid {origin.__name__}: {' '.join(text_of(error).split())}") from None


def _convert_union(value: Any, members: tuple[Any, ...], path: str) -> Any:
    if type(value) in members:
        return value
    problems = []
    for member in members:
        try:
            return _convert(value, member, path)
        except Fatal as problem:
            if member is not type(None):
                problems.append(str(problem))
    raise Fatal("; or ".join(problems))


def _convert_list(value: Any, origin: Any, arguments: tuple[Any, ...], path: str) -> Any:
    _require(value, list, path)
    hints = (arguments[0] if arguments else Any,) * len(value)
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        hints = arguments
    if len(hints) != len(value):
        raise _mismatch(path, f"a list of {len(hints)}", value)
    items = [_convert(item, hints[index], f"{path}[{index}]") for index, item in enumerate(value)]
    return items if origin in _LISTS else origin(items)


def _convert_dict(value: Any, hints: tuple[Any, ...], path: str) -> dict[Any, Any]:
    _require(value, dict, path)
    key_hint, item_hint = hints
    has_number_keys = isinstance(key_hint, type) and issubclass(key_hint, int)
    converted = {}
    for name, item in value.items():
        # JSON has only text for keys.
        key = int(name) if has_number_keys and re.fullmatch(r"-?[0-9]+", name) else name
        converted[_convert(key, key_hint, f"a key of {path}")] = _convert(item, item_hint, field_path(path, name))
    return converted


def _convert_scalar(value: Any, kind: type, path: str) -> Any:
    if kind is float and (type(value) is int or value in ("NaN", "Infinity", "-Infinity")):
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    _require(value, kind, path)
    return value


def _convert_class(value: Any, kind: Any, path: str) -> Any:
    """Return an instance of the class. With a class that is not known here, the value stays as it is."""
    if issubclass(kind, enum.Enum):
        return kind(value)
    if hasattr(kind, "model_validate_json"):
        # As JSON, since a strict model takes a date as text only from there.
        return kind.model_validate_json(json.dumps(value))
    if hasattr(kind, "parse_obj"):  # Pydantic 1
        return kind.parse_obj(value)
    if (
        issubclass(kind, tuple)
        and hasattr(kind, "_fields")
        and isinstance(value, list)
        and len(value) <= len(kind._fields)
    ):
        return _convert_fields(dict(zip(kind._fields, value)), kind, path)
    # A TypedDict has `__total__`.
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields") or hasattr(kind, "__total__"):
        return _convert_fields(value, kind, path)
    if issubclass(kind, (datetime.date, datetime.time)):
        _require(value, str, path)
        return kind.fromisoformat(_in_old_iso_format(value))
    if issubclass(kind, (uuid.UUID, PurePath)):
        _require(value, str, path)
        return kind(value)
    return value


def _convert_fields(value: Any, kind: Any, path: str) -> Any:
    _require(value, dict, path)
    try:
        hints = typing.get_type_hints(kind)
    except NameError as error:
        raise Fatal(f"the annotations of {kind.__name__} cannot be read: {error}") from None
    # A result holds these too, and the class sets them itself.
    computed = {name for name, field in getattr(kind, "__dataclass_fields__", {}).items() if not field.init}
    fields = {}
    for name, item in value.items():
        if name not in computed:
            fields[name] = _convert(item, hints.get(name, Any), field_path(path, name))
    return kind(**fields)


def _in_old_iso_format(text: str) -> str:
    """Before Python 3.11, `fromisoformat` takes no Z, and only three or six decimals."""
    text = re.sub(r"Z$", "+00:00", text)
    return re.sub(r"\.([0-9]+)", lambda decimals: f".{decimals[1][:6]:0<6}", text)


def _require(value: Any, kind: type, path: str) -> None:
    if type(value) is not kind:
        raise _mismatch(path, _NAMES[kind], value)


def _mismatch(path: str, expected: str, value: Any) -> Fatal:
    return Fatal(f"{path} must be {expected}, not {json.dumps(value, ensure_ascii=False)[:100]}")
