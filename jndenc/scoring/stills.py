"""Photos as the visibility score takes them: a video that stands still."""

from fractions import Fraction

import cv2
import numpy as np
from PIL import Image

from jndenc.core.frame import Frame
from jndenc.core.viewing import Viewing
from jndenc.media.formats import FULL_RANGE, Colour, VideoFormat
from jndenc.scoring.visibility import SCORE, Visibility

_JPEG_COLOUR = Colour(range=FULL_RANGE, matrix=5)


def as_frame(image: Image.Image) -> tuple[Frame, VideoFormat]:
    luma, cr, cb = cv2.split(cv2.cvtColor(np.asarray(image.convert("RGB")), cv2.COLOR_RGB2YCrCb))
    video = VideoFormat(*image.size, "yuv444p", Fraction(1), Fraction(1), colour=_JPEG_COLOUR)
    return Frame((luma, cb, cr)), video


class PhotoScorer:
    """Scores any number of versions of one `source`."""

    def __init__(self, source: Image.Image, viewing: Viewing) -> None:
        frame, video = as_frame(source)
        self._scorer = SCORE.scorer(video, viewing)
        self._source = self._scorer.blended([self._scorer.view(frame)])

    def __call__(self, coded: Image.Image) -> Visibility:
        view = self._scorer.blended([self._scorer.view(as_frame(coded)[0])])
        return SCORE.visibility(self._scorer.compare(self._source, view).energies)
