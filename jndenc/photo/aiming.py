"""Aim a JPEG at the visibility score, by searching for the PSNR that gives it."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from jndenc.core.planes import Array
from jndenc.core.viewing import Viewing
from jndenc.metrics.custom_score import checked_score
from jndenc.photo import chroma
from jndenc.photo.methods import Coder
from jndenc.photo.paper import Attempt
from jndenc.photo.photos import open_image
from jndenc.rc.search import Scale, search
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import Visibility
from jndenc.scoring.stills import PhotoScorer

# The search wants a setting that rises with the loss, so it gets the decibels below this.
_HIGHEST_DB = 60
_SCALE = Scale(highest=45, worth=1.4)
# On ordinary photos, one JND lies at most this far below the predicted PSNR.
_PREDICTION_ERROR_DB = 2
_BAND, _SAMPLED_PIXELS = 128, 2_100_000


class AimedJpeg(NamedTuple):
    psnr: float
    quality: int
    found: Attempt
    score: Visibility


def _least_psnr(image: Image.Image, target: ParsedTarget, psnr: float) -> float:
    """The lowest PSNR for the guard on colour.

    The score hardly sees fine detail that is in colour alone, and would let the search erase it.
    The guard's limits still grow with a looser target, and as the picture is shown smaller.
    """
    looser = max(target.value, 1) / min(target.viewing.zoom(*image.size), 1)
    return psnr - _PREDICTION_ERROR_DB - chroma.HALVING_DB * math.log2(looser)


def aim_at_custom(
    image: Image.Image, luma: Array, method: str, target: ParsedTarget, psnr: float, name: str
) -> tuple[float, int, Attempt, float]:
    """The PSNR, quality, file and score that meet the user's own score of the photo `name`."""
    coder = Coder(image, luma, method, least_psnr=0)
    tried = {}

    def trial(below: float) -> float:
        assert target.score
        quality, found = coder.reach(_HIGHEST_DB - below)
        with open_image(io.BytesIO(found.data)) as decoded:
            pair = np.array(image.convert("RGB")), np.array(decoded.convert("RGB"))
        score = checked_score(target.score, *pair, name)
        tried[below] = _HIGHEST_DB - below, quality, found, score
        return score

    return tried[search(trial, target, _SCALE, _HIGHEST_DB - psnr)]


def sampled_score(image: Image.Image, data: bytes) -> float:
    """A JPEG's score on a desktop, from bands that make at most a few megapixels."""
    apart = _BAND * math.ceil(image.width * image.height / _SAMPLED_PIXELS)
    tops = range(0, image.height, apart)

    def banded(whole: Image.Image) -> Image.Image:
        boxes = [(0, top, whole.width, min(top + _BAND, whole.height)) for top in tops]
        bands = np.vstack([np.asarray(whole.crop(box)) for box in boxes])
        return Image.fromarray(bands)

    with open_image(io.BytesIO(data)) as decoded:
        return PhotoScorer(banded(image), Viewing())(banded(decoded)).jnd


def aim(
    image: Image.Image, luma: Array, method: str, target: ParsedTarget, psnr: float
) -> AimedJpeg:
    """`psnr` is a guess at one JND."""
    coder = Coder(image, luma, method, _least_psnr(image, target, psnr))
    score_of = PhotoScorer(image, target.viewing)
    tried: dict[float, AimedJpeg] = {}

    def trial(below: float) -> float:
        quality, found = coder.reach(_HIGHEST_DB - below)
        with open_image(io.BytesIO(found.data)) as decoded:
            score = score_of(decoded)
        tried[below] = AimedJpeg(_HIGHEST_DB - below, quality, found, score)
        return target.judged(*score)

    return tried[search(trial, target, _SCALE, _HIGHEST_DB - psnr)]
