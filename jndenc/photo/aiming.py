"""Find the file of a photo that just meets a target."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from jndenc.core.viewing import Viewing
from jndenc.metrics.custom_score import checked_score
from jndenc.photo import chroma
from jndenc.photo.codecs import Trial, Trials
from jndenc.photo.photos import Photo
from jndenc.rc.search import search
from jndenc.rc.target import ParsedTarget
from jndenc.scoring.stills import PhotoScorer

# On ordinary photos, one JND lies at most this far below the predicted PSNR.
_PREDICTION_ERROR_DB = 2
_BAND_ROWS = 128
_SAMPLED_PIXELS = 2_100_000


class Aimed(NamedTuple):
    """`jnd` is the file's visibility score and `score` the user's own, whichever was the target.

    `shortfall` words the target and the best score if it was missed, and is otherwise empty.
    """

    file: Trial
    jnd: float | None = None
    score: float | None = None
    shortfall: str = ""


def least_psnr(image: Image.Image, target: ParsedTarget | None, psnr: float) -> float:
    """The lowest PSNR for the guard on colour. `psnr` is the one predicted for a JND.

    The score hardly sees fine detail that is in colour alone, and would let the search erase it.
    The guard's limits still grow with a looser target, and as the picture is shown smaller.
    """
    if target is None:
        return psnr
    if target.score:
        return 0
    looser = max(target.value, 1) / min(target.viewing.zoom(*image.size), 1)
    return psnr - _PREDICTION_ERROR_DB - chroma.HALVING_DB * math.log2(looser)


def sampled_score(photo: Photo, data: bytes) -> float:
    """A file's score on a desktop, from bands that make at most a few megapixels."""
    image = photo.image
    apart = _BAND_ROWS * math.ceil(image.width * image.height / _SAMPLED_PIXELS)
    tops = range(0, image.height, apart)

    def banded(whole: Image.Image) -> Image.Image:
        boxes = [(0, top, whole.width, min(top + _BAND_ROWS, whole.height)) for top in tops]
        bands = np.vstack([np.asarray(whole.crop(box)) for box in boxes])
        return Image.fromarray(bands)

    return PhotoScorer(banded(image), Viewing())(banded(photo.as_shown(data))).jnd


def at_psnr(trials: Trials, psnr: float) -> Aimed:
    file = trials.for_psnr(psnr)
    is_short = file.psnr < psnr
    return Aimed(
        file, shortfall=f"{psnr:.2f} dB; the best is {file.psnr:.2f} dB" if is_short else ""
    )


def at_own_score(photo: Photo, trials: Trials, target: ParsedTarget, name: str) -> Aimed:
    """`name` is the photo's, for an error in the user's function."""
    tried = {}

    def trial(setting: float) -> float:
        assert target.score
        file = trials.at(setting)
        source, coded = (
            np.array(i.convert("RGB")) for i in (photo.image, photo.as_shown(file.data))
        )
        score = checked_score(target.score, source, coded, name)
        shortfall = (
            f"score={target.value:g}; the best is {score:.4g}" if score < target.value else ""
        )
        tried[setting] = Aimed(file, score=score, shortfall=shortfall)
        return score

    return tried[search(trial, target, trials.scale, trials.guess)]


def at_jnd(photo: Photo, trials: Trials, target: ParsedTarget) -> Aimed:
    score_of = PhotoScorer(photo.image, target.viewing)
    tried = {}

    def trial(setting: float) -> float:
        file = trials.at(setting)
        score = score_of(photo.as_shown(file.data))
        judged = target.judged(*score)
        shortfall = f"jnd={target.value:.3g}; the best is {judged:.2f}"
        tried[setting] = Aimed(file, score.jnd, None, shortfall if target.is_missed(*score) else "")
        return judged

    return tried[search(trial, target, trials.scale, trials.guess)]
