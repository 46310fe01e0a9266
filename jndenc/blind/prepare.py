"""Write a blind test: a page, and the clips that it plays."""

import json
import re
import secrets
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from statistics import fmean
from typing import Any

from jndenc.api.job import EncodeJob
from jndenc.blind.clips import Clip, excerpts_of, write_clip
from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, UsageError
from jndenc.core.streaming import Progress
from jndenc.measure.pairs import open_pairs
from jndenc.media.files import PathLike, check_input, path_list
from jndenc.media.formats import VideoFormat
from jndenc.media.own_folder import OwnFolder
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.models import hdr
from jndenc.photo.photos import is_still
from jndenc.pieces import spans
from jndenc.pieces.title import Title
from jndenc.reports.excerpts import write_lossless
from jndenc.reports.pages import html
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import FORMAT_VERSION, Encoder, Processing

PAGE = "index.html"
_FOLDER = OwnFolder("test", (PAGE,), re.compile(r"clip-[0-9a-f]{12}\.mp4"))
_SCRIPTS = ("staircase.js", "sitting.js", "page.js")
# The staircase's targets, each about 2.4 QP above the last.
LEVELS = (0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6)
# Levels whose scores are closer than this ratio are one step.
_LEAST_STEP = 1.12


@dataclass(frozen=True, kw_only=True)
class BlindResult:
    """`output` is the page. `jnds` are the scores of the staircase's steps, or of the encodes."""

    output: Path
    jnds: tuple[float, ...]
    excerpts: int
    bytes: int
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION


def _level(name: str, clips: Sequence[Clip]) -> dict[str, Any]:
    jnd = round(fmean(clip.jnd for clip in clips), 2)
    return {"name": name, "jnd": jnd, "clips": [clip._asdict() for clip in clips]}


def _given(
    source: Path,
    encodes: Sequence[Path],
    wanted: Sequence[range],
    folder: Path,
    advance: Callable[[], None],
) -> tuple[list[dict[str, Any]], list[str]]:
    levels = []
    notes = []
    for encode in encodes:
        clips = []
        with open_pairs(source, encode) as pairs:
            for part in excerpts_of(pairs, wanted, source):
                clips.append(write_clip(part, pairs.video, folder))
                advance()
        is_shared = sum(other.name == encode.name for other in encodes) > 1
        levels.append(_level(str(encode) if is_shared else encode.name, clips))
        notes += pairs.warnings
    return levels, notes


def _staircase(
    video: Source,
    encoder: Encoder,
    wanted: Sequence[range],
    folder: Path,
    advance: Callable[[], None],
) -> tuple[list[dict[str, Any]], list[str]]:
    clips: dict[float, list[Clip]] = {level: [] for level in LEVELS}
    title = Title(video)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as work:
        copy = Path(work, "excerpt.mkv")
        trial = Path(work, "trial.mkv")
        for frames in title.even_excerpts(wanted):
            if not write_lossless(frames, title.format, copy):
                raise InputError(f"{video.path}: seeking finds no frames; copy it into MKV first")
            for level in LEVELS:
                with Source(copy) as excerpt:
                    aimed = replace(encoder, target=f"jnd={level}")
                    EncodeJob(excerpt, trial, aimed, Processing()).write(trial)
                with open_pairs(copy, trial) as pairs:
                    clips[level].append(write_clip(pairs.frames, pairs.video, folder))
                advance()
    steps: list[dict[str, Any]] = []
    for step in sorted((_level("", own) for own in clips.values()), key=lambda own: own["jnd"]):
        if step["jnd"] > 0 and (not steps or step["jnd"] > _LEAST_STEP * steps[-1]["jnd"]):
            steps.append(step)
            continue
        for clip in step["clips"]:
            (folder / clip["file"]).unlink()
    if len(steps) < 3:
        raise InputError(
            f"{video.path}: its encodes hardly differ; choose a video with more detail"
        )
    return steps, list(video.warnings)


def _page(source: Path, video: VideoFormat, mode: str, levels: list[dict[str, Any]]) -> str:
    test = {
        "format_version": FORMAT_VERSION,
        "score_version": SCORE.version,
        "test": secrets.token_hex(6),
        "source": source.name,
        "mode": mode,
        "width": video.width,
        "height": video.height,
        "aspect": float(video.aspect or 1),
        "levels": levels,
    }
    own = resources.files(__package__)
    parts = {
        "style": html.style() + own.joinpath("page.css").read_text("utf-8"),
        "script": "".join(own.joinpath(name).read_text("utf-8") for name in _SCRIPTS),
        "data": json.dumps(test).replace("<", "\\u003c"),
    }
    page = own.joinpath("page.html").read_text(encoding="utf-8")
    return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], page)


@takes_urls("source", "encodes")
@checked
def write_blind_test(
    source: PathLike,
    out: PathLike,
    encodes: PathLike | Iterable[PathLike] = (),
    encoder: Encoder = Encoder(),
    *,
    excerpts: int = 3,
    seconds: float = 4.0,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> BlindResult:
    """Write `index.html` and its clips into the folder `out`. The page works from disk.

    It asks a viewer to tell `excerpts` parts of the source, of `seconds` each, from an encode's.
    Without `encodes`, it finds that viewer's JND among encodes that `encoder` makes for it.
    `progress` counts clips.
    """
    source = Path(source)
    out = Path(out)
    given = path_list(encodes)
    if not (1 <= excerpts <= 20 and 0.2 <= seconds <= 30):
        raise UsageError("give 1 to 20 `excerpts`, of 0.2 to 30 `seconds`")
    if encoder != Encoder(codec=encoder.codec, preset=encoder.preset, params=encoder.params):
        raise UsageError("a blind test sets the quality itself; give only a codec and its preset")
    if given and encoder != Encoder():
        raise UsageError(
            "with encodes to test, nothing is encoded; leave out the encoder's settings"
        )
    for path in (source, *given):
        check_input(path)
        if not path.is_file() or is_still(path):
            raise InputError(f"{path}: a blind test plays videos; name a video file")
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, len(wanted) * len(given or LEVELS))

    with _FOLDER.staged(out, [source, *given], overwrite) as (folder, _), Source(source) as video:
        length = max(round(seconds * video.format.rate), 2)
        frames = video.packets.tracks[video.stream.index].packets
        wanted = spans.excerpts(frames, length, int(excerpts))
        if given:
            levels, notes = _given(source, given, wanted, folder, advance)
        else:
            levels, notes = _staircase(video, encoder, wanted, folder, advance)
        if video.format.colour.transfer in (hdr.PQ, hdr.HLG) or video.format.depth > 8:
            notes.append("both sides are shown in 8 bits, and HDR as the browser sees fit")
        page = _page(source, video.format, "encodes" if given else "staircase", levels)
        (folder / PAGE).write_text(page, encoding="utf-8")
    return BlindResult(
        output=out / PAGE,
        jnds=tuple(level["jnd"] for level in levels),
        excerpts=len(wanted),
        score_version=SCORE.version,
        bytes=_FOLDER.total_bytes(out),
        warnings=tuple(dict.fromkeys(notes)),
    )
