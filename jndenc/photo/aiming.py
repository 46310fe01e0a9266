"""Aim a JPEG at the visibility score, by searching for the PSNR that gives it."""

import io
from collections.abc import Callable
from typing import NamedTuple

from PIL import Image

from jndenc.metrics import distortion, stills
from jndenc.photo.paper import Attempt
from jndenc.photo.photos import open_image
from jndenc.rc.search import Scale, search
from jndenc.rc.target import Target

# The search wants a setting that rises with the loss, so it gets the decibels below this.
_HIGHEST_DB = 60
_SCALE = Scale(highest=45, worth=1.4)


class Aimed(NamedTuple):
    psnr: float
    quality: int
    found: Attempt
    score: distortion.Distortion


def aim(
    image: Image.Image,
    compress: Callable[[float], tuple[int, Attempt]],
    target: Target,
    psnr: float,
) -> Aimed:
    """`compress` gives the quality and the file for a PSNR. `psnr` is a guess at one JND."""
    source, tried = stills.view(image, target.viewing), dict[float, Aimed]()

    def trial(below: float) -> float:
        quality, found = compress(_HIGHEST_DB - below)
        with open_image(io.BytesIO(found.data)) as decoded:
            score = distortion.of_still(source, stills.view(decoded, target.viewing))
        tried[below] = Aimed(_HIGHEST_DB - below, quality, found, score)
        return target.judged(*score)

    return tried[search(trial, target, _SCALE, _HIGHEST_DB - psnr)]
