"""Turn typed records into JSON values, and back by their annotations.

Settings may hold a user's own code, which JSON cannot. Such an object is added to the list
`custom`, and the JSON has only its place there. So reading JSON never runs code that the reader was
not handed. Libraries for this job would take those objects apart, and would refuse the loose types
that settings allow, such as 1 for True.
"""

import dataclasses
import functools
import numbers
import os
import types
import typing
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_CUSTOM = "custom code"
_hints: Callable[[Any], dict[str, Any]] = functools.cache(typing.get_type_hints)


def to_json(value: Any, custom: list[object] | None = None) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if not any(map(callable, fields.values())):
            return {name: to_json(field, custom) for name, field in fields.items()}
        assert custom is not None
        custom.append(value)
        return {_CUSTOM: len(custom) - 1}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Collection):
        return [to_json(item, custom) for item in value]
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return bool(value)


def _fits(kind: Any, data: Any) -> bool:
    """Whether this member of a union is the one that has the shape of the data."""
    if dataclasses.is_dataclass(kind):
        return isinstance(data, dict) and data.keys() >= _hints(kind).keys()
    is_list = typing.get_origin(kind) is not None or hasattr(kind, "_fields")
    return is_list and isinstance(data, list)


def _read(kind: Any, data: Any, custom: Sequence[object]) -> Any:
    if isinstance(data, dict) and _CUSTOM in data:
        return custom[data[_CUSTOM]]
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        fitting = next((member for member in members if _fits(member, data)), Any)
        return _read(fitting, data, custom)
    if origin in (list, tuple, Sequence):
        items = [_read(members[0], item, custom) for item in data]
        return items if origin is list else tuple(items)
    if dataclasses.is_dataclass(kind):
        known = {name: hint for name, hint in _hints(kind).items() if name in data}
        fields = {name: _read(hint, data[name], custom) for name, hint in known.items()}
        return kind(**fields)  # type: ignore[operator]
    if hasattr(kind, "_fields"):
        pairs = zip(_hints(kind).values(), data, strict=True)
        return kind(*(_read(hint, item, custom) for hint, item in pairs))
    return Path(data) if kind is Path else data


def from_json(kind: type[T], data: Any, custom: Sequence[object] = ()) -> T:
    """Raises TypeError or ValueError if a field is missing. Unknown fields are passed over."""
    return _read(kind, data, custom)
