"""Search for better constants of the JPEG method `best`, on central crops of the photos.

It moves one constant at a time, or --only those named. After each round it prints the cost, the
bytes against libjpeg by each metric, and the constants, for `Tuning` in `photo/jpeg_tables.py`.
"""

import dataclasses
from pathlib import Path

import numpy as np
from PIL import Image

from jndenc.photo import best, jpeg_tables
from scripts import common

# All of `common.PHOTO_METRICS` count, so that the constants please none alone.
WEIGHTS = (1, 0.3, 0.05, 0.05)
# The usual first step would be too long for these.
SHORT_STEPS = {"jnd": 0.03, "chroma_jnd": 0.04, "jnd_slope": 0.03, "chroma_slope": 0.06}


def main(photos: list[Path], only: str = "", rounds: int = 3):
    crops = [common.load_photo(path, side=512) for path in photos]
    curves = [common.LibjpegCurve(rgb, quick=True) for rgb in crops]

    def judge(tuning):
        """The cost, and the changes in bytes."""
        ratios = []
        for rgb, curve in zip(crops, curves, strict=True):
            luma = common.luma_of(rgb)
            coded = best.compress(Image.fromarray(rgb), luma, common.default_psnr(luma), tuning)
            ratios.append(curve.log_ratios(coded.data))
        means = np.mean(ratios, axis=0)
        # `best` is only of use where it is smaller than `paper` at the same PSNR.
        too_large = np.mean([max(by_psnr + 0.03, 0) for *_, by_psnr in ratios])
        return means @ WEIGHTS + 2 * too_large, np.expm1(means).round(3)

    tuning = jpeg_tables.TUNING
    least, changes = judge(tuning)
    steps = {name: max(0.25 * abs(value), 0.12) for name, value in vars(tuning).items()}
    steps |= SHORT_STEPS
    for _ in range(rounds):
        for name in only.split(",") if only else steps:
            # A constant is left when both directions fail, or when a run of gains ends.
            misses = 0
            while misses < 2:
                tried = dataclasses.replace(tuning, **{name: getattr(tuning, name) + steps[name]})
                cost, its_changes = judge(tried)
                if cost < least - 2e-4:
                    tuning = tried
                    least = cost
                    changes = its_changes
                    misses = 1
                else:
                    steps[name] *= -1
                    misses += 1
            steps[name] *= 0.7
        constants = {name: round(value, 3) for name, value in vars(tuning).items()}
        print(f"{least:.4f}", changes, constants, flush=True)


if __name__ == "__main__":
    common.run_script(__doc__, main)
