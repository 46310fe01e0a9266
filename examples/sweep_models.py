"""Find out which JND model saves bits, with one of your own among them, and plot the answer.

python examples/sweep_models.py FOLDER CLIP…

It needs pandas and matplotlib. Add a model and run it again: only the new encodes are made.
"""

import sys
from pathlib import Path

import cv2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jndenc

METRICS = {"vmaf_neg": "VMAF-NEG", "ssim": "SSIM", "xpsnr": "XPSNR", "ssimu2": "SSIMULACRA 2"}


def contrast_thresholds(luma: np.ndarray) -> np.ndarray:
    """Errors hide in local contrast."""
    return 3 + cv2.blur(np.abs(luma - cv2.blur(luma, (5, 5))), (5, 5)) / 4


folder = Path(sys.argv[1])
clips = sys.argv[2:]
models = ["yang2005", "wei2009", "klt", jndenc.Model("contrast", contrast_thresholds)]
choices = [jndenc.Processing(stages="qp-jnd", model=model) for model in models]
comparison = jndenc.compare(clips, jndenc.Encoder(crf=26), choices, codecs=(), max_frames=120)
folder.mkdir(exist_ok=True)
comparison.write_csv(folder / "sweep.csv", overwrite=True)

_, (curves, bars) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")

encodes = pd.DataFrame(comparison.rows())
first_clip = encodes[encodes["clip"] == encodes["clip"][0]]
for model, points in first_clip.groupby("model"):
    curves.plot(points["bytes"] / 1000, points["xpsnr"], marker="o", label=model or "plain x264")
curves.set(title="The first clip", xlabel="kB", ylabel="XPSNR, dB")
curves.legend()

# A metric whose curves could not be compared has None, which becomes a gap.
savings = pd.DataFrame({saving.model: saving.bd_rate for saving in comparison.mean}, dtype=float)
savings.loc[list(METRICS)].rename(METRICS).T.plot.barh(ax=bars)
bars.axvline(0, color="black")
bars.set(title="All clips", xlabel="Change in bytes at equal quality, %; negative is a saving")

plt.savefig(folder / "sweep.png")
