"""Repeat the papers' experiments on your own photos and clips.

    python scripts/experiments.py ranking PHOTO... [--sheet F.png]   noise at 26 dB, every model
    python scripts/experiments.py jpeg PHOTO... [--quality N]        Jiang's smoothing before JPEG
    python scripts/experiments.py zeng PHOTO...                      the noise that models hide
    python scripts/experiments.py orderly PHOTO...                   Zeng's orderly pixels, if flat
    python scripts/experiments.py stages CLIP...                     BD-rate and time of each stage

`ranking` needs the extra `learned`. Photos are used in grey, cut to their central 512x512 pixels,
except by `jpeg`.
"""

import argparse
import io
import tempfile
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageOps
from scipy import ndimage

import jndenc
from jndenc.cli.output import print_table
from jndenc.filters.textbook.block_mean import block_mean
from jndenc.filters.textbook.noise import add_noise, shaped_noise
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.metrics.visibility import decibels
from jndenc.models import MODELS
from jndenc.reports.pages.compare_table import LABELS, summary_tables
from jndenc.settings import STAGES

# Jiang et al., table III: mean opinion scores at 26 dB, where 0 is the original.
JIANG_MOS = {"yang2005": -0.53, "zhang2005": -0.59, "wu2013": -0.49, "wu2017": -0.36, "klt": -0.25}
# Jiang et al., table V, at quality 1: bitrate saved, PSNR lost and G.
JIANG_JPEG = {"klt": "16.5%, 3.9%, 4.28", "wu2017": "42.9%, 14.9%, 2.88"}
# Zeng et al., table 1: PSNR above their own model's.
ZENG_GAPS = {"zeng2019": 0.0, "liu2010": 0.86, "wu2013": 1.19}


def grey(path, side=512):
    image = ImageOps.exif_transpose(Image.open(path)).convert("L")
    top, left = max(image.height - side, 0) // 2, max(image.width - side, 0) // 2
    return np.ascontiguousarray(np.asarray(image)[top : top + side, left : left + side])


def ranking(options):
    models, tiles = ["random", *MODELS, "klt:edges=1"], {}
    scores = {model: [] for model in models}
    with tempfile.TemporaryDirectory() as folder:
        clean, noisy = Path(folder, "clean.png"), Path(folder, "noisy.png")
        for path in options.files:
            Image.fromarray(grey(path)).save(clean)
            for model in models:
                jndenc.inject_noise(clean, noisy, model, psnr=26, overwrite=True)
                found = score(clean, noisy, PERCEPTUAL)
                scores[model].append([found[metric] for metric in PERCEPTUAL])
                tiles.setdefault(model, []).append(grey(noisy, 192))
    means = np.array([np.mean(scores[model], axis=0) for model in models])
    ranks = ((-means).argsort(axis=0).argsort(axis=0) + 1).mean(axis=1)
    rows = [["Model", *(LABELS[metric] for metric in PERCEPTUAL), "Mean rank", "Paper's MOS"]]
    for index in ranks.argsort():
        values = [f"{value:.1f}" for value in (*means[index], ranks[index])]
        rows.append([models[index], *values, str(JIANG_MOS.get(models[index], ""))])
    print_table(rows)
    sheet = Image.new("L", (192 * len(options.files), 208 * len(models)), 255)
    for row, index in enumerate(ranks.argsort()):
        ImageDraw.Draw(sheet).text((2, 208 * row + 2), models[index])
        for column, tile in enumerate(tiles[models[index]]):
            sheet.paste(Image.fromarray(tile), (192 * column, 208 * row + 16))
    sheet.save(options.sheet)
    print(f"Contact sheet: {options.sheet}")


def jpeg(options):
    def coded(pixels, original):
        buffer = io.BytesIO()
        Image.fromarray(pixels).save(buffer, "JPEG", quality=options.quality, optimize=True)
        return np.array([buffer.tell(), cv2.PSNR(original, np.asarray(Image.open(buffer)))])

    rows = [["Model", "Bitrate saved", "PSNR lost", "G", "Paper"]]
    for model, published in JIANG_JPEG.items():
        drops = []
        for luma in (grey(path, 1 << 16) for path in options.files):
            smooth = block_mean(luma, jndenc.jnd_map(luma, model))
            drops.append(100 * (1 - coded(cv2.convertScaleAbs(smooth), luma) / coded(luma, luma)))
        saved, lost = np.mean(drops, axis=0)
        rows.append([model, f"{saved:.1f}%", f"{lost:.1f}%", f"{saved / lost:.2f}", published])
    print_table(rows)


def ssim(a, b):
    """Wang et al.'s index, with their 11x11 Gaussian window."""

    def mean(plane):
        return cv2.GaussianBlur(plane, (11, 11), 1.5)

    a, b = a.astype(np.float32), b.astype(np.float32)
    product, squares = mean(a) * mean(b), mean(a) ** 2 + mean(b) ** 2
    contrast = (2 * (mean(a * b) - product) + 58.5225) / (mean(a * a + b * b) - squares + 58.5225)
    return float(np.mean(contrast * (2 * product + 6.5025) / (squares + 6.5025)))


def hidden_noise(luma, model):
    """The PSNR with noise of one JND, and with as much noise as leaves an SSIM of 0.9."""
    noise = shaped_noise(jndenc.jnd_map(luma, model), "pixel", np.random.default_rng(0))

    def attempt(scale):
        noisy, _, error = add_noise(luma, noise * scale, 255, None, np.random.default_rng(1))
        return ssim(luma, noisy), decibels(error)

    curve = np.array([attempt(scale) for scale in np.geomspace(4, 0.125, 11).tolist()])
    return attempt(1.0)[1], np.interp(0.9, *curve.T)


def zeng(options):
    means = {
        model: np.mean([hidden_noise(grey(path), model) for path in options.files], axis=0)
        for model in ZENG_GAPS
    }
    rows = [["Model", "PSNR at one JND", "PSNR at SSIM 0.9", "Above zeng2019", "Paper"]]
    for model, (plain, equal) in means.items():
        gap = f"{equal - means['zeng2019'][1]:+.2f}"
        rows.append([model, f"{plain:.2f}", f"{equal:.2f}", gap, f"{ZENG_GAPS[model]:+.2f}"])
    print_table(rows)


def orderly(options):
    """The share of `zeng2019`'s orderly pixels that are so only by Wu's cut-off for flat ones."""
    for path in options.files:
        parts = jndenc.jnd_parts(grey(path), "zeng2019")
        texture = parts["orderly_texture"] + parts["disorderly_texture"]
        slopes = [ndimage.prewitt(texture, axis, mode="nearest") for axis in (0, 1)]
        flat = np.hypot(*slopes) < 15
        print(f"{path.name:30}{flat[parts['complexity'] == 1].mean():.1%}")


def stages(options):
    choices = [jndenc.Processing(stages=name) for name in STAGES]
    _, *rows = summary_tables(jndenc.compare(options.files, choices=choices))[-1]
    for name, cells in zip(["Stage", *STAGES], zip(*rows, strict=True), strict=True):
        print(f"{name:20}", *(f"{cell:>12}" for cell in cells))
    print("The survey gives no BD-rates for these stages.")


if __name__ == "__main__":
    experiments = {
        function.__name__: function for function in (ranking, jpeg, zeng, orderly, stages)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--sheet", type=Path, default=Path("contact-sheet.png"))
    parser.add_argument("--quality", type=int, default=1)
    arguments = parser.parse_args()
    experiments[arguments.experiment](arguments)
    print("The test material differs from the papers', so the figures are not directly comparable.")
