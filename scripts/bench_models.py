"""Time each model on one core, in multiples of scipy's Gaussian filter on the same picture.

python scripts/bench_models.py PHOTO [--size 1200x800] [--models A,B]
"""

import argparse
import os
import timeit

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OPENCV_FOR_THREADS_NUM"] = "1"

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

import jndenc
from jndenc.models import MODELS


def seconds(function, *arguments):
    function(*arguments)
    return min(timeit.repeat(lambda: function(*arguments), number=1, repeat=3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    parser.add_argument("--size", default="1200x800")
    parser.add_argument("--models", default=",".join(MODELS))
    options = parser.parse_args()
    size = tuple(map(int, options.size.split("x")))
    luma = np.asarray(Image.open(options.photo).convert("L").resize(size, Image.LANCZOS))
    unit = seconds(gaussian_filter, luma.astype(np.float64), 2)
    print(
        f"gaussian_filter: {1000 * unit:.1f} ms\n{'':12}{'ms':>8}{'multiple':>10}{'4× pixels':>11}"
    )
    for name in options.models.split(","):
        small, large = (seconds(jndenc.jnd_map, p, name) for p in (luma, np.tile(luma, (2, 2))))
        print(f"{name:12}{1000 * small:8.1f}{small / unit:10.1f}{large / small:10.1f}×")
