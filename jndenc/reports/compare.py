"""Measure what stages save against plain ffmpeg, at equal quality."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.streaming import Progress
from jndenc.encoders import find_encoder
from jndenc.experiments.maps import video_contexts
from jndenc.measure.ffmpeg_metrics import METRICS
from jndenc.measure.scores import score
from jndenc.media.files import PathLike, path_list, staged
from jndenc.media.source import Source
from jndenc.metrics.local import LOCAL_METRICS
from jndenc.metrics.visibility import Pspnr
from jndenc.models import DEFAULT_MODEL, load_model
from jndenc.reports.compare_pictures import take_stills
from jndenc.reports.compare_result import ClipComparison, Comparison, average, finite, judge
from jndenc.reports.lossless_copy import LosslessCopy
from jndenc.reports.pages.compare_page import render
from jndenc.settings import Encoder, Processing

_FEWEST_FRAMES = 6


def _scores(source: Path, encoded: Path) -> dict[str, float]:
    with Source(source) as video:
        maps = video_contexts(lambda c: c.thresholds.pixels, video, load_model(DEFAULT_MODEL))
        with contextlib.closing(maps):
            return score(source, encoded, (*METRICS, *LOCAL_METRICS), others=[Pspnr(maps)])


def _measure(
    source: Path,
    copy: LosslessCopy,
    choices: Sequence[Processing],
    crfs: Sequence[float],
    advance: Callable[[], None],
) -> tuple[ClipComparison, list[str]]:
    trial = copy.path.with_name("trial.mkv")
    notes = list(copy.warnings)

    def point(crf: float, seconds: float) -> dict[str, float]:
        advance()
        return {"crf": crf, "seconds": seconds, **_scores(copy.path, trial)}

    plain = [point(crf, copy.encode_plain(crf, trial)) for crf in crfs]
    savings = []
    for choice in choices:
        copy.warm_up(choice)
        tested = []
        for crf in crfs:
            result = copy.encode_with(choice, crf, trial)
            tested.append(point(crf, result.seconds))
            notes += result.warnings
        saving, reasons = judge(result.stages, plain, tested, (*METRICS, "pspnr", *LOCAL_METRICS))
        notes += [f"no BD-rate on {metric}: {reason}" for metric, reason in reasons.items()]
        savings.append(saving)
    clip = ClipComparison(
        source=source,
        frames=copy.frames,
        sampled=copy.sampled,
        plain=finite(plain),
        outcomes=tuple(savings),
    )
    return clip, [f"{source.name}: {note}" for note in dict.fromkeys(notes)]


@checked
def compare(
    sources: PathLike | Iterable[PathLike],
    encoder: Encoder = Encoder(),
    choices: Sequence[Processing] = (Processing(),),
    *,
    crfs: Sequence[float] | None = None,
    max_frames: int = 300,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Encode each source at several CRFs, plain and with each choice, and return the BD-rates.

    A source longer than `max_frames` is sampled. `report` names an HTML file to write.
    `progress` counts encodes.
    """
    paths = path_list(sources)
    found = find_encoder(encoder.codec)
    crfs = sorted({Encoder(crf=crf).crf or 0 for crf in crfs or found.comparable_crfs()})
    if not paths or not choices or len(crfs) < 2 or max_frames < _FEWEST_FRAMES:
        raise UsageError(
            f"a comparison needs a video, a choice of stages, two CRFs and {_FEWEST_FRAMES} frames"
        )
    if (encoder.crf, encoder.bitrate, encoder.target) != (None, None, None):
        raise UsageError("a comparison sets the quality itself; pass crfs instead")
    # A bad file is found now, not after the others have been encoded.
    for path in paths:
        Source(path).container.close()
    done = 0
    total = len(paths) * len(crfs) * (1 + len(choices))

    def advance() -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, total)

    clips = []
    stills = []
    notes = []
    with staged(Path(report), overwrite, paths) if report else contextlib.nullcontext() as page:
        for path in paths:
            with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
                copy = LosslessCopy.take(path, encoder, max_frames, Path(folder))
                clip, warnings = _measure(path, copy, choices, crfs, advance)
                clips.append(clip)
                notes += warnings
                if page:
                    stills.append(take_stills(copy, choices[0], clip))
        by_choice = zip(*(clip.outcomes for clip in clips), strict=True)
        result = Comparison(
            codec=found.name,
            preset=encoder.preset,
            clips=tuple(clips),
            mean=tuple(map(average, by_choice)),
            warnings=tuple(notes),
        )
        if page:
            page.write_text(render(result, stills), encoding="utf-8", errors="replace")
    return result
