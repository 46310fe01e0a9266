"""The settings records of the public API. They check themselves and import nothing heavy.

A field is the one declaration of a setting. Its flag and help, its column in a manifest, its part
in a batch's fingerprint and its name in messages all follow from it; see `core.declaration`.
"""

# `setting` returns a dataclass field, which this rule takes for a shared default.
# ruff: noqa: RUF009

import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from jndenc.core import custom
from jndenc.core.arguments import check_fields
from jndenc.core.declaration import setting
from jndenc.core.errors import UsageError, require_choice
from jndenc.core.geometry import PACKINGS, PROJECTIONS, Geometry
from jndenc.core.registry import StageEntry
from jndenc.core.sizes import parse_size
from jndenc.core.viewing import DISPLAYS
from jndenc.filters import FILTERS
from jndenc.models import DEFAULT_MODEL, MODELS, Model, with_weights
from jndenc.rc import OFFSETS
from jndenc.rc.target import ParsedTarget, inheriting, with_options

STAGES = FILTERS | OFFSETS
DEFAULT_STAGES = ("reference", "qp-tree", "qp-guard")
EFFORTS = ("fast", "default", "max")
MAX_STRENGTH = 4.0
PHOTO_FORMATS = ("jpeg", "avif")
# The fields of `Encoder` that exclude each other.
RATE_CONTROLS = ("crf", "bitrate", "target", "size")
_CUSTOM_STAGE = StageEntry("", "a stage of the user's own")
# What a ladder's top rung meets, unless it is given a target.
LADDER_TARGET = "jnd:satisfied=90"
# Of JSON results, and of the copy of one inside a report.
FORMAT_VERSION = 1
_AUDIO = r"copy|none|(?!copy:|none:)\w+(:[1-9]\d*(\.\d+)?[kK]|:[1-9]\d{3,6})?"


@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """The flags that qualify --model. Python callers write them into the model's name."""

    weights: Path | None = setting(
        None, "Your own for hvs-sd, from `jndenc train`.", panel="Stages"
    )

    def written_into(self, model: str) -> str:
        return with_weights(model, self.weights)


@dataclass(frozen=True, kw_only=True)
class ViewerFlags:
    """The flags that qualify any target. Python callers write them into the target's text."""

    display: str | None = setting(
        None,
        "The screen; by default a desktop's, of 24 inches at 0.6 m.",
        metavar="desktop|tv|phone",
        panel="Target",
        completions=DISPLAYS,
    )
    shown_size: str | None = setting(
        None,
        "The picture's size on that screen; pixel for pixel by default. "
        "at-least-full fills the screen, but shrinks nothing.",
        metavar="WxH|full|at-least-full",
        panel="Target",
    )
    satisfied: float | None = setting(
        None,
        "The share of viewers who should see no difference on that screen, at that size; "
        "50 by default.",
        metavar="PERCENT",
        panel="Target",
    )

    def written_into(self, target: str | None) -> str | None:
        return with_options(target, asdict(self))


@dataclass(frozen=True, kw_only=True)
class VideoTargetFlags(ViewerFlags):
    """A video's target also takes limits for the CRF."""

    min_crf: float | None = setting(None, "The lowest CRF that a shot may get.", panel="Target")
    max_crf: float | None = setting(None, "The highest CRF that a shot may get.", panel="Target")
    crf_option: str | None = setting(
        None,
        "The setting for constant quality of an encoder that jndenc does not know, "
        "with its finest and its coarsest value, such as q=2..31.",
        metavar="NAME=N..N",
        panel="Target",
    )


def _lower_model_name(text: str) -> str:
    """The options after the name keep their case, since one may be a path."""
    name, colon, options = text.partition(":")
    return name.lower() + colon + options


@dataclass(frozen=True, kw_only=True)
class Processing:
    """What is done to the frames.

    `stages` are names, as a sequence or joined by commas; "none" or an empty sequence turns all
    off, and None takes the default. A sequence may hold a `Stage` too. `model` is a name with
    options, such as "wei2009:distance=4", or a `Model`. `strength` scales every stage; built-in
    pixel filters stay within the JND whatever it is. `projection` and `stereo` say how the picture
    holds the scene, where the source's tags do not.
    """

    stages: str | Sequence[str | custom.Stage] | None = setting(
        None,
        f"See `jndenc stages`; FILE.py:NAME is your own. Default: {','.join(DEFAULT_STAGES)}.",
        metavar="A,B|none",
        panel="Stages",
        completions=STAGES,
        from_flag=custom.stages_from_flag,
        normalise=str.lower,
    )
    model: str | Model = setting(
        DEFAULT_MODEL,
        "See `jndenc models`.",
        metavar="NAME",
        panel="Stages",
        completions=MODELS,
        qualifiers=ModelFlags,
        normalise=_lower_model_name,
    )
    strength: float = setting(1.0, "Scales every stage, from 0 to 4.", panel="Stages")
    effort: str = setting(
        "default",
        "Time spent on analysis.",
        metavar="fast|default|max",
        panel="Stages",
        completions=EFFORTS,
        normalise=str.lower,
    )
    projection: str | None = setting(
        None,
        "Of a 360° picture; by default as tagged.",
        metavar="|".join(PROJECTIONS),
        panel="Stages",
        completions=PROJECTIONS,
        normalise=str.lower,
    )
    stereo: str | None = setting(
        None,
        "How two eyes' views are packed; by default as tagged.",
        metavar="PACKING",
        panel="Stages",
        completions=PACKINGS,
        normalise=str.lower,
    )

    def __post_init__(self) -> None:
        check_fields(self)
        for stage in self._chosen:
            if isinstance(stage, custom.Stage):
                if stage.name in STAGES:
                    raise UsageError(f"{stage.name} is a built-in stage; give yours another name")
            elif custom.is_in_a_file(stage):
                raise UsageError(
                    f"{stage}: only --stages runs a file, and a manifest never does; "
                    "in Python, pass the jndenc.Stage itself"
                )
            else:
                require_choice("stage", stage, STAGES)
        names = self.stage_names
        if len(set(names)) < len(names):
            raise UsageError(f"a stage is repeated in {','.join(names)}; name each once")
        if isinstance(self.model, str):
            require_choice("model", self.model.split(":")[0], MODELS)
        if not 0 <= self.strength <= MAX_STRENGTH:
            raise UsageError(f"strength {self.strength:g} is out of range 0 to {MAX_STRENGTH:g}")
        require_choice("effort", self.effort, EFFORTS)
        self.geometry.checked()

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.projection, self.stereo)

    @property
    def _chosen(self) -> tuple[str | custom.Stage, ...]:
        if self.stages is None:
            return DEFAULT_STAGES
        given = self.stages.split(",") if isinstance(self.stages, str) else self.stages
        cleaned = tuple(stage.strip() if isinstance(stage, str) else stage for stage in given)
        return () if cleaned == ("none",) else cleaned

    @property
    def stage_names(self) -> tuple[str, ...]:
        return tuple(stage if isinstance(stage, str) else stage.name for stage in self._chosen)

    @property
    def own_stages(self) -> dict[str, custom.Stage]:
        return {stage.name: stage for stage in self._chosen if isinstance(stage, custom.Stage)}

    def entry(self, name: str) -> StageEntry:
        """What a built-in stage, or one of `own_stages`, needs."""
        return STAGES.get(name, _CUSTOM_STAGE)

    def gives_offsets(self, name: str) -> bool:
        stage = self.own_stages.get(name)
        return stage.offsets is not None if stage else name in OFFSETS

    def with_stages(self, names: Iterable[str]) -> "Processing":
        """With these instead, which may name `own_stages`."""
        return replace(self, stages=tuple(self.own_stages.get(name, name) for name in names))


@dataclass(frozen=True, kw_only=True)
class Encoder:
    """The encoder and its settings; None leaves a setting at the encoder's own default.

    `codec` is x264, x265, av1 for SVT-AV1, or the name of any ffmpeg video encoder. `crf` goes to
    its setting for constant quality. `bitrate` is in bit/s, or text
    such as "2M". `params` are the encoder's own, as "KEY=VALUE:KEY=VALUE". `pix_fmt` changes the
    depth or chroma format, which are otherwise kept. `target` is the quality to aim at: "jnd",
    "jnd=0.5", "vmaf=95" or "xpsnr=38", perhaps with options, as in "jnd:display=tv:max-crf=30".
    A `Target` aims at a score of your own. Beside either, `crf` or `bitrate` is a ceiling.
    `vf` is a filter graph, as ffmpeg's -vf takes it, which runs before the stages. `audio` is
    "copy", "none", or an ffmpeg encoder and perhaps a bitrate, such as "aac:128k"; None copies the
    sound where the container allows, and else converts it. `size` is the most that the whole file
    may take, in bytes or as text such as "25MB".
    """

    codec: str = setting(
        "x264", "x264, x265, av1 or any ffmpeg video encoder.", panel="Encoder", normalise=str.lower
    )
    preset: str | None = setting(
        None,
        "The encoder's preset; medium for x264 and x265.",
        panel="Encoder",
        normalise=str.lower,
    )
    crf: float | None = setting(
        None, "Constant quality; the encoder's own by default.", panel="Encoder"
    )
    bitrate: str | float | None = setting(
        None, "Average bitrate, such as 2M or 800k.", panel="Encoder"
    )
    params: str = setting(
        "", "The encoder's own settings.", name="encoder_params", metavar="K=V:K=V", panel="Encoder"
    )
    pix_fmt: str | None = setting(
        None,
        "Change depth or chroma format, such as yuv420p.",
        panel="Encoder",
        normalise=str.lower,
    )
    target: str | custom.Target | None = setting(
        None,
        "Spend only what this quality needs, and no more than --crf or --bitrate would. "
        "At jnd, half of the viewers can tell the difference on --display at --shown-size.",
        metavar="jnd|vmaf=N|xpsnr=N",
        panel="Target",
        qualifiers=VideoTargetFlags,
        normalise=str.lower,
        inherit=inheriting,
    )
    vf: str | None = setting(
        None, "ffmpeg's video filters, run before the stages.", metavar="GRAPH", panel="Encoder"
    )
    audio: str | None = setting(
        None,
        "The sound, such as aac:128k. By default it is copied if it can be.",
        metavar="copy|none|CODEC[:RATE]",
        panel="Encoder",
        normalise=str.lower,
    )
    size: str | int | None = setting(
        None, "The best video that fits a file of this size.", metavar="25MB", panel="Encoder"
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if self.size is not None:
            parse_size(self.size)
            if self.bitrate is not None:
                raise UsageError("`size` and `bitrate` exclude each other; give one")
        if self.crf is not None and self.bitrate is not None:
            raise UsageError("`crf` and `bitrate` exclude each other; give one")
        if self.target is not None:
            ParsedTarget.parse(self.target)
        if self.audio is not None and not re.fullmatch(_AUDIO, self.audio):
            raise UsageError(f"cannot read `audio` {self.audio!r}; write copy, none or aac:128k")
        if self.crf is not None and not 0 <= self.crf <= 255:
            raise UsageError(f"`crf` {self.crf:g} is out of range; usual values are 18 to 35")

    @property
    def picture_changes(self) -> str:
        """The settings that change the picture before it is encoded, as one text."""
        return " ".join(filter(None, (self.vf, self.pix_fmt)))

    @property
    def parsed_target(self) -> ParsedTarget | None:
        return None if self.target is None else ParsedTarget.parse(self.target)


@dataclass(frozen=True, kw_only=True)
class Ladder:
    """How a streaming ladder is laid out.

    Every `segment` seconds, all rungs have a key frame. No rung but the top one takes less than
    `lowest` kbit/s, and there are at most `rungs`.
    """

    segment: float = setting(4.0, "The length of a segment.", metavar="SECONDS", panel="Ladder")
    lowest: float = setting(
        145.0, "The least bitrate that a rung needs.", metavar="KBIT/S", panel="Ladder"
    )
    rungs: int = setting(6, "The most rungs.", panel="Ladder")

    def __post_init__(self) -> None:
        check_fields(self)
        if not 0.5 <= self.segment <= 60:
            raise UsageError(f"`segment` {self.segment:g} is out of range 0.5 to 60 seconds")
        if not 0 <= self.lowest < 100_000:
            raise UsageError(f"`lowest` {self.lowest:g} is out of range; it is in kbit/s, as 145")
        if self.rungs < 1:
            raise UsageError(f"`rungs` {self.rungs} is out of range; give 1 or more")


@dataclass(frozen=True, kw_only=True)
class Training:
    """How hvs-sd is trained: `codec_steps` for the codec, then `steps` for the generator.

    `size` is "small" or "paper". A step takes `batch` squares of `crop` pixels. The defaults made
    the shipped weights.
    """

    size: str = setting("small", "Of the networks.", metavar="small|paper")
    codec_steps: int = setting(40000, "Steps for the codec.")
    steps: int = setting(4000, "Steps for the generator.")
    batch: int = setting(8, "Crops a step.")
    crop: int = setting(64, "Their side in pixels.")
    learning_rate: float = setting(2e-3, "Adam's, at its peak.")
    seed: int = setting(0, "Seeds the weights, crops and noise.")

    def __post_init__(self) -> None:
        check_fields(self)
        require_choice("size", self.size, ("small", "paper"))
        if min(self.codec_steps, self.steps, self.batch) < 1 or self.seed < 0:
            raise UsageError("`codec_steps`, `steps` and `batch` start at 1, and `seed` at 0")
        if self.crop < 32 or self.crop % 8:
            raise UsageError(f"`crop` {self.crop} must be a multiple of 8, from 32")
        if not 0 < self.learning_rate <= 1:
            raise UsageError(f"`learning_rate` {self.learning_rate:g} is out of range 0 to 1")


@dataclass(frozen=True, kw_only=True)
class Jpeg:
    """How a photo is saved.

    The target is the PSNR predicted for JND `level`, plus `bias` dB. `regional` predicts it from
    the smoothest part of the picture. Transparency is flattened on `background`, a CSS colour.
    `strip` converts to sRGB and leaves out all metadata.

    `target`, such as "jnd" or "jnd=0.5:display=phone", aims at the visibility score instead, and
    a `Target` at a score of your own. `format` is that of outputs whose names jndenc chooses; a
    name that you give decides by its extension.
    """

    method: str = setting(
        "best", "Our coder, or libjpeg.", metavar="best|paper", panel="Photos", normalise=str.lower
    )
    level: int = setting(1, "The JND to stop at.", metavar="1..4", panel="Photos")
    bias: float = setting(1.2, "Safety added to the target PSNR.", metavar="DB", panel="Photos")
    regional: bool = setting(False, "Go by the smoothest part of the photo.", panel="Photos")
    background: str = setting(
        "white",
        "Shown through transparency.",
        metavar="COLOUR",
        panel="Photos",
        normalise=str.lower,
    )
    strip: bool = setting(False, "Convert to sRGB and drop all metadata.", panel="Photos")
    target: str | custom.Target | None = setting(
        None,
        "Aim photos at the visibility score.",
        batch_name="photo_target",
        metavar="jnd[=N]",
        panel="Photos",
        qualifiers=ViewerFlags,
        normalise=str.lower,
        inherit=inheriting,
    )
    format: str = setting(
        "jpeg",
        "Of the photos in a folder or a batch.",
        name="photo_format",
        metavar="|".join(PHOTO_FORMATS),
        panel="Photos",
        completions=PHOTO_FORMATS,
        normalise=str.lower,
    )

    def __post_init__(self) -> None:
        check_fields(self)
        require_choice("photo format", self.format, PHOTO_FORMATS)
        require_choice("method", self.method, ("best", "paper"))
        if self.level not in (1, 2, 3, 4):
            raise UsageError(f"`level` {self.level} is out of range 1 to 4")
        if not -20 <= self.bias <= 40:
            raise UsageError(f"`bias` {self.bias:g} is out of range -20 to 40 dB")
        target = self.parsed_target
        if target is None:
            return
        if target.metric not in ("jnd", "score") or "crf" in str(self.target).lower():
            raise UsageError(f"a photo's `target` is jnd or jnd=N, without CRFs; not {self.target}")
        if (self.level, self.bias, self.regional) != (Jpeg.level, Jpeg.bias, Jpeg.regional):
            raise UsageError(
                "`target` replaces `level`, `bias` and `regional`; give one or the other"
            )

    @property
    def parsed_target(self) -> ParsedTarget | None:
        return None if self.target is None else ParsedTarget.parse(self.target)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """How a batch is run.

    Without a `scheduler`, `workers` one-core processes are started, by default one per core; with
    one, the batch waits for that many. Videos are split near `chunk_seconds`, or never at 0.
    `keep_original` copies a source whose encode is no smaller, and `min_saving` one whose encode
    saves less than this percentage. `copy_others` copies all files that are not encoded. `score`
    measures each written file, as a target does anyway. `keep_times` gives outputs their sources'
    dates. `exclude` has patterns such as "*.tif" or "scans/" for files that are not encoded.
    """

    workers: int | None = setting(None, "One-core workers to start, or to wait for.", panel="Farm")
    scheduler: str | None = setting(None, "A Dask scheduler.", metavar="ADDRESS", panel="Farm")
    chunk_seconds: float = setting(60.0, "Split long videos near this; 0 never does.", panel="Farm")
    keep_original: bool = setting(False, "Copy a file whose encode is no smaller.")
    allow_damaged: bool = setting(False, "Use what decodes of a cut-off or corrupt input.")
    keep_times: bool = setting(False, "Give outputs their sources' dates.")
    min_saving: float | None = setting(
        None, "Keep the original of a file that would gain less.", metavar="PERCENT"
    )
    copy_others: bool = setting(False, "Copy all that is not encoded, such as subtitles.")
    score: bool = setting(False, "Score each written file; a target does so anyway.")
    exclude: list[str] | Sequence[str] | str | None = setting(
        None,
        "Leave matching files and folders out of the encoding; may be repeated.",
        metavar="GLOB",
    )

    @property
    def is_archive(self) -> bool:
        """Whether the outputs are meant to replace the originals, so that nothing may be lost."""
        return self.least_saving is not None or self.copy_others

    @property
    def least_saving(self) -> float | None:
        """The share that an encode must save, or its original is kept; None if none ever is."""
        if self.min_saving is not None:
            return self.min_saving / 100
        return 0.0 if self.keep_original else None

    def __post_init__(self) -> None:
        check_fields(self)
        if self.min_saving is not None and not 0 <= self.min_saving < 100:
            raise UsageError(f"`min_saving` {self.min_saving:g} is out of range 0 to 99 percent")
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"`workers` {self.workers} is out of range; give 1 or more")
        if not self.chunk_seconds >= 0:
            raise UsageError(
                f"`chunk_seconds` {self.chunk_seconds:g} is out of range; give 0 or more"
            )
