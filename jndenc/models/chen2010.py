"""Chen and Guillemot, "Perceptually-friendly H.264/AVC video coding…", IEEE TCSVT 20(6), 2010."""

import cv2
import numpy as np

from jndenc.core.errors import UsageError
from jndenc.core.planes import Array, Floats, floats
from jndenc.models import Parts, masking, viewing
from jndenc.models.saliency import spectral_residual


def _fixated(luma: Array, fixations: str) -> Array:
    """A mask of the fixations: those given, or the upper half of the saliency scale."""
    if not fixations:
        saliency = spectral_residual(luma)
        return saliency >= saliency.max() / 2
    mask = np.zeros(luma.shape, bool)
    for point in fixations.split("/"):
        try:
            x, y = map(float, point.split(","))
        except ValueError:
            x = y = -1
        if not (0 <= x <= 1 and 0 <= y <= 1):
            raise UsageError(
                f"cannot read the fixation {point!r}; write X,Y/X,Y as shares of width and "
                "height, such as 0.5,0.5"
            )
        mask[round(y * (luma.shape[0] - 1)), round(x * (luma.shape[1] - 1))] = True
    return mask


def parts(
    luma: Array, chroma: object = None, fixations: str = "", distance: float = viewing.DISTANCE
) -> Parts:
    bg = masking.background(luma)
    contrast = masking.contrast_masking(masking.max_gradient(luma), bg, offset=0.25)
    fixated, pixels = _fixated(luma, fixations), distance * len(luma)
    radius = cv2.distanceTransform((~fixated).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)

    def cutoff(degrees: Array | float) -> Array:
        """The highest frequency that the eye resolves and the display shows."""
        return np.minimum(2.3 * 4.158883 / (0.106 * (degrees + 2.3)), np.pi * pixels / 360)

    coarseness = 2 - cutoff(np.degrees(np.arctan(radius / pixels))) / float(cutoff(0.0))
    power = 0.5 + np.exp(-((np.log2(bg + 1) - 7) ** 2) / (2 * 0.8**2)) / (0.8 * 2.506628)
    return {
        "fixations": fixated,
        "spatial": np.maximum(masking.luminance_adaptation(bg, depth=14, floor=2), contrast),
        "foveation": floats(coarseness**power),
    }


def thresholds(luma: Array, *, fixations: str = "", distance: float = viewing.DISTANCE) -> Floats:
    """Pixel thresholds, seen from `distance` picture heights."""
    found = parts(luma, None, fixations, distance)
    return found["spatial"] * found["foveation"]
