"""The program: its own options, its lists, and the order of its commands."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand, TyperGroup

import jndenc
from jndenc.catalogue import Entry
from jndenc.cli import blind, encoding, farm, ladder, measuring, photos
from jndenc.cli import options as o
from jndenc.cli.groups import with_flags
from jndenc.cli.messages import say
from jndenc.cli.output import print_json, print_table


class _PlainSwitches:
    """typer would list each switch as if it took a value, <bool>."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = " "
        return parameters


class _Command(_PlainSwitches, TyperCommand):
    pass


class _Program(_PlainSwitches, TyperGroup):
    pass


app = typer.Typer(
    cls=_Program,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jndenc {jndenc.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
    debug: Annotated[
        bool, Option("--debug", help="Show each step's time, and a traceback on failure.")
    ] = False,
) -> None:
    """Smaller video and JPEG files, by spending bits where viewers would notice."""


def _list(title: str, entries: Iterable[Entry], as_json: bool) -> None:
    if as_json:
        print_json({title: [dataclasses.asdict(entry) for entry in entries]})
        return
    rows = []
    for entry in entries:
        use = {True: ["saves bits"], False: ["experiment"], None: []}[entry.saves_bits]
        summary = f"{entry.summary} (default)" if entry.default else entry.summary
        rows.append([entry.name, entry.kind, *use, summary])
    print_table(rows, labels=4)


def models(json: o.Json = False) -> None:
    """List the JND models."""
    _list("models", jndenc.list_models().values(), json)


def stages(json: o.Json = False) -> None:
    """List the filters and offset stages, and say which of them save bits."""
    _list("stages", jndenc.list_stages().values(), json)


def compile_(
    everything: Annotated[
        bool, Option("--all", help="Also for 10-bit video, other encoders and photos.")
    ] = False,
) -> None:
    """Compile the kernels now and not in the first encode, as when building an image."""
    from jndenc.cli.precompile import rehearse

    rehearse(everything)
    say("The kernels are ready.")


def options_by_command() -> dict[str, dict[str, Any]]:
    """typer's description of each option, by its name without dashes."""
    program: Any = typer.main.get_command(app)
    return {
        name: {
            flag[2:]: option for option in command.params for flag in option.opts if "--" in flag
        }
        for name, command in program.commands.items()
    }


for _command in (
    encoding.encode,
    encoding.ffmpeg,
    ladder.ladder,
    photos.photo,
    farm.batch,
    farm.plan,
    farm.work,
    farm.join,
    measuring.compare,
    blind.blind,
    blind.pool,
    measuring.score,
    encoding.filter_,
    encoding.qp,
    measuring.map_,
    measuring.inject,
    measuring.visibility,
    photos.train,
):
    app.command(_command.__name__.rstrip("_"), cls=_Command)(with_flags(_command))
for _plain in (models, stages, compile_, measuring.demo):
    app.command(_plain.__name__.rstrip("_"), cls=_Command)(_plain)
app.command("jpeg", cls=_Command, short_help="The same as photo.")(with_flags(photos.photo))
