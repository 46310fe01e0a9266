"""Time the JND models, and hold them against what others measured."""

import os

# The libraries read these when they are imported.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OPENCV_FOR_THREADS_NUM"] = "1"

import timeit
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter

import jndenc
from jndenc.models import MODELS, zhao2011
from scripts import common


def seconds(function, *arguments):
    # The first call may compile a kernel.
    function(*arguments)
    return min(timeit.repeat(lambda: function(*arguments), number=1, repeat=3))


def speed(photo: Path, size: str = "1200x800", models: str = ",".join(MODELS)):
    """Each model's time on one core, in multiples of scipy's Gaussian filter."""
    luma = np.asarray(Image.open(photo).convert("L").resize(common.dimensions(size), Image.LANCZOS))
    unit = seconds(gaussian_filter, luma.astype(np.float64), 2)
    common.print_row(f"gaussian_filter: {1000 * unit:.1f} ms", ["ms", "multiple", "4× pixels"])
    for name in models.split(","):
        small = seconds(jndenc.jnd_map, luma, name)
        large = seconds(jndenc.jnd_map, np.tile(luma, (2, 2)), name)
        common.print_row(name, [1000 * small, small / unit, large / small], ".1f")


def reference(model: str, photo: Path, mat: Path):
    """A model's map of a grey photo, against the one that its authors' code gives.

    The file MAT holds that map as its only variable, as from Octave's `save -v7 MAT jnd`.
    """
    (theirs,) = (value for name, value in loadmat(mat).items() if not name.startswith("_"))
    ours = jndenc.jnd_map(common.load_photo(photo, "L"), model)
    print(f"The mean error is {np.abs(ours - theirs).mean() / theirs.mean():.3%} of the mean JND")


def stereo(left: Path, right: Path, npz: Path):
    """The disparity that `zhao2011` finds. NPZ holds the left view's true one as its only array."""
    (known,) = np.load(npz).values()
    found = zhao2011.disparity(common.load_photo(left, "L"), common.load_photo(right, "L"))
    misses = np.abs(found - known)[np.isfinite(known)]
    print(f"{np.mean(misses < 1):.0%} are within 1 pixel, and {np.mean(misses < 2):.0%} within 2")
    print(f"{np.isnan(misses).mean():.0%} have no match")


if __name__ == "__main__":
    common.run_script(__doc__, speed, reference, stereo)
