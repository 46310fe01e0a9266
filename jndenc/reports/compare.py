"""Measure what stages save against plain ffmpeg, at equal quality."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jndenc.core import system
from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.streaming import Progress
from jndenc.encoders import find_encoder
from jndenc.encoders.options import parse_bitrate
from jndenc.experiments.maps import video_contexts
from jndenc.measure.ffmpeg_metrics import METRICS
from jndenc.measure.scores import score
from jndenc.media.files import PathLike, path_list, staged
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.metrics.local import LOCAL_METRICS
from jndenc.metrics.visibility import Pspnr
from jndenc.models import DEFAULT_MODEL, load_model
from jndenc.reports.advice import advised, choice_names, encode_words
from jndenc.reports.codecs import USUAL_CODECS, codec_names, codec_totals, try_codecs
from jndenc.reports.compare_pictures import take_stills
from jndenc.reports.compare_result import (
    ALL_METRICS,
    ClipComparison,
    Comparison,
    Saving,
    average,
    finite,
    judge,
)
from jndenc.reports.contest import Contest
from jndenc.reports.cost import Cost, TitleCosts, measure_costs, target_saving, totals, try_target
from jndenc.reports.lossless_copy import BITRATE_CRF, LosslessCopy, has_bitrate
from jndenc.reports.pages.compare_page import Stills, render
from jndenc.reports.rivals import find_rivals
from jndenc.reports.store import Store, choice_key
from jndenc.reports.versions import program_versions
from jndenc.scoring import SCORE
from jndenc.settings import Encoder, Processing

Names = Sequence[str]

_FEWEST_FRAMES = 6
# Bytes and time need only one encode for each choice, so their sample can be this many times as
# long as that of the curves, and have more excerpts.
_COST_FRAMES = 4
_COST_EXCERPTS = 16
# On x264's scale, around the user's own CRF.
_AROUND = (-4, 0, 4)


class Job(NamedTuple):
    """ffmpeg's `options` for `encoder`, and the `words` of the jndenc command that has them.

    `codecs` are those to try under a target beside it.
    """

    encoder: Encoder
    options: Mapping[str, str]
    words: Sequence[str]
    notes: Sequence[str] = ()
    codecs: Sequence[str] = ()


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
    warmed_up: set[int] = set()

    def point(crf: float, seconds: float, encoded: Path) -> dict[str, float]:
        bitrate = copy.bitrate_at(crf)
        asked = {"crf": crf, "bitrate": bitrate} if bitrate else {"crf": crf}
        return {**asked, "seconds": seconds, **_scores(copy.path, encoded)}

    def measure_plain(crf: float) -> dict[str, float]:
        kept = copy.kept_path(crf)
        return point(crf, copy.encode_plain(crf, kept), kept)

    def measure(choice: Processing, crf: float) -> tuple[dict[str, float], Names, Names]:
        # Once for each choice, and not at all if its encodes are known.
        if id(choice) not in warmed_up:
            copy.warm_up(choice)
            warmed_up.add(id(choice))
        result = copy.encode_with(choice, crf, trial)
        return point(crf, result.seconds, trial), result.stages, result.warnings

    plain = []
    for crf in crfs:
        plain.append(copy.measured(["point", float(crf)], functools.partial(measure_plain, crf)))
        advance()
    savings = []
    for choice in choices:
        key = choice_key(choice)
        tested = []
        for crf in crfs:
            what = ["point", float(crf), key]
            found, stages, warnings = copy.measured(what, functools.partial(measure, choice, crf))
            tested.append(found)
            notes += warnings
            advance()
        saving, reasons = judge(tuple(stages), plain, tested, ALL_METRICS)
        notes += [f"no BD-rate on {metric}: {reason}" for metric, reason in reasons.items()]
        savings.append(replace(saving, model=load_model(choice.model).name))
    clip = ClipComparison(
        source=source,
        frames=copy.frames,
        sampled=copy.sampled,
        plain=finite(plain),
        outcomes=tuple(savings),
    )
    return clip, notes


def _curve_crfs(job: Job) -> Sequence[float]:
    encoder = find_encoder(job.encoder.codec)
    encoder = encoder.for_options(job.options)
    scale = encoder.crf_scale
    given = encoder.rates(job.options).crf
    if has_bitrate(job.options):
        return [BITRATE_CRF + step for step in _AROUND]
    if given is None:
        return encoder.comparable_crfs()
    around = (given + round(step / scale.slope) for step in _AROUND)
    return [min(max(crf, scale.lowest), scale.highest) for crf in around]


def _priced(saving: Saving, plain: Sequence[Cost], ours: Sequence[Cost]) -> Saving:
    change, ratio = totals(plain, ours)
    return replace(saving, bytes_change=change, cpu_ratio=ratio)


def _summed(
    job: Job, clips: Sequence[ClipComparison], titles: Sequence[TitleCosts], notes: Sequence[str]
) -> Comparison:
    codec = find_encoder(job.encoder.codec).name
    plain = [title.plain for title in titles]
    savings = zip(*(clip.outcomes for clip in clips), strict=True)
    costs = zip(*(title.choices for title in titles), strict=True)
    weights = [cost.bytes for cost in plain]
    options = [word for key, value in job.options.items() for word in (f"-{key}", value)]
    graph = ["-vf", job.encoder.vf] if job.encoder.vf else []
    graph += ["-pix_fmt", job.encoder.pix_fmt] if job.encoder.pix_fmt else []
    return Comparison(
        codec=codec,
        preset=job.encoder.preset or job.options.get("preset"),
        clips=tuple(clips),
        mean=tuple(
            _priced(average(own, weights), plain, cost)
            for own, cost in zip(savings, costs, strict=True)
        ),
        warnings=tuple(notes),
        settings=system.for_shell([*graph, "-c:v", codec, *options]),
        plain_bytes=round(sum(weights)),
        plain_cpu_seconds=sum(cost.cpu_seconds for cost in plain),
        target=target_saving(titles),
        score_version=SCORE.version,
        versions=program_versions(codec),
    )


class _Tally:
    """Counts encodes for `progress`. Whether some are needed shows only on the way."""

    def __init__(self, planned: int, progress: Progress | None) -> None:
        self._done = 0
        self._total = planned
        self._progress = progress

    def advance(self) -> None:
        self._done += 1
        if self._progress:
            self._progress(self._done, self._total)

    def advance_unplanned(self) -> None:
        self._total += 1
        self.advance()


class _Run:
    """Measures the sources one after another, in a `folder` that holds one copy at a time."""

    def __init__(
        self,
        job: Job,
        choices: Sequence[Processing],
        crfs: Sequence[float],
        max_frames: int,
        folder: Path,
        tally: _Tally,
        store: Store,
    ) -> None:
        self._job = job
        self._choices = choices
        self._crfs = crfs
        self._max_frames = max_frames
        self._tally = tally
        self._store = store
        # Each copy overwrites the one before, so only the last may be used again.
        self._take = functools.lru_cache(maxsize=1)(
            functools.partial(
                LosslessCopy.take,
                encoder=job.encoder,
                folder=folder,
                options=job.options,
                store=store,
            )
        )
        self._clips: list[ClipComparison] = []
        self._titles: list[TitleCosts] = []
        self._contests: list[Contest] = []
        self._codecs: list[dict[str, Cost]] = []
        self._notes = list(job.notes)
        self.stills: list[Stills] = []

    def add(self, path: Path, has_stills: bool) -> None:
        choices = self._choices
        take = functools.partial(self._take, path, most_frames=self._max_frames)
        copy = take()
        clip, warnings = _measure(path, copy, choices, self._crfs, self._tally.advance)
        if has_stills:
            self.stills.append(take_stills(copy, choices[0], clip))
        aimed = try_target(copy, choices[0], is_scored=not copy.sampled)
        self._tally.advance()
        if aimed.cost:
            self._contests.append(Contest(take, choices[0], aimed, self._crfs))
        if copy.sampled:
            copy = take(most_frames=_COST_FRAMES * self._max_frames, count=_COST_EXCERPTS)
            aimed = try_target(copy, choices[0], is_scored=True)
            self._tally.advance_unplanned()
        title = measure_costs(copy, choices, aimed, self._tally.advance)
        codecs, notes = try_codecs(copy, self._job.codecs, choices[0], aimed, self._tally.advance)
        self._codecs.append(codecs)
        priced = zip(clip.outcomes, title.choices, choice_names(choices), strict=True)
        outcomes = tuple(
            _priced(replace(saving, name=name), [title.plain], [cost])
            for saving, cost, name in priced
        )
        self._clips.append(replace(clip, outcomes=outcomes, plain_bytes=round(title.plain.bytes)))
        self._titles.append(title)
        notes = [*warnings, *title.notes, *notes]
        self._notes += [f"{path.name}: {note}" for note in dict.fromkeys(notes)]

    def finish(self) -> Comparison:
        result = self._totals()
        warnings = (*result.warnings, *self._store.warnings)
        return replace(result, reused=self._store.reused, warnings=warnings)

    def _totals(self) -> Comparison:
        result = _summed(self._job, self._clips, self._titles, self._notes)
        weights = [title.plain.bytes for title in self._titles]
        result = replace(result, codecs=codec_totals(self._job.codecs, self._codecs, weights))
        if len(self._contests) < len(self._clips):
            return result
        scale = find_encoder(self._job.encoder.codec).for_options(self._job.options).crf_scale
        rivals, notes = find_rivals(self._contests, weights, scale, self._tally.advance_unplanned)
        return replace(result, rivals=rivals, warnings=(*result.warnings, *notes))


def compare_job(
    paths: Sequence[Path],
    job: Job,
    choices: Sequence[Processing],
    crfs: Sequence[float] | None,
    max_frames: int,
    report: PathLike | None,
    overwrite: bool,
    reuse: bool,
    progress: Progress | None,
) -> Comparison:
    """The arguments are those of `compare`."""
    crfs = sorted({Encoder(crf=crf).crf or 0 for crf in crfs or _curve_crfs(job)})
    if not choices or len(crfs) < 2 or max_frames < _FEWEST_FRAMES:
        raise UsageError(
            f"a comparison needs a choice of stages, two CRFs and {_FEWEST_FRAMES} frames"
        )
    # A bad file or model is found now, not after the others have been encoded.
    for choice in choices:
        load_model(choice.model)
    for path in paths:
        Source(path).close()
    if job.codecs != USUAL_CODECS:
        # One of the usual ones may be missing from this ffmpeg, which only gets a warning.
        for codec in job.codecs:
            find_encoder(codec)
    each = (len(crfs) + 1) * (1 + len(choices)) + 1 + len(job.codecs)
    tally = _Tally(len(paths) * each, progress)
    with contextlib.ExitStack() as cleanup:
        page = cleanup.enter_context(staged(Path(report), overwrite, paths)) if report else None
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="jndenc-")))
        run = _Run(job, choices, crfs, max_frames, folder, tally, Store(reuse))
        for path in paths:
            run.add(path, has_stills=page is not None)
        result = advised(run.finish(), choices, job.words)
        if page:
            page.write_text(render(result, run.stills), encoding="utf-8", errors="replace")
    return result


@takes_urls("sources")
@checked
def compare(
    sources: PathLike | Iterable[PathLike],
    encoder: Encoder = Encoder(),
    choices: Sequence[Processing] = (Processing(),),
    *,
    crfs: Sequence[float] | None = None,
    codecs: Sequence[str] = USUAL_CODECS,
    max_frames: int = 300,
    report: PathLike | None = None,
    overwrite: bool = False,
    reuse: bool = True,
    progress: Progress | None = None,
) -> Comparison:
    """Say what each choice saves over plain ffmpeg, at `encoder`'s settings and at equal quality.

    The second is a BD-rate, from encodes at `crfs`. A source longer than `max_frames` is sampled.
    `--target jnd` is tried too, beside the plain CRFs that are as safe and as large, and with
    each of `codecs` at its defaults.
    `report` names an HTML file to write. With `reuse`, encodes that an earlier call measured are
    not made again. `progress` counts encodes. `compare_command` takes an ffmpeg-python graph.
    """
    paths = path_list(sources)
    if not paths:
        raise UsageError("a comparison needs a video")
    if encoder.target is not None:
        raise UsageError("a comparison tries a target by itself; give a `crf` or a `bitrate`")
    bitrate = None if encoder.bitrate is None else parse_bitrate(encoder.bitrate)
    options = find_encoder(encoder.codec).options_for(
        encoder.preset, encoder.crf, bitrate, encoder.params
    )
    job = Job(encoder, options, encode_words(paths[0], encoder), codecs=codec_names(codecs))
    return compare_job(paths, job, choices, crfs, max_frames, report, overwrite, reuse, progress)
