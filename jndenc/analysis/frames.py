"""Frames with their analysis. Each result is computed on first use and shared by every stage."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cv2
import numpy as np

from jndenc.analysis import motion
from jndenc.calibration.common import DETECTION
from jndenc.core.frame import Frame, QpTerms
from jndenc.core.imaging.texture import block_energy, detail_energy
from jndenc.core.imaging.warp import BORDER
from jndenc.core.planes import Array, Floats, block_means, crop_like, pad
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import neighbourhoods, once

# The level of the pyramid at which `Link.rough` is searched.
_ROUGH_LEVEL = 2
ROUGH_BLOCK = 16 << _ROUGH_LEVEL


def interleaved_chroma(frame: Frame) -> Array:
    """Cb and Cr in turn along each row, with `BORDER` pairs all round."""
    pairs = pad(cv2.merge(frame.planes[1:]), BORDER)
    return pairs.reshape(len(pairs), -1)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What is known about frame number `index`, with its links to the frames next to it.

    `compressed` says how clearly the source had B frames near this one, from 0 to 1.
    `after_cut` says that a shot begins with it; both are known once it has a type.
    `filtered` and `qp_terms` hold the results of the window stages, by their names.
    `block_thresholds` are the JND model's for each macroblock, if a window stage needs them.
    Copies share `cache`, so other pixels need a new `Analysis`.
    """

    frame: Frame
    index: int = 0
    before: "Link | None" = None
    after: "Link | None" = None
    compressed: float = 0.0
    after_cut: bool = False
    block_thresholds: Floats | None = None
    filtered: Mapping[str, tuple[Array, ...]] = field(default_factory=dict)
    qp_terms: Mapping[str, QpTerms] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    def deciding(self, **fields: Any) -> "Analysis":
        """A copy whose frame has these fields, such as `frame_type` or `crf`."""
        return replace(self, frame=replace(self.frame, **fields))

    @once
    def luma8(self) -> Array:
        luma = self.frame.planes[0]
        if self.frame.depth == 8:
            return luma
        return cv2.convertScaleAbs(luma, alpha=1 / self.frame.unit)

    @once
    @timed("pyramids")
    def pyramid(self) -> list[Array]:
        padded = self.padded_luma if self.frame.depth == 8 else pad(self.luma8, BORDER)
        return motion.pyramid(padded, self.frame.planes[0].shape)

    def drop_pyramid(self) -> None:
        """Free its memory, once no other thread is using it."""
        self.cache.pop("pyramid", None)

    @once
    def padded_luma(self) -> Array:
        """Luma at full depth, with `BORDER` samples all round."""
        return pad(self.frame.planes[0], BORDER)

    @once
    def padded_chroma(self) -> Array:
        return interleaved_chroma(self.frame)

    @once
    def detail(self) -> Floats:
        """Per macroblock, the energy of the luma minus its local mean."""
        return detail_energy(self.pyramid[0], BORDER)

    @once
    def energy(self) -> Floats:
        """Per macroblock, the sum of squares about the mean of each plane, as AQ measures it."""
        frame = self.frame
        energy = block_energy(self.padded_luma, BORDER, (16, 16), frame.unit)
        down, across = frame.chroma_shift
        for plane in frame.planes[1:]:
            chroma = block_energy(pad(plane), 0, (16 >> down, 16 >> across), frame.unit)
            energy += crop_like(chroma, energy)
        return energy


class Link:
    """The motion and the change between two consecutive frames."""

    def __init__(self, earlier: Analysis, later: Analysis) -> None:
        self.earlier = earlier
        self.later = later

    @once
    def backward(self) -> motion.Motion:
        """The later frame's blocks in the earlier one."""
        return motion.estimate(self.later.pyramid, self.earlier.pyramid)

    @once
    def forward(self) -> motion.Motion:
        """The earlier frame's blocks in the later one."""
        return motion.estimate(self.earlier.pyramid, self.later.pyramid)

    @once
    def rough(self) -> Floats:
        """As the vectors of `backward`, but for blocks of `ROUGH_BLOCK` pixels; far cheaper."""
        level = min(_ROUGH_LEVEL, len(self.later.pyramid) - 1)
        vectors = motion.search(self.later.pyramid, self.earlier.pyramid, level)
        step = 1 << (_ROUGH_LEVEL - level)
        return np.ascontiguousarray(vectors[::step, ::step] << level, np.float32)

    @once
    def novelty(self) -> float:
        """The cost of predicting the later frame over that of coding it alone, 0 to 1."""
        detail = self.later.detail
        alone = np.log2(1 + detail / DETECTION.free_energy).mean()
        predicted = np.log2(
            1 + np.minimum(self.backward.errors, detail) / DETECTION.free_energy
        ).mean()
        return float(predicted / (alone + 1e-3))

    @once
    def noise(self) -> float:
        """The prediction error of the better-matched blocks, which motion does not explain."""
        errors = self.backward.errors
        # Black bars say nothing about the picture.
        textured = errors[self.later.detail > 0.1]
        return float(np.percentile(textured, 25)) if len(textured) else 0.0

    @once
    def is_cut(self) -> bool:
        """Whether the frames have next to nothing in common: a cut, or a flash."""
        if self.novelty < DETECTION.cut_novelty:
            return False
        # Noise on a flat scene is novel too, but it vanishes at a quarter of the size.
        change = cv2.subtract(self.later.luma8, self.earlier.luma8, dtype=cv2.CV_32F)
        energies = block_means(block_means(change, 4) ** 2, 4)
        return bool(np.percentile(energies, 75) > DETECTION.free_energy)

    @once
    def is_fading(self) -> bool:
        """Whether a change of overall brightness is much of the prediction error."""
        brightness = np.median(self.backward.biases) ** 2
        # The 2 keeps a nearly perfect prediction from passing for a fade.
        return bool(brightness > DETECTION.fade_share * (np.median(self.backward.errors) + 2))

    @property
    def is_steady(self) -> bool:
        return not (self.is_cut or self.is_fading)


@timed("padding")
def _compacted(frame: Frame, index: int) -> Analysis:
    """Let the frame's luma be a view of the padded one, so that the decoder's frame is freed."""
    height, width = frame.planes[0].shape
    padded = pad(frame.planes[0], BORDER)
    luma = padded[BORDER : BORDER + height, BORDER : BORDER + width]
    planes = luma, *(plane.copy() for plane in frame.planes[1:])
    return Analysis(replace(frame, planes=planes), index, cache={"padded_luma": padded})


def analyse(
    frames: Iterable[Frame], compact: bool = False, wait: bool = True
) -> Iterator[Analysis]:
    """Link consecutive frames. A link holds copies without links, so old frames are freed.

    `compact` saves memory where many frames are held for their motion. Without `wait`, a frame is
    yielded before the next is read, and so has no link to it.
    """
    start = _compacted if compact else Analysis
    unlinked = (start(frame, index) for index, frame in enumerate(frames))
    previous: Analysis | None = None
    after: Link | None = None
    for (current, *following), _ in neighbourhoods(unlinked, 0, int(wait)):
        before = after or (Link(previous, current) if previous else None)
        previous = current
        after = Link(current, following[0]) if following else None
        yield replace(current, before=before, after=after)
