"""Which flags the settings have, and what their values come to.

This does without typer, which `jndenc-ffmpeg` has no time to import.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jndenc.core.declaration import Setting, flag_for, setting_of, settings_of
from jndenc.settings import Batch, Encoder, Jpeg, Ladder, Processing, Training

# Messages also name these arguments of functions, which are in no record.
_ARGUMENTS = (
    "dry_run",
    "ladder",
    "out",
    "overwrite",
    "photo_target",
    "psnr",
    "report",
    "strict",
    "zones",
)
# What a wrapped ffmpeg command takes from jndenc. Its other settings are ffmpeg's own options.
WRAPPER_SETTINGS = (*settings_of(Processing), setting_of(Encoder, "target"))


def _qualifiers(setting: Setting) -> tuple[Setting, ...]:
    return settings_of(setting.qualifiers) if setting.qualifiers else ()


def with_qualifiers(settings: Iterable[Setting]) -> list[Setting]:
    """One for each flag: every setting is followed by those that qualify it."""
    return [found for setting in settings for found in (setting, *_qualifiers(setting))]


def flags_by_name() -> dict[str, str]:
    """The flag for each name that a message may hold."""
    flags = {name: flag_for(name) for name in _ARGUMENTS}
    for record in (Encoder, Processing, Jpeg, Batch, Ladder, Training):
        flags |= {found.field: found.flag for found in with_qualifiers(settings_of(record))}
    return flags


def _qualified(
    qualifier: Setting, settings: Sequence[Setting], given: Mapping[str, Any]
) -> list[Setting]:
    """The settings that a flag acts on: those that take it and are given, or else the first.

    So beside --photo-target alone, a batch's --display is that of the photos.
    """
    takers = [setting for setting in settings if qualifier in _qualifiers(setting)]
    return [setting for setting in takers if given[setting.name]] or takers[:1]


def read_flags(settings: Sequence[Setting], given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each of a command's settings, by name, with its qualifiers written into it."""
    values = {}
    for setting in settings:
        value = given[setting.name]
        if setting.qualifiers:
            own = {
                qualifier.field: given[qualifier.name]
                for qualifier in _qualifiers(setting)
                if setting in _qualified(qualifier, settings, given)
            }
            value = setting.qualifiers(**own).written_into(value)
        values[setting.name] = setting.from_flag(value) if setting.from_flag else value
    return values
