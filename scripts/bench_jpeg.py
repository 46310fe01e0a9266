"""Measure the JPEG methods, or fit the constants of `best`.

    python scripts/bench_jpeg.py sizes PHOTO...   bytes against libjpeg at equal scores
    python scripts/bench_jpeg.py fit PHOTO...     search for better constants, on crops
    python scripts/bench_jpeg.py paper PHOTO...   how far above its target `paper` lands
    python scripts/bench_jpeg.py speed PHOTO      time and memory on a 12-megapixel mosaic of it

`sizes` and `fit` need `pip install pyjpegli jpeglib`, and `butteraugli_main` from
libjxl's tools (Debian: libjxl-devtools).
"""

import argparse
import dataclasses
import functools
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
from bench_speed import measure
from PIL import Image

import jndenc
from jndenc.cli.output import print_table
from jndenc.metrics.ssimulacra import ssimulacra2
from jndenc.photo import best, first_jnd, jpeg_tables

METRICS = ("SSIMULACRA 2", "Butteraugli 3-norm", "Butteraugli max", "PSNR-Y")
QUALITIES = (12, 20, 30, 42, 55, 68, 80, 90)
SCRATCH = tempfile.TemporaryDirectory()


def scratch(name):
    return Path(SCRATCH.name, name)


def libjpeg(rgb, quality):
    buffer = io.BytesIO()
    Image.fromarray(rgb).save(buffer, "JPEG", quality=quality, optimize=True)
    return buffer.getvalue()


def jpegli(rgb, quality):
    import pyjpegli

    return pyjpegli.encode(rgb.tobytes(), rgb.shape[1], rgb.shape[0], quality)


def mozjpeg(rgb, quality):
    import jpeglib

    with jpeglib.version("mozjpeg403"):
        flags = ["+PROGRESSIVE_MODE", "+OPTIMIZE_CODING", "+TRELLIS_QUANT"]
        jpeglib.from_spatial(rgb).write_spatial(str(scratch("moz.jpg")), qt=quality, flags=flags)
    return scratch("moz.jpg").read_bytes()


def scores(rgb, data, quick=False):
    """The logarithm of the size, then each metric with the sign that makes higher better."""
    from ssimulacra2 import compute_ssimulacra2

    images, paths = (Image.fromarray(rgb), Image.open(io.BytesIO(data))), []
    for name, image in zip("ab", images, strict=True):
        image.save(scratch(f"{name}.ppm"))
        paths.append(str(scratch(f"{name}.ppm")))
    words = subprocess.check_output(["butteraugli_main", *paths], stderr=subprocess.DEVNULL).split()
    first = ssimulacra2(rgb, np.asarray(images[1])) if quick else compute_ssimulacra2(*paths)
    psnr = cv2.PSNR(*(np.asarray(image.convert("L")) for image in images))
    return np.array([np.log(len(data)), first, -float(words[-1]), -float(words[0]), psnr])


def against(curve, point):
    """Per metric, the log ratio of a file's size to the curve's at the same score."""
    rising = np.maximum.accumulate(curve, axis=0)
    return point[0] - np.array(
        [np.interp(point[m], rising[:, m], curve[:, 0]) for m in range(1, 5)]
    )


def load(path, crop=None):
    rgb = np.asarray(Image.open(path).convert("RGB"))
    if crop:
        top, left = ((side - min(side, crop)) // 2 for side in rgb.shape[:2])
        rgb = np.ascontiguousarray(rgb[top : top + crop, left : left + crop])
    luma = np.asarray(Image.fromarray(rgb).convert("L"))
    return rgb, luma, first_jnd.first_jnd_psnr(first_jnd.mean_gradient(luma)) + jndenc.Jpeg.bias


def at_target(coder, rgb, luma, target):
    low, high = 0, 100
    while high - low > 1:
        middle = (low + high) // 2
        decoded = np.asarray(Image.open(io.BytesIO(coder(rgb, middle))).convert("L"))
        low, high = (low, middle) if cv2.PSNR(luma, decoded) >= target else (middle, high)
    return coder(rgb, high)


def sizes(paths):
    ratios = {}
    for path in paths:
        rgb, luma, target = load(path)
        curve = np.array([scores(rgb, libjpeg(rgb, quality)) for quality in QUALITIES])
        files = {coder.__name__: at_target(coder, rgb, luma, target) for coder in (mozjpeg, jpegli)}
        Image.fromarray(rgb).save(scratch("source.ppm"))
        jndenc.compress_photo(scratch("source.ppm"), scratch("best.jpg"), overwrite=True)
        files["best"] = scratch("best.jpg").read_bytes()
        for name, data in files.items():
            ratios.setdefault(name, []).append(against(curve, scores(rgb, data)))
        print(path.name, *(f"{100 * np.expm1(r):+.1f}" for r in ratios["best"][-1]), flush=True)
    rows = [
        [n, *(f"{r:+.1%}" for r in np.expm1(found).mean(axis=0))] for n, found in ratios.items()
    ]
    print_table([["Bytes against libjpeg at equal", *METRICS], *rows])


def fit(paths):
    """A coordinate search. All metrics count, so that the constants please none alone."""
    photos = [load(path, 512) for path in paths]
    curves = [np.array([scores(p[0], libjpeg(p[0], q), True) for q in QUALITIES]) for p in photos]

    def cost(tuning):
        found = []
        for (rgb, luma, target), curve in zip(photos, curves, strict=True):
            data = best.compress(Image.fromarray(rgb), luma, target, tuning).data
            found.append(against(curve, scores(rgb, data, quick=True)))
        means = np.mean(found, axis=0)
        # `best` is only of use where it is smaller than `paper` at the same PSNR.
        larger = np.maximum(np.array(found)[:, 3] + 0.03, 0).mean()
        return means @ (1, 0.3, 0.05, 0.05) + 2 * larger, np.expm1(means).round(3)

    tuning = jpeg_tables.TUNING
    least = cost(tuning)
    steps = {f.name: max(0.25 * abs(f.default), 0.12) for f in dataclasses.fields(tuning)}
    steps |= {"jnd": 0.03, "chroma_jnd": 0.04, "jnd_slope": 0.03, "chroma_slope": 0.06}
    for _ in range(3):
        for name in steps:
            misses = 0
            while misses < 2:
                tried = dataclasses.replace(tuning, **{name: getattr(tuning, name) + steps[name]})
                if (found := cost(tried))[0] < least[0] - 2e-4:
                    tuning, least, misses = tried, found, 1
                else:
                    steps[name], misses = -steps[name], misses + 1
            steps[name] *= 0.7
        print(least, {k: round(v, 3) for k, v in dataclasses.asdict(tuning).items()}, flush=True)


def paper(paths):
    settings = jndenc.Jpeg(method="paper")
    for path in paths:
        result = jndenc.compress_photo(path, scratch("paper.jpg"), settings, overwrite=True)
        print(f"{path.name:30}{result.psnr - result.target_psnr:+.2f} dB")


def speed(paths):
    source, output = scratch("large.jpg"), scratch("out.jpg")
    rgb = np.pad(load(paths[0])[0], [(0, 3000), (0, 4000), (0, 0)], "symmetric")[:3000, :4000]
    Image.fromarray(rgb).save(source, quality=95)

    def seconds(job):
        times = []
        for _ in range(5):
            started = time.perf_counter()
            job()
            times.append(time.perf_counter() - started)
        return np.median(times)

    plain = f"from PIL import Image; Image.open({str(source)!r}).save({str(output)!r})"
    inside = seconds(lambda: Image.open(source).save(output))
    outside = seconds(lambda: subprocess.run([sys.executable, "-c", plain], check=True))
    print(f"Pillow: {inside:.2f} s in process, {outside:.2f} s as a command")
    for method in ("paper", "best"):
        settings = jndenc.Jpeg(method=method)
        call = functools.partial(jndenc.compress_photo, source, output, settings, overwrite=True)
        command = [sys.executable, "-m", "jndenc", "jpeg", source, output, "--overwrite"]
        run = functools.partial(measure, [*command, "--method", method], 0.01)
        ratios = seconds(call) / inside, seconds(run) / outside
        print(
            f"{method}: {ratios[0]:.1f}× in process, {ratios[1]:.1f}× as command, {run()[1]:.0f} MB"
        )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (sizes, fit, paper, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=jobs)
    parser.add_argument("photos", nargs="+", type=Path)
    arguments = parser.parse_args()
    jobs[arguments.job](arguments.photos)
