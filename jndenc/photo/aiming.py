"""Aim a JPEG at the visibility score, by searching for the PSNR that gives it."""

import io
import math
from typing import NamedTuple

from PIL import Image

from jndenc.core.planes import Array
from jndenc.metrics import distortion, stills
from jndenc.photo import chroma
from jndenc.photo.methods import Coder
from jndenc.photo.paper import Attempt
from jndenc.photo.photos import open_image
from jndenc.rc.search import Scale, search
from jndenc.rc.target import Target

# The search wants a setting that rises with the loss, so it gets the decibels below this.
_HIGHEST_DB = 60
_SCALE = Scale(highest=45, worth=1.4)
# On ordinary photos, one JND lies at most this far below the predicted PSNR.
_PREDICTION_ERROR_DB = 2


class Aimed(NamedTuple):
    psnr: float
    quality: int
    found: Attempt
    score: distortion.Distortion


def _least_psnr(image: Image.Image, target: Target, psnr: float) -> float:
    """The lowest PSNR for the guard on colour.

    The score hardly sees fine detail that is in colour alone, and would let the search erase it.
    The guard's limits still grow with a looser target, and as the picture is shown smaller.
    """
    looser = max(target.value, 1) / min(target.viewing.zoom(*image.size), 1)
    return psnr - _PREDICTION_ERROR_DB - chroma.HALVING_DB * math.log2(looser)


def aim(image: Image.Image, luma: Array, method: str, target: Target, psnr: float) -> Aimed:
    """`psnr` is a guess at one JND."""
    coder = Coder(image, luma, method, _least_psnr(image, target, psnr))
    source, tried = stills.view(image, target.viewing), dict[float, Aimed]()

    def trial(below: float) -> float:
        quality, found = coder.reach(_HIGHEST_DB - below)
        with open_image(io.BytesIO(found.data)) as decoded:
            score = distortion.of_still(source, stills.view(decoded, target.viewing))
        tried[below] = Aimed(_HIGHEST_DB - below, quality, found, score)
        return target.judged(*score)

    return tried[search(trial, target, _SCALE, _HIGHEST_DB - psnr)]
