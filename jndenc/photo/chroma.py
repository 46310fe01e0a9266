"""ColourGuard a JPEG's colours, which a target in luma does not see.

A file is decoded and compared with its source. Where colour has suffered, it is coded again within
tighter `Bounds`. Nearly all photos pass at once; text, drawings and flat colours do not.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from PIL import Image

from jndenc.core.planes import Array, Floats, block_means, floats, pad

# The limits are errors in 8-bit levels at this luma PSNR, and halve with each `HALVING_DB` more.
# They were set just above what ordinary photos have.
_USUAL_DB, HALVING_DB = 35, 12
# The RMS error of chroma, over the picture and in its worst block.
_OVERALL, _SPOT = 4.0, 12.0
# The scale of the limits for the busiest pictures. Text is among them, and hides no colour, so up
# to here the limit over the picture does not grow.
_BUSIEST = 1.3
# Luma's variance in a block adds this share of itself to the squared error allowed there.
_MASKING = 0.36
# The shift of a flat area. Less than 1 is dear in a smooth photo, and 2 is up to 4 in blue.
_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 2.0, 1.25, 1.9
# The mean shift of the whole picture counts this much more.
_WHOLE_WEIGHT = 1.5
_FLAT_VARIANCE = 16
# A DC step of 8 is one level.
_FIRST_DC, _FINE_DC = 16, 8
# Halving chroma may use this share of a limit, since quantising adds to it.
_HALVING_SHARE = 0.75
# The first bound on chroma's steps, at the usual PSNR.
_FIRST_STEP = 64
_STRIP_ROWS = 64


@dataclass(frozen=True)
class Bounds:
    """What a coder may do: halve chroma, and use steps up to these in chroma and in any DC."""

    may_halve: bool = True
    step: int = 255
    dc_step: int = 255

    def applied(self, steps: Array, channel: int) -> Array:
        """`steps` is the flat table of Y, Cb or Cr, with DC first."""
        bounded = np.minimum(steps, self.step) if channel else steps.copy()
        bounded[0] = min(bounded[0], self.dc_step)
        return bounded


UNBOUNDED = Bounds()


def halved(plane: Floats) -> tuple[Floats, Floats]:
    """The half-size plane that a decoder enlarges to about `plane`, and what means would miss."""
    half = block_means(plane, 2)
    missed = plane - cv2.resize(half, plane.shape[::-1])
    return half + block_means(missed, 2), missed


def _strips(pixels: Array) -> Iterator[Array]:
    """Y, Cr and Cb. Strips stay in the cache, where whole planes of floats would not."""
    for top in range(0, len(pixels), _STRIP_ROWS):
        yield cv2.cvtColor(pad(pixels[top : top + _STRIP_ROWS]), cv2.COLOR_RGB2YCrCb)


def _moments(strips: Iterator[Array]) -> tuple[Floats, Floats]:
    """The mean and the mean square of each 8×8 block, as (rows, columns, 3)."""
    found = [(block_means(s, 8), block_means(s * s, 8)) for s in map(floats, strips)]
    means, squares = zip(*found, strict=True)
    return np.vstack(means), np.vstack(squares)


class ColourGuard:
    """Judges the files made from one grey or RGB `image`."""

    def __init__(self, image: Image.Image) -> None:
        self._pixels = np.asarray(image if image.mode == "RGB" else image.convert("RGB"))
        means, squares = _moments(_strips(self._pixels))
        self._masking = _MASKING * np.maximum(squares[..., 0] - means[..., 0] ** 2, 0)
        variance = block_means(squares, 2) - block_means(means, 2) ** 2
        self._flat = variance.sum(axis=2) < _FLAT_VARIANCE

    def _errors(self, data: bytes) -> tuple[Floats, float]:
        """Each block's squared error in chroma, and the shift of a flat area or of the whole."""
        decoded = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)
        assert decoded is not None
        cv2.cvtColor(decoded, cv2.COLOR_BGR2RGB, decoded)
        pairs = zip(_strips(self._pixels), _strips(decoded), strict=True)
        means, squares = _moments(cv2.subtract(a, b, dtype=cv2.CV_32F) for a, b in pairs)
        shifts = block_means(means, 2)
        # The ground behind text is nowhere flat, and shifts as a whole.
        whole = _WHOLE_WEIGHT * np.abs(shifts.mean(axis=(0, 1))).max()
        shift = max(np.abs(shifts[self._flat]).max(initial=0), whole)
        return squares[..., 1:].mean(axis=2), float(shift)

    @functools.cached_property
    def _halving_errors(self) -> Floats:
        _, *planes = cv2.split(cv2.cvtColor(pad(self._pixels), cv2.COLOR_RGB2YCrCb))
        cr, cb = (block_means(halved(floats(plane))[1] ** 2, 8) for plane in planes)
        return (cr + cb) / 2

    def _excess(self, errors: Floats, scale: float) -> float:
        """The RMS error as a multiple of its limit, in the picture or the worst block."""
        overall = errors.mean() / (_OVERALL * min(scale, max(scale / _BUSIEST, 1))) ** 2
        spot = (errors / ((_SPOT * scale) ** 2 + self._masking)).max()
        return float(np.sqrt(max(overall, spot)))

    def tighter(self, bounds: Bounds, data: bytes, psnr: float) -> Bounds:
        """The bounds for the next try; the same if `data` passes, or if none are tighter.

        `data` was coded within `bounds`, for a luma PSNR of `psnr`.
        """
        scale = 2 ** ((_USUAL_DB - psnr) / HALVING_DB)
        errors, shift = self._errors(data)
        if shift > np.clip(_SHIFT * scale, _LEAST_SHIFT, _MOST_SHIFT):
            bounds = replace(bounds, dc_step=max(min(bounds.dc_step // 2, _FIRST_DC), _FINE_DC))
        excess = self._excess(errors, scale)
        if excess <= 1:
            return bounds
        if bounds.may_halve and self._excess(self._halving_errors, scale) > _HALVING_SHARE:
            return replace(bounds, may_halve=False)
        # The error grows a little slower than the step, and a file that just fails still moves on.
        step = min(bounds.step / np.clip(excess**1.3, 1.25, 3), _FIRST_STEP * scale)
        return replace(bounds, step=max(int(step), 1))
