"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jndenc.core.errors import UsageError
from jndenc.settings import DEFAULT_STAGES

_ENCODER, _STAGES = "Encoder", "Stages"

Input = Annotated[Path, Argument(metavar="IN", help="The file to read.", readable=False)]
Output = Annotated[Path, Argument(metavar="OUT", help="The file to write.", readable=False)]

Codec = Annotated[
    str, Option(help="x264, x265 or any ffmpeg video encoder.", rich_help_panel=_ENCODER)
]
Preset = Annotated[
    str | None,
    Option(help="The encoder's preset; medium for x264 and x265.", rich_help_panel=_ENCODER),
]
Crf = Annotated[
    float | None,
    Option(help="Constant quality; the encoder's own by default.", rich_help_panel=_ENCODER),
]
Bitrate = Annotated[
    str | None, Option(help="Average bitrate, such as 2M or 800k.", rich_help_panel=_ENCODER)
]
EncoderParams = Annotated[
    str,
    Option(
        metavar="K=V:K=V",
        help="The encoder's own settings.",
        show_default=False,
        rich_help_panel=_ENCODER,
    ),
]
PixFmt = Annotated[
    str | None,
    Option(help="Change depth or chroma format, such as yuv420p.", rich_help_panel=_ENCODER),
]

Stages = Annotated[
    str | None,
    Option(
        metavar="A,B|none",
        help=f"See `jndenc stages`. Default: {','.join(DEFAULT_STAGES)}.",
        rich_help_panel=_STAGES,
    ),
]
ModelName = Annotated[
    str,
    Option("--model", metavar="NAME", help="See `jndenc models`.", rich_help_panel=_STAGES),
]
Strength = Annotated[
    float, Option(help="Scales every stage, from 0 to 4.", rich_help_panel=_STAGES)
]
Effort = Annotated[
    str,
    Option(metavar="fast|default|max", help="Time spent on analysis.", rich_help_panel=_STAGES),
]

Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
AllowDamaged = Annotated[
    bool, Option("--allow-damaged", help="Use what decodes of a cut-off or corrupt input.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON on standard output.")]


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise UsageError(f"{flag} takes numbers joined by commas, not {text!r}") from None
