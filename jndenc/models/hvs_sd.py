"""Jin et al., "HVS-inspired signal degradation network…", 2022. The networks are in `learned`."""

import functools
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, floats
from jndenc.models import Chroma, Parts
from jndenc.models.learned import require_torch

if TYPE_CHECKING:
    from jndenc.models.learned.networks import HvsSdNetwork

_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)
# torch uses every core for one picture, so more at once would only take memory.
_ONE_AT_A_TIME = threading.Lock()


@functools.lru_cache(maxsize=2)
def _load(path: Path, changed: int) -> "HvsSdNetwork":
    from jndenc.models.learned import networks, weights

    return weights.load_network(path).to(networks.device())


def prepare(weights: str = "") -> "HvsSdNetwork":
    require_torch("the model hvs-sd")
    from jndenc.models.learned.weights import SHIPPED

    path = Path(weights) if weights else SHIPPED
    return _load(path.absolute(), path.stat().st_mtime_ns if path.exists() else 0)


def _rgb(luma: Array, chroma: Chroma) -> Array:
    if chroma is None:
        return np.dstack([luma] * 3)
    cb, cr = (cv2.resize(floats(plane), luma.shape[::-1]) - 127.5 for plane in chroma)
    rgb = cv2.cvtColor(cv2.merge([floats(luma), cr, cb]), cv2.COLOR_YCrCb2RGB)
    return np.clip(rgb, 0, 255, out=rgb)


def parts(luma: Array, chroma: Chroma, weights: str = "") -> Parts:
    """The thresholds of red, green and blue, the two maps that guide them, and the codec's view."""
    with _ONE_AT_A_TIME:
        network = prepare(weights)
        from jndenc.models.learned.inference import analyse

        return analyse(network, _rgb(luma, chroma))


def thresholds(luma: Array, chroma: Chroma = None, *, weights: str = "") -> Floats:
    """The error in luma when red, green and blue move by their thresholds, with random signs."""
    return np.sqrt(np.square(parts(luma, chroma, weights)["rgb"]) @ _LUMA_WEIGHTS**2)
