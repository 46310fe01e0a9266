"""Declare a record's field together with its flag and its column in a manifest."""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any


def flag_for(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Setting:
    """All that the command line and manifests know of one field."""

    # These four are read from the field itself. Text is converted to `kind`, its first type.
    field: str
    kind: type
    takes_list: bool
    default: Any

    # Of its flag and its column; the field's own unless it is declared.
    name: str
    # Replaces `name` in a batch, where two records have a field of the same name.
    batch_name: str = ""

    help: str = ""
    metavar: str | None = None
    panel: str | None = None
    completions: Collection[str] = ()
    # A record of further flags. Its method `written_into(text)` adds them to this setting's text.
    qualifiers: type | None = None

    # Makes the value from the flag's text. A manifest's cell does not go through it.
    from_flag: Callable[[Any], Any] | None = None
    # Gives the text of a manifest's cell its usual spelling.
    normalise: Callable[[str], str] = str
    # Makes a row's value from its cell and the command's value. Without it the cell alone counts.
    inherit: Callable[[Any, Any], Any] | None = None

    @property
    def flag(self) -> str:
        return flag_for(self.name)


def setting(default: Any, help: str, **details: Any) -> Any:
    """A dataclass field. `details` are attributes of `Setting`."""
    return dataclasses.field(default=default, metadata={"help": help, **details})


def _declared(field: dataclasses.Field, in_batch: bool) -> Setting:
    if field.default is True:
        raise TypeError(f"{field.name}: a flag can only turn a switch on; name its opposite")
    is_union = typing.get_origin(field.type) in (typing.Union, types.UnionType)
    kinds: Sequence[Any] = typing.get_args(field.type) if is_union else [field.type]
    details = {"name": field.name, **field.metadata}
    if in_batch and "batch_name" in details:
        details["name"] = details["batch_name"]
    return Setting(
        field=field.name,
        kind=kinds[0],
        takes_list=any(typing.get_origin(kind) is Sequence for kind in kinds),
        default=field.default,
        **details,
    )


@functools.cache
def _settings_of(record: Any, in_batch: bool) -> tuple[Setting, ...]:
    return tuple(_declared(field, in_batch) for field in dataclasses.fields(record))


def settings_of(record: type, in_batch: bool = False) -> tuple[Setting, ...]:
    """One for each field of a record's class, in their order."""
    return _settings_of(record, in_batch)


def setting_of(record: type, field: str) -> Setting:
    return {found.field: found for found in settings_of(record)}[field]
