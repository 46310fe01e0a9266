"""The settings records of the public API. They check themselves and import nothing heavy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jndenc.core.errors import UsageError, require_choice
from jndenc.filters import FILTERS
from jndenc.models import DEFAULT_MODEL, MODELS, Model
from jndenc.rc import OFFSETS

STAGES = FILTERS | OFFSETS
DEFAULT_STAGES = ("temporal", "qp-persistence")
EFFORTS = ("fast", "default", "max")
MAX_STRENGTH = 4.0
# Of JSON results, and of the copy of one inside a report.
FORMAT_VERSION = 1

# Called with the units of work done, and their expected total if known.
Progress = Callable[[int, int | None], None]


@dataclass(frozen=True, kw_only=True)
class Processing:
    """What is done to the frames.

    `stages` are names, as a sequence or joined by commas; "none" or an empty sequence turns all
    off, and None takes the default. `model` is a name with options, such as "wei2009:distance=4",
    or a `Model`. `strength` scales every stage; pixel filters stay within the JND whatever it is.
    """

    stages: str | Sequence[str] | None = None
    model: str | Model = DEFAULT_MODEL
    strength: float = 1.0
    effort: str = "default"

    def __post_init__(self) -> None:
        names = self.stage_names
        for name in names:
            require_choice("stage", name, STAGES)
        if len(set(names)) < len(names):
            raise UsageError(f"a stage is repeated in {','.join(names)}; name each once")
        if isinstance(self.model, str):
            require_choice("model", self.model.split(":")[0], MODELS)
        if not 0 <= self.strength <= MAX_STRENGTH:
            raise UsageError(f"strength {self.strength:g} is out of range 0 to {MAX_STRENGTH:g}")
        require_choice("effort", self.effort, EFFORTS)

    @property
    def stage_names(self) -> tuple[str, ...]:
        if self.stages is None:
            return DEFAULT_STAGES
        names = self.stages.split(",") if isinstance(self.stages, str) else self.stages
        cleaned = tuple(name.strip() for name in names)
        return () if cleaned == ("none",) else cleaned


@dataclass(frozen=True, kw_only=True)
class Encoder:
    """The encoder and its settings; None leaves a setting at the encoder's own default.

    `codec` is x264, x265 or the name of any ffmpeg video encoder. `bitrate` is in bit/s, or text
    such as "2M". `params` are the encoder's own, as "KEY=VALUE:KEY=VALUE". `pix_fmt` changes the
    depth or chroma format, which are otherwise kept.
    """

    codec: str = "x264"
    preset: str | None = None
    crf: float | None = None
    bitrate: str | float | None = None
    params: str = ""
    pix_fmt: str | None = None

    def __post_init__(self) -> None:
        if self.crf is not None and self.bitrate is not None:
            raise UsageError("--crf and --bitrate exclude each other; give one")
        if self.crf is not None and not 0 <= self.crf <= 255:
            raise UsageError(f"--crf {self.crf:g} is out of range; usual values are 18 to 35")
