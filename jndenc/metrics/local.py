"""Scores that feel damage in one spot, which a mean over the frame hides."""

from collections.abc import Callable, Iterable
from statistics import fmean
from typing import TypeVar

import cv2
import numpy as np

from jndenc.analysis.prediction import FLAT_MASKING
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats, block_means
from jndenc.metrics.parallel import ParallelMetric
from jndenc.metrics.ssimulacra import ssimulacra2

LOCAL_METRICS = ("ssimu2", "spots")
SPOT = 32
_WORST_SHARE = 0.02
# SSIMULACRA 2 takes most of a second for a frame of 1080p, so it sees only about this many.
SCORED_FRAMES = 8

T = TypeVar("T")

# Converts a source's and an encode's frame to uint8 RGB.
ToRgb = Callable[[Frame, Frame], list[Array]]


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


def _grey(rgb: Array) -> Array:
    return cv2.cvtColor(rgb.astype(np.float32), cv2.COLOR_RGB2GRAY)


def largest_excess(source: Array, coded: Array, rival: Array) -> tuple[float, tuple[int, int]]:
    """The most by which `coded` exceeds `rival` in `block_errors`, and that block's middle.

    The pictures are uint8 RGB. The middle is a row and a column.
    """
    original = _grey(source)
    excess = block_errors(original, _grey(coded)) - block_errors(original, _grey(rival))
    block = np.unravel_index(excess.argmax(), excess.shape)
    row, column = (
        min(SPOT * int(n) + SPOT // 2, side - 1)
        for n, side in zip(block, original.shape, strict=True)
    )
    return float(excess.max()), (row, column)


class _OfSomeFrames(ParallelMetric[T]):
    """Applies `function` to the RGB of every `step`th pair of frames."""

    def __init__(self, function: Callable[[Array, Array], T], rgb: ToRgb, step: int) -> None:
        super().__init__()
        self._function = function
        self._rgb = rgb
        self._step = step
        self._index = 0

    def add(self, source: Frame, coded: Frame) -> None:
        if self._index % self._step == self._step // 2:
            self._start(lambda *pair: self._function(*self._rgb(*pair)), source, coded)
        self._index += 1


class WorstBlocks(_OfSomeFrames[Floats]):
    """Gives "spots": the `worst_blocks` of every third frame."""

    def __init__(self, rgb: ToRgb) -> None:
        super().__init__(lambda source, coded: block_errors(_grey(source), _grey(coded)), rgb, 3)

    def result(self) -> dict[str, float]:
        return {"spots": worst_blocks(self._results())}


class Ssimulacra(_OfSomeFrames[float]):
    """Gives "ssimu2": the mean SSIMULACRA 2 of about `scored` of a video's `frames`."""

    def __init__(self, rgb: ToRgb, frames: int, scored: int = SCORED_FRAMES) -> None:
        # Odd steps meet every place in a run of B frames.
        super().__init__(ssimulacra2, rgb, frames // scored | 1)

    def result(self) -> dict[str, float]:
        return {"ssimu2": fmean(self._results())}
