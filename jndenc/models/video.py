"""A still-picture model applied to one frame of a video."""

from dataclasses import dataclass

import numpy as np

from jndenc.analysis.frames import Analysis
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.imaging.blocks import Blocks, chosen_blocks
from jndenc.core.planes import MACROBLOCK, Array, Floats, block_count, block_means, expand
from jndenc.core.streaming import once
from jndenc.models import (
    DEFAULT_MODEL,
    BuiltIn,
    Chroma,
    Model,
    domains,
    hdr,
    masking,
    viewing,
    wei2009,
)

# The deviation of the error from rounding to whole levels. A lower threshold asks for nothing more.
_ROUNDING_ERROR = 12**-0.5
# No DCT coefficient of an 8×8 block can be larger.
_HIGHEST_THRESHOLD = 8 * 255.0


def still_thresholds(model: Model, luma: Array, chroma: Chroma = None) -> Floats:
    """Run a model. What a user's returns is copied and checked, since kernels trust its shape."""
    if isinstance(model.thresholds, BuiltIn):
        planes = (luma, chroma) if model.thresholds.sees_colour else (luma,)
        return model.thresholds(*planes)
    result = np.array(model.thresholds(luma.astype(np.float32)), np.float32, order="C")
    if result.shape != luma.shape:
        raise UsageError(
            f"model {model.name} returned shape {result.shape}; it must return {luma.shape}"
        )
    if not (result.min() >= 0 and result.max() < np.inf):
        raise UsageError(f"model {model.name} returned negative or non-finite thresholds")
    return result


def blocks_of(model: Model, luma: Array) -> Blocks:
    """Those in which a DCT model lays out this picture's thresholds."""
    options = model.thresholds.keywords if isinstance(model.thresholds, BuiltIn) else {}
    return chosen_blocks(luma, options.get("block", "8"))


def still_pixels(model: Model, luma: Array, chroma: Chroma = None) -> Floats:
    """As `still_thresholds`, but for pixels whatever the model's domain."""
    found = still_thresholds(model, luma, chroma)
    return found if model.domain == "pixel" else domains.to_pixels(found, blocks_of(model, luma))


@dataclass(frozen=True)
class Display:
    """How the frames are shown: frames a second, H.273 transfer number and range."""

    rate: float
    transfer: int = 2
    full_range: bool = False


def _chroma_for(model: Model, frame: Frame) -> Chroma:
    wanted = getattr(model.thresholds, "sees_colour", False) and len(frame.planes) > 1
    return (frame.levels(1), frame.levels(2)) if wanted else None


def block_thresholds(model: Model, frame: Frame, display: Display) -> Floats:
    """For each macroblock, the deviation of the white error that reaches a model's thresholds.

    This is the model's own verdict, without what `FrameThresholds` adds alike to every model:
    temporal masking, and the slope of an HDR curve.
    """
    luma = frame.levels()
    chroma = _chroma_for(model, frame)
    if display.transfer in (hdr.PQ, hdr.HLG):
        luma = hdr.to_sdr(luma, display.transfer, display.full_range)[0]
        chroma = None
    found = np.clip(still_thresholds(model, luma, chroma), _ROUNDING_ERROR, _HIGHEST_THRESHOLD)
    if model.domain == "pixel":
        coefficients = domains.to_coefficients(found)
    else:
        coefficients = blocks_of(model, luma).grown(found)
    sensitivity = block_means(1 / np.square(coefficients), MACROBLOCK)
    rows, columns = map(block_count, luma.shape)
    return 1 / np.sqrt(sensitivity[:rows, :columns])


class FrameThresholds:
    """One frame's thresholds with temporal masking. The first frame counts as still."""

    def __init__(self, model: Model, analysis: Analysis, display: Display) -> None:
        self._model = model
        self._analysis = analysis
        self._display = display

    @once
    def blocks(self) -> Blocks:
        luma, display = self._analysis.frame.levels(), self._display
        if display.transfer in (hdr.PQ, hdr.HLG):
            luma = hdr.to_sdr(luma, display.transfer, display.full_range)[0]
        return blocks_of(self._model, luma)

    @once
    def native(self) -> Floats:
        """In the model's own domain."""
        luma, display = self._analysis.frame.levels(), self._display
        if display.transfer not in (hdr.PQ, hdr.HLG):
            chroma = _chroma_for(self._model, self._analysis.frame)
            return self._masked(still_thresholds(self._model, luma, chroma))
        luma, slope = hdr.to_sdr(luma, display.transfer, display.full_range)
        if self._model.domain == "dct":
            slope = self.blocks.each(lambda size: expand(block_means(slope, size), size), luma)
        return self._masked(still_thresholds(self._model, luma) / slope)

    def _masked(self, spatial: Floats) -> Floats:
        link, frame = self._analysis.before, self._analysis.frame
        if self._model.domain == "pixel":
            previous = link.earlier.frame if link else frame
            return masking.temporal_masking(spatial, frame.levels(), previous.levels())
        if link and not link.is_cut:
            vectors = link.backward.vectors
        else:
            vectors = np.zeros((*map(block_count, spatial.shape), 2), np.float32)
        options = getattr(self._model.thresholds, "keywords", {})
        distance = options.get("distance") or viewing.DISTANCE
        rate = self._display.rate
        return self.blocks.each(
            lambda size: wei2009.temporal_masking(spatial, vectors, rate, distance, size), spatial
        )

    @once
    def pixels(self) -> Floats:
        if self._model.domain == "pixel":
            return self.native
        return domains.to_pixels(self.native, self.blocks)

    @once
    def floor(self) -> Floats:
        model, is_hdr = self._model.thresholds, self._display.transfer in (hdr.PQ, hdr.HLG)
        is_default = isinstance(model, BuiltIn) and not model.keywords
        if is_hdr or not (is_default and self._model.name == DEFAULT_MODEL):
            return self.pixels
        return masking.lowest_thresholds(self._analysis.luma8)

    @once
    def coefficients(self) -> Floats:
        if self._model.domain == "dct":
            return self.blocks.grown(self.native)
        return domains.to_coefficients(self.native)
