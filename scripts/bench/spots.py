"""Put each clip's worst spots side by side at equal size: the source, plain x264 and jndenc.

The pictures go into the folder OUT. The upper row is where jndenc is worst against plain, and the
lower where plain is worst against it.
"""

from pathlib import Path

import numpy as np
from PIL import Image

import jndenc
from jndenc.core.planes import crop_around
from jndenc.measure.scores import video_size
from jndenc.measure.spots import worst_spot
from scripts import common

CROP = (112, 160)


def row(spot, pictures):
    return np.hstack([rgb[crop_around(spot.centre, CROP, rgb.shape)] for rgb in pictures])


def sheet(name, source, crf):
    ours = common.scratch("ours.mkv")
    plain = common.scratch("plain.mkv")
    jndenc.encode(source, ours, jndenc.Encoder(crf=crf), overwrite=True)
    for _ in range(4):
        common.ffmpeg("-i", source, "-crf", f"{crf:.2f}", plain)
        ratio = video_size(plain)[0] / video_size(ours)[0]
        if abs(ratio - 1) < 0.015:
            break
        # About this many steps of CRF halve a file.
        crf += 5.5 * np.log2(ratio)
    upper = worst_spot(source, ours, plain)
    lower = worst_spot(source, plain, ours)
    places = [(spot.frame, spot.centre) for spot in (upper, lower)]
    print(f"{name}: plain is {ratio - 1:+.1%} in size; spots {places}", flush=True)
    top = row(upper, (upper.source, upper.rival, upper.encoded))
    bottom = row(lower, (lower.source, lower.encoded, lower.rival))
    return np.vstack([top, bottom])


def main(out: Path, clips: list[Path], crf: float = 27, frames: int = 72):
    out.mkdir(parents=True, exist_ok=True)
    source = common.scratch("source.mkv")
    for clip in clips:
        common.ffmpeg("-i", clip, "-an", "-frames:v", frames, *common.LOSSLESS, source)
        pixels = sheet(clip.stem, source, crf)
        Image.fromarray(pixels.repeat(2, 0).repeat(2, 1)).save(out / f"{clip.stem}.png")


if __name__ == "__main__":
    common.run_script(__doc__, main)
