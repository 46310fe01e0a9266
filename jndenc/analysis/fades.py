"""Follow a fade as the encoders do: with a gain and an offset on a P frame's reference."""

import cv2
import numpy as np

from jndenc.core.imaging.warp import BORDER
from jndenc.core.planes import Array

# A smaller change, in levels, is not worth a second look.
_LEAST_CHANGE = 1.0
# H.264's weights end here.
_MOST_GAIN = 127.0


def _levels(pyramid: list[Array]) -> tuple[float, float]:
    mean, deviation = cv2.meanStdDev(pyramid[-1][BORDER:-BORDER, BORDER:-BORDER])
    return mean.item(), deviation.item()


def relit(reference: list[Array], frame: list[Array]) -> list[Array] | None:
    """A `motion.pyramid` with the brightness and contrast of another; None if it has them."""
    (mean, deviation), (old_mean, old_deviation) = _levels(frame), _levels(reference)
    if abs(mean - old_mean) + abs(deviation - old_deviation) < _LEAST_CHANGE:
        return None
    gain = min(deviation / max(old_deviation, 1), _MOST_GAIN)
    table = np.clip(np.rint((np.arange(256) - old_mean) * gain + mean), 0, 255).astype(np.uint8)
    return [cv2.LUT(level, table) for level in reference]
