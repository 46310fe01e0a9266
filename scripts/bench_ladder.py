"""What `jndenc ladder` takes against plain ffmpeg's fixed ladder: bytes, time and memory.

    python scripts/bench_ladder.py TITLE... [--hull]

With --hull, each rung is also held against the best plain encode of its quality, among five sizes
and five CRFs with the same key frames and no cap. Run nothing else meanwhile.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path

import numpy as np
from bench_speed import JNDENC, timed

from jndenc import ffmpeg
from jndenc.ladder.result import fixed_ladder
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.media.source import Source

SHARES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4)
CRFS = (19, 23, 27, 31, 35)
SEGMENT = 4


def rung(video, rows, options, output):
    keyint = round(SEGMENT * video.rate)
    keys = f"-g {keyint} -keyint_min {keyint} -sc_threshold 0"
    return [*f"-an -vf scale=-2:{rows} -c:v libx264 {options} {keys}".split(), output]


def plain(title, outputs):
    return timed([ffmpeg.executable(), *ffmpeg.QUIET, "-y", "-i", title, *outputs])


def scores(title, video, encoded, folder):
    """After scaling back up."""
    back = f"-vf scale={video.width}:{video.height} -c:v libx264 -preset ultrafast -qp 0"
    plain(encoded, [*back.split(), folder / "back.mkv"])
    return score(title, folder / "back.mkv", PERCEPTUAL)


def hull(title, video, folder):
    """For each size, its encodes' scores and bytes."""
    curves = []
    for share in SHARES:
        curves.append([])
        for crf in CRFS:
            path = folder / "plain.mp4"
            plain(title, rung(video, int(video.height * share) // 2 * 2, f"-crf {crf}", path))
            curves[-1].append(scores(title, video, path, folder) | {"bytes": path.stat().st_size})
    return curves


def least_bytes(curves, metric, quality):
    found = []
    for curve in curves:
        qualities, sizes = zip(*sorted((p[metric], np.log(p["bytes"])) for p in curve), strict=True)
        found.append(np.interp(quality, qualities, sizes, np.inf, np.inf))
    return np.exp(min(found))


def measure(title, folder, with_hull):
    with Source(title) as source:
        video = source.format
    outputs = []
    for number, (rows, rate) in enumerate(fixed_ladder(video.width, video.height)):
        rates = f"-b:v {rate} -maxrate {rate * 3 // 2} -bufsize {2 * rate}"
        outputs += rung(video, rows, rates, folder / f"fixed-{number}.mp4")
    fixed_wall, fixed_cpu, fixed_memory = plain(title, outputs)
    wall, cpu, memory = timed([*JNDENC, "ladder", title, folder / "ours"])
    page = (folder / "ours/index.html").read_text()
    result = json.loads(re.search('id="data">(.*)</script>', page)[1])
    print(
        f"{title.name}: {result['video_bytes'] / result['fixed_bytes']:.0%} of the bytes, "
        f"{cpu / fixed_cpu:.2f}× the CPU time, {wall / fixed_wall:.2f}× the wall time, "
        f"{memory:.0f} MB against {fixed_memory:.0f} MB"
    )
    curves = hull(title, video, folder) if with_hull else []
    for ours in result["rungs"]:
        line = f"  {ours['height']}p, {ours['bitrate'] / 1000:.0f} kbit/s, {ours['jnd']:.2f} JND"
        if curves:
            size = ours["bitrate"] / 8 * result["frames"] / video.rate
            found = scores(title, video, folder / "ours" / ours["playlist"], folder)
            ratios = [size / least_bytes(curves, metric, found[metric]) for metric in PERCEPTUAL]
            line += f", {np.mean(ratios) - 1:+.1%} on the hull" if all(ratios) else ", off the hull"
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("titles", nargs="+", type=Path)
    parser.add_argument("--hull", action="store_true")
    given = parser.parse_args()
    for path in given.titles:
        with tempfile.TemporaryDirectory() as name:
            measure(path, Path(name), given.hull)
