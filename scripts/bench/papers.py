"""Repeat the papers' experiments on your own photos and clips.

Photos are used in grey, cut to their central 512×512 pixels, except by `jpeg`. The material differs
from the papers', so the figures are not directly comparable.
"""

import functools
import io
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

import jndenc
from jndenc.filters.textbook.block_mean import block_mean
from jndenc.filters.textbook.noise import add_noise, shaped_noise
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.metrics.visibility import decibels
from jndenc.models import MODELS
from jndenc.settings import STAGES
from scripts import common

# Jiang et al., table III: mean opinion scores at 26 dB, where 0 is the original.
JIANG_MOS = {"yang2005": -0.53, "zhang2005": -0.59, "wu2013": -0.49, "wu2017": -0.36, "klt": -0.25}
# Jiang et al., table V, at quality 1: bitrate saved, PSNR lost and G.
JIANG_JPEG = {"klt": "16.5%, 3.9%, 4.28", "wu2017": "42.9%, 14.9%, 2.88"}
# Zeng et al., table 1: PSNR above their own model's.
ZENG_GAPS = {"zeng2019": 0.0, "liu2010": 0.86, "wu2013": 1.19}
# On the contact sheet, the side of a picture and the height of its label.
TILE = 192
LABEL = 16


def grey(path):
    return common.load_photo(path, "L", 512)


def ranking(
    photos: list[Path],
    sheet: Path = Path("contact-sheet.png"),
    models: str = ",".join(["random", *MODELS, "klt:edges=1"]),
):
    """Noise at 26 dB, shaped by every model. `hvs-sd` needs the extra `learned`."""
    names = models.split(",")
    noisy = common.scratch("noisy.png")
    picture = Image.new("L", (TILE * len(photos), (LABEL + TILE) * len(names)), 255)
    scores = np.zeros((len(photos), len(names), len(PERCEPTUAL)))
    for column, path in enumerate(photos):
        clean = common.saved(grey(path), "clean.png")
        for row, model in enumerate(names):
            jndenc.inject_noise(clean, noisy, model, psnr=26, overwrite=True)
            found = score(clean, noisy, PERCEPTUAL)
            scores[column, row] = [found[metric] for metric in PERCEPTUAL]
            top = (LABEL + TILE) * row
            tile = Image.fromarray(common.load_photo(noisy, "L", TILE))
            picture.paste(tile, (TILE * column, top + LABEL))
            if column == 0:
                ImageDraw.Draw(picture).text((2, top + 2), model)
    picture.save(sheet)
    means = scores.mean(axis=0)
    ranks = ((-means).argsort(axis=0).argsort(axis=0) + 1).mean(axis=1)
    common.print_row("", [*PERCEPTUAL, "mean rank", "paper's MOS"])
    for row in ranks.argsort():
        published = str(JIANG_MOS.get(names[row], ""))
        common.print_row(names[row], [*means[row], ranks[row], published], ".1f")


def jpeg(photos: list[Path], quality: int = 1):
    """Jiang's smoothing before JPEG."""

    def size_and_psnr(pixels, original):
        data = common.libjpeg(pixels, quality)
        return np.array([len(data), cv2.PSNR(original, common.load_photo(io.BytesIO(data), "L"))])

    common.print_row("", ["% saved", "% of PSNR", "G", "paper"])
    for model, published in JIANG_JPEG.items():
        drops = []
        for path in photos:
            luma = common.load_photo(path, "L")
            smooth = cv2.convertScaleAbs(block_mean(luma, jndenc.jnd_map(luma, model)))
            drops.append(100 * (1 - size_and_psnr(smooth, luma) / size_and_psnr(luma, luma)))
        saved, lost = np.mean(drops, axis=0)
        common.print_row(model, [saved, lost, saved / lost, published], ".1f")


def hidden_noise(luma, model):
    """The PSNR with noise of one JND, and with as much noise as leaves an SSIM of 0.9."""
    noise = shaped_noise(jndenc.jnd_map(luma, model), "pixel", np.random.default_rng(0))
    # Zeng et al. use the SSIM of Wang et al., whose window is a Gaussian.
    window = functools.partial(cv2.GaussianBlur, ksize=(11, 11), sigmaX=1.5)

    def attempt(scale):
        noisy, _, error = add_noise(luma, noise * scale, 255, None, np.random.default_rng(1))
        return common.ssim(luma, noisy, window), decibels(error)

    curve = np.array([attempt(scale) for scale in np.geomspace(4, 0.125, 11).tolist()])
    _, at_one_jnd = attempt(1.0)
    return at_one_jnd, np.interp(0.9, *curve.T)


def zeng(photos: list[Path]):
    """The noise that models hide, as a PSNR."""
    common.print_row("", ["at one JND", "SSIM 0.9", "over Zeng", "paper"])
    for model, published in ZENG_GAPS.items():
        at_one_jnd, at_ssim = np.mean([hidden_noise(grey(path), model) for path in photos], axis=0)
        if model == "zeng2019":
            zengs = at_ssim
        common.print_row(model, [at_one_jnd, at_ssim, at_ssim - zengs, published], ".2f")


def orderly(photos: list[Path]):
    """The share of `zeng2019`'s orderly pixels that are so only by Wu's cut-off for flat ones."""
    for path in photos:
        parts = jndenc.jnd_parts(grey(path), "zeng2019")
        texture = parts["orderly_texture"] + parts["disorderly_texture"]
        slopes = [ndimage.prewitt(texture, axis, mode="nearest") for axis in (0, 1)]
        flat = np.hypot(*slopes) < 15
        common.print_row(path.name, [flat[parts["complexity"] == 1].mean()], ".1%")


def stages(clips: list[Path], only: str = ",".join(STAGES)):
    """The BD-rates of each stage alone. The survey gives none for them."""
    names = only.split(",")
    savings = jndenc.compare(clips, choices=[jndenc.Processing(stages=n) for n in names]).mean
    common.print_row("", savings[0].bd_rate)
    for name, saving in zip(names, savings, strict=True):
        common.print_row(name, ["" if rate is None else rate for rate in saving.bd_rate.values()])


if __name__ == "__main__":
    common.run_script(__doc__, ranking, jpeg, zeng, orderly, stages)
