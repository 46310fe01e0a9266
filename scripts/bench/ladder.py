"""What `jndenc ladder` takes against plain ffmpeg's fixed ladder: bytes, time and memory.

With --hull, each rung is also held against the best plain encode of its quality, among all the
--shares of the title's height and the --crfs, with the same key frames and no cap.
"""

from pathlib import Path

import numpy as np

from jndenc.ladder.result import fixed_ladder
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.media.source import Source
from scripts import common

SEGMENT_SECONDS = 4


def plain_rung(video, rows, options):
    keyint = round(SEGMENT_SECONDS * video.rate)
    keys = f"-g {keyint} -keyint_min {keyint} -sc_threshold 0"
    return f"-an -vf scale=-2:{rows} -c:v libx264 {options} {keys}".split()


def scaled_back_scores(title, video, encoded):
    back = common.scratch("back.mkv")
    scaling = f"scale={video.width}:{video.height}"
    common.ffmpeg("-i", encoded, "-vf", scaling, *common.LOSSLESS, back)
    return score(title, back, PERCEPTUAL)


def plain_point(title, video, share, crf):
    path = common.scratch("plain.mp4")
    rows = int(video.height * share) // 2 * 2
    common.ffmpeg("-i", title, *plain_rung(video, rows, f"-crf {crf}"), path)
    return scaled_back_scores(title, video, path) | {"bytes": path.stat().st_size}


def least_bytes(curves, metric, quality):
    """Infinite if no size's curve spans this quality."""
    found = []
    for curve in curves:
        qualities, sizes = zip(*sorted((p[metric], np.log(p["bytes"])) for p in curve), strict=True)
        found.append(np.interp(quality, qualities, sizes, np.inf, np.inf))
    return np.exp(min(found))


def measure(title, shares, crfs):
    with Source(title) as source:
        video = source.format
    outputs = []
    for number, (rows, rate) in enumerate(fixed_ladder(video.width, video.height)):
        rates = f"-b:v {rate} -maxrate {rate * 3 // 2} -bufsize {2 * rate}"
        outputs += [*plain_rung(video, rows, rates), common.scratch(f"fixed-{number}.mp4")]
    fixed = common.ffmpeg("-i", title, *outputs)
    folder = common.scratch("ladder")
    ours, result = common.jndenc_json("ladder", title, folder, "--overwrite")
    print(
        f"{title.name}: {result['video_bytes'] / result['fixed_bytes']:.0%} of the bytes, "
        f"{ours.cpu / fixed.cpu:.2f}× the CPU time, {ours.wall / fixed.wall:.2f}× the wall time, "
        f"{ours.megabytes:.0f} MB against {fixed.megabytes:.0f} MB"
    )
    curves = [[plain_point(title, video, share, crf) for crf in crfs] for share in shares]
    for rung in result["rungs"]:
        line = f"  {rung['height']}p, {rung['bitrate'] / 1000:.0f} kbit/s, {rung['jnd']:.2f} JND"
        if curves:
            size = rung["bitrate"] / 8 * result["frames"] / video.rate
            found = scaled_back_scores(title, video, folder / rung["playlist"])
            ratios = [size / least_bytes(curves, metric, found[metric]) for metric in PERCEPTUAL]
            line += f", {np.mean(ratios) - 1:+.1%} on the hull" if all(ratios) else ", off the hull"
        print(line, flush=True)


def main(
    titles: list[Path],
    hull: bool = False,
    shares: str = "1,0.75,0.5,0.375,0.25",
    crfs: str = "19,23,27,31,35",
):
    common.compile_kernels()
    for title in titles:
        measure(title, map(float, shares.split(",")) if hull else [], crfs.split(","))


if __name__ == "__main__":
    common.run_script(__doc__, main)
