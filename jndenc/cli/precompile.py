"""Run each common job on a tiny picture, so that its kernels are compiled and cached."""

from fractions import Fraction

import numpy as np
from PIL import Image

from jndenc.engine.plan import plan_encode
from jndenc.engine.stages.pipeline import warm_up
from jndenc.media.formats import VideoFormat
from jndenc.photo import best
from jndenc.settings import Encoder, Processing


def rehearse(everything: bool) -> None:
    # A bitrate has the CRF estimated, and other encoders get another filter.
    encoders = [Encoder(), Encoder(bitrate="1M"), Encoder(codec="libvpx-vp9")]
    for pix_fmt in ("yuv420p", "yuv420p10le") if everything else ("yuv420p",):
        video = VideoFormat(96, 64, pix_fmt, Fraction(1, 25), Fraction(25))
        for encoder in encoders if everything else encoders[:2]:
            plan = plan_encode(video, encoder, Processing())
            warm_up(plan.working, plan.processing, plan.config)
    if everything:
        image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8))
        best.compress(image, np.asarray(image.convert("L")), 35)
