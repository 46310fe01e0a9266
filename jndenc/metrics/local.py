"""Scores that feel damage in one spot, which a mean over the frame hides."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean

import av
import cv2
import numpy as np

from jndenc.analysis.prediction import FLAT_MASKING
from jndenc.core.planes import Array, Floats, block_means
from jndenc.media import probe
from jndenc.metrics.ssimulacra import ssimulacra2

LOCAL_METRICS = ("ssimu2", "spots")
SPOT = 32
_WORST_SHARE = 0.02
# SSIMULACRA 2 takes most of a second for a frame of 1080p, so it sees only about this many.
_SCORED_FRAMES = 8


def block_errors(source: Array, coded: Array, side: int = SPOT) -> Floats:
    """Per block of `side` pixels, the squared luma error over the contrast that masks it.

    Both are taken at half size. The planes run from black at 0 to white at 255.
    """
    before, after = (block_means(plane, 2) for plane in (source, coded))
    mean, squares = (cv2.GaussianBlur(plane, (11, 11), 1.5) for plane in (before, before * before))
    contrast = np.sqrt(np.maximum(squares - mean * mean, 0) + FLAT_MASKING)
    return block_means(np.square(before - after) / contrast, side // 2)


def worst_blocks(errors: Iterable[Floats]) -> float:
    """The worst fiftieth of a video's `block_errors`, in dB; higher is better."""
    ordered = np.sort(np.concatenate([frame.ravel() for frame in errors]))
    worst = ordered[-max(round(_WORST_SHARE * len(ordered)), 1) :].mean()
    return float(-10 * np.log10(worst)) if worst else float("inf")


def _side_by_side(*paths: Path) -> Iterator[tuple[av.VideoFrame, ...]]:
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(probe.open_input(path)) for path in paths]
        yield from zip(*(file.decode(video=0) for file in files), strict=True)


def _as_rgb(frames: tuple[av.VideoFrame, ...]) -> list[Array]:
    """All by the first one's tags and in its size, since an encode may lose tags or be padded."""
    first = frames[0]
    for frame in frames[1:]:
        frame.color_range, frame.colorspace = first.color_range, first.colorspace
    return [frame.to_ndarray(format="rgb24")[: first.height, : first.width] for frame in frames]


def _grey(rgb: Array) -> Array:
    return cv2.cvtColor(rgb.astype(np.float32), cv2.COLOR_RGB2GRAY)


def local_scores(source: Path, encoded: Path, frames: int) -> dict[str, float]:
    """`LOCAL_METRICS` for a video of `frames` frames, from a sample of them."""
    # Odd steps meet every place in a run of B frames.
    step, scores, errors = frames // _SCORED_FRAMES | 1, [], []
    for index, pair in enumerate(_side_by_side(source, encoded)):
        for_blocks, for_score = index % 3 == 1, index % step == step // 2
        if for_blocks or for_score:
            before, after = _as_rgb(pair)
        if for_blocks:
            errors.append(block_errors(_grey(before), _grey(after)))
        if for_score:
            scores.append(ssimulacra2(before, after))
    return {"ssimu2": fmean(scores), "spots": worst_blocks(errors)}


def worst_spot(source: Path, encoded: Path, rival: Path) -> tuple[int, tuple[int, int]]:
    """The frame, and the pixel in it, where an encode's visible error most exceeds its rival's."""
    found = []
    for index, frames in enumerate(_side_by_side(source, encoded, rival)):
        original, ours, theirs = map(_grey, _as_rgb(frames))
        excess = block_errors(original, ours) - block_errors(original, theirs)
        block = np.unravel_index(excess.argmax(), excess.shape)
        row, column = (
            min(SPOT * int(n) + SPOT // 2, side - 1)
            for n, side in zip(block, original.shape, strict=True)
        )
        found.append((float(excess.max()), index, (row, column)))
    return max(found)[1:]
