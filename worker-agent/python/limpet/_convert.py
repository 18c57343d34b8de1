"""Converts a step's input to the types that a task's arguments are annotated with.

This implements ``@limpet.task(convert=True)``. Each ``path`` names a value in error messages, as in ``input.pages[0]``.
"""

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
from pathlib import Path, PurePath
from typing import Any, Callable

from ._errors import Fatal, describe, exception_text
from ._values import field_path

_UNION_TYPES = typing.Union, getattr(types, "UnionType", typing.Union)
_LIST_TYPES = list, collections.abc.Sequence, collections.abc.Iterable, collections.abc.Collection
_DICT_TYPES = dict, collections.abc.Mapping, collections.abc.MutableMapping
_JSON_TYPE_NAMES = {
    str: "a string",
    int: "an integer",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
    type(None): "null",
}


def convert_arguments(function: Callable[..., object], positional: list[Any], keywords: dict[str, Any]) -> None:
    """Convert the arguments that follow the context, in place. Raise `Fatal` if they do not match the signature."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, *positional, **keywords)
    except TypeError as error:
        raise Fatal(f"the input does not match the task's signature: {error}") from None
    parameters = list(signature.parameters.values())[1:]
    if positional and parameters:
        positional[0] = _convert(positional[0], _resolve_annotation(function, parameters[0]), "input")
    parameters_by_name = {parameter.name: parameter for parameter in parameters}
    var_keyword = next((parameter for parameter in parameters if parameter.kind is parameter.VAR_KEYWORD), None)
    for name, value in keywords.items():
        parameter = parameters_by_name.get(name, var_keyword)
        if parameter is not None:
            keywords[name] = _convert(value, _resolve_annotation(function, parameter), field_path("input", name))


def _resolve_annotation(function: Callable[..., object], parameter: inspect.Parameter) -> Any:
    """Return a parameter's resolved annotation.

    It is resolved on its own, because the other annotations may name types that only a type checker imports.
    """
    if parameter.annotation is parameter.empty:
        return Any
    holder = types.SimpleNamespace(__annotations__={parameter.name: parameter.annotation})
    try:
        return typing.get_type_hints(holder, inspect.unwrap(function).__globals__)[parameter.name]
    except Exception as error:
        raise Fatal(f"the annotation of {parameter.name} cannot be resolved: {describe(error)}") from None


def _convert(value: Any, hint: Any, path: str) -> Any:
    """Return the JSON value converted to the type ``hint``, or raise `Fatal`."""
    if hasattr(hint, "__supertype__"):  # NewType
        return _convert(value, hint.__supertype__, path)
    if type(hint).__name__ == "TypeAliasType":
        return _convert(value, hint.__value__, path)
    origin = typing.get_origin(hint) or hint
    arguments = typing.get_args(hint)
    if origin in _UNION_TYPES:
        return _convert_union(value, arguments, path)
    if origin is typing.Literal:
        for choice in arguments:
            json_value = choice.value if isinstance(choice, enum.Enum) else choice
            if value == json_value:
                return choice
        raise _mismatch_error(path, f"one of {', '.join(map(repr, arguments))}", value)
    if origin is collections.abc.Set:
        origin = frozenset
    if origin in (*_LIST_TYPES, set, frozenset, tuple):
        return _convert_list(value, origin, arguments, path)
    if origin in _DICT_TYPES:
        return _convert_dict(value, arguments or (Any, Any), path)
    if origin in _JSON_TYPE_NAMES:
        return _convert_scalar(value, origin, path)
    if not isinstance(origin, type):
        return value
    try:
        return _convert_class(value, origin, path)
    except (TypeError, ValueError) as error:
        reason = " ".join(exception_text(error).split())
        raise Fatal(f"{path} is not a valid {origin.__name__}: {reason}") from None


def _convert_union(value: Any, members: tuple[Any, ...], path: str) -> Any:
    """Return the value unchanged if its type is a member, or else converted to the first member that accepts it."""
    if type(value) in members or (isinstance(value, Path) and Path in members):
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
    _require_type(value, list, path)
    hints = (arguments[0] if arguments else Any,) * len(value)
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        hints = arguments
    if len(hints) != len(value):
        raise _mismatch_error(path, f"a list of length {len(hints)}", value)
    items = [_convert(item, hints[index], f"{path}[{index}]") for index, item in enumerate(value)]
    return items if origin in _LIST_TYPES else origin(items)


def _convert_dict(value: Any, hints: tuple[Any, ...], path: str) -> dict[Any, Any]:
    _require_type(value, dict, path)
    key_hint, item_hint = hints
    has_number_keys = isinstance(key_hint, type) and issubclass(key_hint, int)
    converted = {}
    for name, item in value.items():
        # JSON keys are always strings.
        key = int(name) if has_number_keys and re.fullmatch(r"-?[0-9]+", name) else name
        converted[_convert(key, key_hint, f"a key of {path}")] = _convert(item, item_hint, field_path(path, name))
    return converted


def _convert_scalar(value: Any, kind: type, path: str) -> Any:
    if kind is str and isinstance(value, PurePath):
        return str(value)
    if kind is float and (type(value) is int or value in ("NaN", "Infinity", "-Infinity")):
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    _require_type(value, kind, path)
    return value


def _convert_class(value: Any, kind: Any, path: str) -> Any:
    """Return the value as an instance of the class, or unchanged if the class is not supported."""
    if issubclass(kind, enum.Enum):
        return kind(value)
    if hasattr(kind, "model_validate_json"):
        # Validate from JSON, because that is the only mode in which a strict model accepts a date as a string.
        return kind.model_validate_json(json.dumps(value, default=str))
    if hasattr(kind, "parse_obj"):  # Pydantic 1
        return kind.parse_obj(value)
    is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    if is_named_tuple and isinstance(value, list) and len(value) <= len(kind._fields):
        return _convert_fields(dict(zip(kind._fields, value)), kind, path)
    # A TypedDict has `__total__`.
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields") or hasattr(kind, "__total__"):
        return _convert_fields(value, kind, path)
    if issubclass(kind, (datetime.date, datetime.time)):
        _require_type(value, str, path)
        return kind.fromisoformat(_normalize_iso_format(value))
    if issubclass(kind, PurePath) and isinstance(value, PurePath):
        return kind(value)
    if issubclass(kind, (uuid.UUID, PurePath)):
        _require_type(value, str, path)
        return kind(value)
    return value


def _convert_fields(value: Any, kind: Any, path: str) -> Any:
    """Build a dataclass, a named tuple or a TypedDict from a JSON object."""
    _require_type(value, dict, path)
    try:
        hints = typing.get_type_hints(kind)
    except NameError as error:
        raise Fatal(f"the annotations of {kind.__name__} cannot be resolved: {error}") from None
    # Fields with `init=False` appear in a step's output, but the class sets them itself, so they are skipped.
    computed = {name for name, field in getattr(kind, "__dataclass_fields__", {}).items() if not field.init}
    fields = {}
    for name, item in value.items():
        if name not in computed:
            fields[name] = _convert(item, hints.get(name, Any), field_path(path, name))
    return kind(**fields)


def _normalize_iso_format(text: str) -> str:
    """Rewrite a time for `fromisoformat`, which before Python 3.11 accepts no Z, and only three or six decimals."""
    text = re.sub(r"Z$", "+00:00", text)
    return re.sub(r"\.([0-9]+)", lambda decimals: f".{decimals[1][:6]:0<6}", text)


def _require_type(value: Any, kind: type, path: str) -> None:
    if type(value) is not kind:
        raise _mismatch_error(path, _JSON_TYPE_NAMES[kind], value)


def _mismatch_error(path: str, expected: str, value: Any) -> Fatal:
    return Fatal(f"{path} must be {expected}, not {json.dumps(value, ensure_ascii=False, default=str)[:100]}")
