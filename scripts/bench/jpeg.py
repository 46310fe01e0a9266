"""Measure the JPEG methods, and AVIF against them."""

import bisect
import functools
import io
import sys
import time
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import jndenc
from jndenc.core.viewing import Viewing
from jndenc.metrics.ssimulacra import ssimulacra2
from jndenc.scoring.stills import PhotoScorer
from scripts import common


def jpegli(rgb, quality):
    import pyjpegli

    return pyjpegli.encode(rgb.tobytes(), rgb.shape[1], rgb.shape[0], quality)


def mozjpeg(rgb, quality):
    import jpeglib

    path = common.scratch("mozjpeg.jpg")
    with jpeglib.version("mozjpeg403"):
        flags = ["+PROGRESSIVE_MODE", "+OPTIMIZE_CODING", "+TRELLIS_QUANT"]
        jpeglib.from_spatial(rgb).write_spatial(str(path), qt=quality, flags=flags)
    return path.read_bytes()


RIVALS = {"mozjpeg": mozjpeg, "jpegli": jpegli, "libjpeg": common.libjpeg}


def at_default_target(coder, rgb):
    """The file of the lowest quality that reaches the PSNR at which jndenc aims."""
    luma = common.luma_of(rgb)

    def psnr(quality):
        return cv2.PSNR(luma, common.load_photo(io.BytesIO(coder(rgb, quality)), "L"))

    return coder(rgb, bisect.bisect_left(range(100), common.default_psnr(luma), lo=1, key=psnr))


def sizes(photos: list[Path], rivals: str = "mozjpeg,jpegli"):
    """Bytes against libjpeg at equal scores. The rivals need `pip install pyjpegli jpeglib`."""
    output = common.scratch("out.jpg")
    changes = {}
    print("Bytes in % at equal", ", ".join(common.PHOTO_METRICS))
    for path in photos:
        rgb = common.load_photo(path)
        curve = common.LibjpegCurve(rgb)
        jndenc.compress_photo(common.saved(rgb, "in.ppm"), output, overwrite=True)
        files = {name: at_default_target(RIVALS[name], rgb) for name in rivals.split(",")}
        files["jndenc"] = output.read_bytes()
        for name, data in files.items():
            changes.setdefault(name, []).append(100 * np.expm1(curve.log_ratios(data)))
        common.print_row(f"  jndenc on {path.name}", changes["jndenc"][-1])
    for name, rows in changes.items():
        common.print_row(name, np.mean(rows, axis=0))


def paper(photos: list[Path]):
    """How many dB above its target the method `paper` lands."""
    settings = jndenc.Jpeg(method="paper")
    for path in photos:
        result = jndenc.compress_photo(path, common.scratch("out.jpg"), settings, overwrite=True)
        common.print_row(path.name, [result.psnr - result.target_psnr], "+.2f")


def avif(photos: list[Path], target: str = "jnd"):
    """AVIF against our JPEG, under a target and at the predicted PSNR. Totals are by bytes."""
    common.print_row("", ["bytes, %", "JPEG's JND", "AVIF's", "JPEG's S2", "AVIF's", "CPU time"])
    for settings in (jndenc.Jpeg(target=target), jndenc.Jpeg()):
        cases = [(path, suffix, settings) for path in photos for suffix in (".jpg", ".avif")]
        rows = np.reshape(common.in_parallel(measure_photo, cases), (len(photos), 2, -1))
        size, jnd, ssimulacra, seconds = rows.mean(axis=0).T
        cells = [100 * (size[1] / size[0] - 1), *jnd, *ssimulacra, seconds[1] / seconds[0]]
        common.print_row(settings.target or "predicted", cells, ".2f")


def measure_photo(path, suffix, settings):
    started = time.process_time()
    result = jndenc.compress_photo(path, common.scratch(f"out{suffix}"), settings, overwrite=True)
    seconds = time.process_time() - started
    source, coded = map(common.load_photo, (path, result.output))
    jnd = PhotoScorer(Image.fromarray(source), Viewing())(Image.fromarray(coded)).jnd
    return result.bytes, jnd, ssimulacra2(source, coded), seconds


def speed(photo: Path, size: str = "4000x3000", rounds: int = 5):
    """Time and memory on a mosaic of the photo, against Pillow's load and save."""
    width, height = common.dimensions(size)
    mosaic = np.pad(common.load_photo(photo), [(0, height), (0, width), (0, 0)], "symmetric")
    source = common.scratch("large.jpg")
    output = common.scratch("out.jpg")
    Image.fromarray(mosaic[:height, :width]).save(source, quality=95)
    program = f"from PIL import Image; Image.open({str(source)!r}).save({str(output)!r})"
    inside = common.median_seconds(lambda: Image.open(source).save(output), rounds)
    outside = common.median_seconds(lambda: common.run(sys.executable, "-c", program), rounds)
    common.print_row("", ["as a call", "as command", "MB", "CPU, in s"])
    common.print_row("Pillow, in seconds", [inside, outside], ".2f")
    for name, value in (("method", "paper"), ("method", "best"), ("target", "jnd")):
        settings = jndenc.Jpeg(**{name: value})
        call = functools.partial(jndenc.compress_photo, source, output, settings, overwrite=True)
        command = [common.JNDENC, "jpeg", source, output, "--overwrite", f"--{name}", value]
        called = common.median_seconds(call, rounds)
        runs = [common.run(*command, interval=0.01) for _ in range(rounds)]
        wall, *costs = np.median([(run.wall, run.megabytes, run.cpu) for run in runs], axis=0)
        common.print_row(f"--{name} {value}", [called / inside, wall / outside, *costs], ".1f")


if __name__ == "__main__":
    common.run_script(__doc__, sizes, paper, avif, speed)
