"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jndenc.cli.groups import Group, Single
from jndenc.core.errors import UsageError
from jndenc.settings import Batch, Encoder, ModelFlags, Processing, ViewerFlags


def path(metavar: str, help: str) -> Any:
    """An argument that typer does not check, since the library has better messages for it.

    Declare it as text, since `Path` would spoil a URL's two slashes.
    """
    return Argument(metavar=metavar, help=help, readable=False)


Input = Annotated[str, path("IN", "The file or URL to read.")]
Output = Annotated[str, path("OUT", "The file to write.")]

EncoderFlags = Annotated[Encoder, Group(Encoder, before={"target": "encoder_params"})]
ProcessingFlags = Annotated[Processing, Group(Processing)]

Target = Annotated[str | None, Single(Encoder, "target")]
Display = Annotated[str | None, Single(ViewerFlags, "display")]
ShownSize = Annotated[str | None, Single(ViewerFlags, "shown_size")]
ModelName = Annotated[str, Single(Processing, "model")]
Projection = Annotated[str | None, Single(Processing, "projection")]
Stereo = Annotated[str | None, Single(Processing, "stereo")]
Weights = Annotated[Path | None, Single(ModelFlags, "weights")]
AllowDamaged = Annotated[bool, Single(Batch, "allow_damaged")]
KeepTimes = Annotated[bool, Single(Batch, "keep_times")]

Strict = Annotated[bool, Option("--strict", help="Fail on a command that cannot be wrapped.")]
DryRun = Annotated[bool, Option("--dry-run", help="Show the plan and stop.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
Report = Annotated[
    Path | None, Option("--report", metavar="F.html", help="Write charts and pictures.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON on standard output.")]


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise UsageError(f"{flag} takes numbers joined by commas, not {text!r}") from None
