"""Let a command take a settings record, where its user gives one flag for each field.

A parameter annotated with `Group` gets a record, and one with `Single` the value of one field.
"""

import functools
import inspect
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from inspect import Parameter
from typing import Annotated, Any

from typer import Option

from jndenc.cli.flags import read_flags, with_qualifiers
from jndenc.core.declaration import Setting, setting_of, settings_of


@dataclass(frozen=True)
class Group:
    """The flags of a record: all, `only` those of some fields, or all `without` some.

    They are listed in the order of the fields. `before` moves a flag ahead of another of the
    command's; both are named as parameters. `implied` gives, from all of the command's flags, the
    values of those that stand for more when they are left out.
    """

    record: type
    only: Collection[str] = ()
    without: Collection[str] = ()
    in_batch: bool = False
    before: Mapping[str, str] = field(default_factory=dict)
    implied: Callable[[Mapping[str, Any]], Mapping[str, Any]] = lambda given: {}

    @property
    def settings(self) -> list[Setting]:
        found = settings_of(self.record, self.in_batch)
        if self.only:
            return [setting for setting in found if setting.field in self.only]
        return [setting for setting in found if setting.field not in self.without]

    def argument(self, values: Mapping[str, Any]) -> Any:
        return self.record(**{setting.field: values[setting.name] for setting in self.settings})


@dataclass(frozen=True)
class Single:
    """The flag of one field of a record, and those that qualify it."""

    record: type
    field: str

    @property
    def settings(self) -> list[Setting]:
        return [setting_of(self.record, self.field)]

    def argument(self, values: Mapping[str, Any]) -> Any:
        return values[self.settings[0].name]


def _mark(parameter: Parameter) -> Group | Single | None:
    marks = typing.get_args(parameter.annotation)
    return next((mark for mark in marks if isinstance(mark, Group | Single)), None)


def _option(setting: Setting) -> Parameter:
    option = Option(
        setting.flag,
        help=setting.help,
        metavar=setting.metavar,
        show_default=setting.default != "",
        rich_help_panel=setting.panel,
        autocompletion=(lambda: list(setting.completions)) if setting.completions else None,
    )
    annotation = Annotated[setting.kind, option]  # type: ignore[name-defined]
    return Parameter(
        setting.name, Parameter.KEYWORD_ONLY, default=setting.default, annotation=annotation
    )


def _expanded(parameters: Collection[Parameter]) -> list[Parameter]:
    """The parameters as typer is to see them, in the order of --help."""
    # A setting's qualifiers are kept with it, so that they move with it.
    blocks: dict[str, list[Parameter]] = {}
    moves: dict[str, str] = {}
    for parameter in parameters:
        mark = _mark(parameter)
        if mark is None:
            blocks[parameter.name] = [parameter.replace(kind=Parameter.KEYWORD_ONLY)]
            continue
        for setting in mark.settings:
            if setting.name in blocks:
                raise TypeError(f"{setting.flag} is declared twice; give one a `batch_name`")
            blocks[setting.name] = [_option(found) for found in with_qualifiers([setting])]
        if isinstance(mark, Group):
            moves |= mark.before
    order = list(blocks)
    for name, successor in moves.items():
        order.remove(name)
        order.insert(order.index(successor), name)
    # Two targets share their qualifiers, which are listed after the first.
    unique = {parameter.name: parameter for name in order for parameter in blocks[name]}
    return list(unique.values())


def _shared_option(name: str, metavar: str, help: str) -> Parameter:
    annotation = Annotated[str | None, Option(f"--{name}", metavar=metavar, help=help)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


# `cli.run` acts on these before a command begins. They are declared so that typer knows them.
_SHARED = (
    _shared_option("config", "FILE", "Read options from TOML; the command line wins."),
    _shared_option("progress", "text|json", "With json, standard error has one object a line."),
)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The function to give typer for a command."""
    parameters = inspect.signature(command).parameters
    marks = {name: mark for name, parameter in parameters.items() if (mark := _mark(parameter))}
    settings = [setting for mark in marks.values() for setting in mark.settings]

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for mark in marks.values():
            if isinstance(mark, Group):
                given |= mark.implied(given)
        values = read_flags(settings, given)
        plain = {name: given[name] for name in parameters if name not in marks}
        command(**plain, **{name: mark.argument(values) for name, mark in marks.items()})

    expanded = [*_expanded(parameters.values()), *_SHARED]
    call.__signature__ = inspect.Signature(expanded)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in expanded}
    return call
