"""Compare a model's map with the one that its authors' code gives for the same grey picture.

    python scripts/check_model.py MODEL PHOTO MAP.mat

MAP.mat holds that map as its only variable, as from Octave's `save -v7 MAP.mat jnd`.
"""

import argparse

import numpy as np
from PIL import Image
from scipy.io import loadmat

import jndenc

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "photo", "map"):
        parser.add_argument(name)
    options = parser.parse_args()
    (theirs,) = (value for name, value in loadmat(options.map).items() if name[0] != "_")
    ours = jndenc.jnd_map(np.asarray(Image.open(options.photo).convert("L")), options.model)
    print(f"The mean error is {np.abs(ours - theirs).mean() / theirs.mean():.3%} of the mean JND")
