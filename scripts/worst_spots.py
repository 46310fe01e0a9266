"""Put each clip's worst spots side by side at equal size: the source, plain x264 and jndenc.

    python scripts/worst_spots.py CLIP... --out FOLDER [--crf 27] [--frames 72]

The upper row is where jndenc is worst against plain, and the lower where plain is worst against it.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from clips import make_variant
from PIL import Image

import jndenc
from jndenc import ffmpeg
from jndenc.core.planes import crop_around
from jndenc.measure.scores import video_size
from jndenc.measure.spots import worst_spot

CROP = (112, 160)


def row(spot, pictures):
    return np.hstack([rgb[crop_around(spot.centre, CROP, rgb.shape)] for rgb in pictures])


def sheet(source, crf, folder):
    ours, plain = folder / "ours.mkv", folder / "plain.mkv"
    jndenc.encode(source, ours, jndenc.Encoder(crf=crf))
    for _ in range(4):
        ffmpeg.run(["-y", "-i", source, "-crf", f"{crf:.2f}", plain]).check_returncode()
        ratio = video_size(plain)[0] / video_size(ours)[0]
        if abs(ratio - 1) < 0.015:
            break
        crf += 5.5 * np.log2(ratio)
    upper = worst_spot(source, ours, plain)
    lower = worst_spot(source, plain, ours)
    places = [(spot.frame, spot.centre) for spot in (upper, lower)]
    print(f"{source.stem}: plain is {ratio - 1:+.1%} in size; spots {places}", flush=True)
    top = row(upper, (upper.source, upper.rival, upper.encoded))
    bottom = row(lower, (lower.source, lower.encoded, lower.rival))
    return np.vstack([top, bottom])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--crf", type=float, default=27)
    parser.add_argument("--frames", type=int, default=72)
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    for clip in options.clips:
        with tempfile.TemporaryDirectory() as name:
            source = make_variant(clip, "plain", name, frames=options.frames)
            pixels = sheet(source, options.crf, Path(name))
        Image.fromarray(pixels.repeat(2, 0).repeat(2, 1)).save(options.out / f"{clip.stem}.png")
