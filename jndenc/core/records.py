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


def _nearly_fits(kind: Any, data: Any) -> bool:
    """Whether the data is an older form of this record, which lacks only fields with defaults."""
    if not (dataclasses.is_dataclass(kind) and isinstance(data, dict)):
        return False
    lacking = [field for field in dataclasses.fields(kind) if field.name not in data]
    has_defaults = all(field.default is not dataclasses.MISSING for field in lacking)
    return has_defaults and data.keys() <= _hints(kind).keys()


def _member_for(members: Sequence[Any], data: Any) -> Any:
    """Of a union's members, the one that the data was written from."""
    fitting = [member for member in members if _fits(member, data)]
    if isinstance(data, str) and Path in members and str not in members:
        return Path
    older = [member for member in members if _nearly_fits(member, data)]
    # A base class fits its subclass's data too, but would leave some of it out.
    whole = [member for member in fitting if member in older]
    return next(iter(whole + older + fitting), Any)


def _read(kind: Any, data: Any, custom: Sequence[object]) -> Any:
    if isinstance(data, dict) and _CUSTOM in data:
        return custom[data[_CUSTOM]]
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return _read(_member_for(members, data), data, custom)
    if origin in (list, tuple, Sequence):
        # A plan holds a timestamp for every frame, so these must be quick to read.
        is_plain = members[0] is int
        items = list(data) if is_plain else [_read(members[0], item, custom) for item in data]
        return items if origin is list else tuple(items)
    if dataclasses.is_dataclass(kind):
        known = {name: hint for name, hint in _hints(kind).items() if name in data}
        fields = {name: _read(hint, data[name], custom) for name, hint in known.items()}
        return kind(**fields)  # type: ignore[operator]
    if hasattr(kind, "_fields"):
        # An older record lacks the fields that were added since, which have defaults.
        pairs = zip(_hints(kind).values(), data, strict=False)
        return kind(*(_read(hint, item, custom) for hint, item in pairs))
    return Path(data) if kind is Path else data


def from_json(kind: type[T], data: Any, custom: Sequence[object] = ()) -> T:
    """Raises TypeError or ValueError if a field is missing. Unknown fields are passed over."""
    return _read(kind, data, custom)
