"""Encode each shot at the highest CRF that meets a target."""

import contextlib
import itertools
import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.core.cuts import mark_cuts
from jndenc.core.errors import EncoderError, UsageError
from jndenc.core.gop import Gop
from jndenc.core.planes import Picture
from jndenc.core.streaming import neighbourhoods, prefetch
from jndenc.jobs.common import EncoderPlan
from jndenc.jobs.pieces import FEWEST_FRAMES, PieceEncoder
from jndenc.media import encoders
from jndenc.media.formats import VideoFormat
from jndenc.media.joining import Piece
from jndenc.media.source import Source
from jndenc.media.spool import Spool
from jndenc.models import hdr
from jndenc.quality import distortion, scores
from jndenc.rc.target import Scale, Target, next_crf, search

# A shot up to this long is its own trial. A longer one is first tried on an excerpt.
_SHORT_SECONDS, _EXCERPT_SECONDS = 3.0, 1.0
# The share by which a long shot may stay under a JND target; closing it costs a whole encode.
_LONG_SLACK = 0.2
# Longer shots are split, where an encoder's usual settings put a key frame anyway.
_MOST_FRAMES = 250
_FIRST_CRF = 26.0
# An exact copy has an infinite XPSNR.
_HIGHEST_SCORE = 100.0


@dataclass(frozen=True, kw_only=True)
class Shot:
    """`frames` frames from number `start`, and their `score` in the target's unit at `crf`."""

    start: int
    frames: int
    crf: float
    score: float


def _check(plan: EncoderPlan, target: Target) -> None:
    if reason := encoders.why_not_in_pieces(plan.name, plan.options):
        raise UsageError(f"--target encodes each shot as a piece, but {reason}")
    own = re.search(r"(^|:)(crf|qp)=", ":".join(plan.options.values())) or "qp" in plan.options
    if own or plan.behaviour.crf is None or plan.behaviour.lossless:
        raise UsageError("--target sets the CRF; leave the rate control out of --encoder-params")
    if (
        target.metric != "jnd"
        and min(plan.working.width, plan.working.height) < scores.SMALLEST_SIDE
    ):
        raise UsageError(f"{target.metric} needs {scores.SMALLEST_SIDE} pixels a side; use jnd")


def _numbered(pictures: Iterable[Picture], gop: Gop | None) -> Iterator[tuple[int, Picture]]:
    """Yield each picture with the number of its shot."""
    keyint, free = (gop.keyint, gop.scenecut) if gop else (_MOST_FRAMES, True)
    # Key frames at fixed intervals stay there, so a shot then begins at the first after its cut.
    grid = 1 if free or keyint > 4 * _MOST_FRAMES else keyint
    most = max(_MOST_FRAMES // keyint, 1) * keyint if keyint <= 4 * _MOST_FRAMES else _MOST_FRAMES
    number, length, due = 0, 0, False
    for near, _ in neighbourhoods(mark_cuts(pictures), 0, FEWEST_FRAMES - 1):
        picture, cut = near[0]
        due = due or length >= most or (cut and (length >= FEWEST_FRAMES or grid > 1))
        if due and length % grid == 0 and min(length, len(near)) >= FEWEST_FRAMES:
            number, length, due = number + 1, 0, False
        length += 1
        yield number, picture


class ShotSearch:
    """Reads a video once, with one shot at a time in a temporary file. Pieces go to `folder`."""

    def __init__(self, encoder: PieceEncoder, target: str, folder: Path) -> None:
        self._encoder, self._plan, self._folder = encoder, encoder.plan, folder
        self._target, name = Target.parse(target), encoder.plan.name
        _check(self._plan, self._target)
        slope, intercept = encoders.crf_scale(name)
        self._scale = Scale(
            encoders.JOINABLE[name], 0.01 if name in encoders.IN_PROCESS else 1, slope
        )
        self._last_crf = self._scale.nearest((_FIRST_CRF - intercept) / slope)
        # How far above its excerpt's CRF each long shot so far turned out.
        self._gaps: list[float] = []

    def _score(self, piece: Piece, part: range) -> float:
        metric, working = self._target.metric, self._plan.working
        if metric != "jnd":
            found = scores.score(self._spool.path, piece.path, (metric,), part)[metric]
            if math.isnan(found):
                raise EncoderError(f"ffmpeg gives no {metric} for {working.pix_fmt}; use jnd")
            return min(found, _HIGHEST_SCORE)
        with Source(piece.path) as coded:
            # The file lacks the tags, and has the encoder's padding.
            stored = replace(coded.format, pix_fmt=working.pix_fmt, colour=working.colour)
            sides = [
                prefetch((distortion.reduced(picture, working) for picture in pictures), 4)
                for pictures in (self._spool.read(part), coded.pictures(stored))
            ]
            with contextlib.closing(sides[0]), contextlib.closing(sides[1]):
                return distortion.distortion(sides[0], sides[1], float(working.rate))

    def _trial(self, part: range, crf: float) -> tuple[Piece, float]:
        path = self._folder / f"trial-{crf:g}.nut"
        piece = self._encoder.encode(
            self._spool.read(part), range(len(part)), path, self._plan.at_crf(crf)
        )
        return piece, self._score(piece, part)

    def _excerpt_crf(self, target: Target) -> float:
        """The CRF that the middle of the shot suggests."""
        frames = max(round(_EXCERPT_SECONDS * self._plan.working.rate), FEWEST_FRAMES)
        first, crf = (len(self._spool) - frames) // 2, self._last_crf
        losses: dict[float, float] = {}
        while crf not in losses and len(losses) < 3:
            losses[crf] = target.loss(self._trial(range(first, first + frames), crf)[1])
            tried, crf = crf, next_crf(losses, target, self._scale)
            # The usual slope is good over a few steps.
            if abs(crf - tried) * self._scale.worth < 5:
                break
        return crf

    def _encode_shot(self, start: int) -> tuple[Shot, Piece]:
        frames, target, guess = len(self._spool), self._target, self._last_crf
        long = frames > max(_SHORT_SECONDS * self._plan.working.rate, 3 * FEWEST_FRAMES)
        if long:
            target = replace(target, slack=_LONG_SLACK) if target.metric == "jnd" else target
            suggested = self._excerpt_crf(target)
            guess = suggested + sum(self._gaps) / (len(self._gaps) + 1)
        trials = {}

        def trial(crf: float) -> float:
            trials[crf] = self._trial(range(frames), crf)
            return trials[crf][1]

        crf = search(trial, target, self._scale, guess)
        piece, score = trials[crf]
        if 1 < crf < self._scale.highest:
            self._last_crf = crf
            if long:
                self._gaps.append(
                    next_crf({crf: target.loss(score)}, target, self._scale) - suggested
                )
        piece = replace(piece, path=piece.path.replace(self._folder / f"shot-{start}.nut"))
        for path in self._folder.glob("trial-*"):
            path.unlink()
        return Shot(start=start, frames=frames, crf=crf, score=score), piece

    def run(self, pictures: Iterable[Picture], start: int = 0) -> tuple[list[Shot], list[Piece]]:
        """`start` is the number of the first picture."""
        numbered, shots, pieces = _numbered(pictures, self._plan.behaviour.gop), [], []
        # The pieces' folder may be on shared storage, which is no place for raw frames.
        with tempfile.TemporaryDirectory() as local:
            self._spool = Spool(Path(local, "shot.y4m"), self._plan.working)
            for _, group in itertools.groupby(numbered, key=lambda pair: pair[0]):
                self._spool.fill(picture for _, picture in group)
                shot, piece = self._encode_shot(start)
                shots.append(shot)
                pieces.append(piece)
                start += shot.frames
        return shots, pieces


def target_warnings(text: str, shots: Sequence[Shot], video: VideoFormat) -> list[str]:
    """Name the shots that no CRF brings to the target."""
    target, notes = Target.parse(text), []
    if off := [shot for shot in shots if not target.lands(shot.score)]:
        worst = max(off, key=lambda shot: target.loss(shot.score))
        notes.append(
            f"{target.metric}={target.value:g} is out of reach in {len(off)} of {len(shots)} shots;"
            f" from frame {worst.start} the nearest is {worst.score:.2f}, at CRF {worst.crf:g}"
        )
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        notes.append(f"{target.metric} is calibrated for SDR, and only a rough guide on HDR")
    return notes
