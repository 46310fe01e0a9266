"""BD-rates on single clips, between any two ways to encode, such as presets, caps or two passes.

A --case is "plain" or "jndenc", then ffmpeg's options for the output. jndenc's own go first, as
KEY=VALUE: "jndenc effort=max -c:v libx265". Each is encoded on one thread at three CRFs. {kbps}
stands for the rate that plain x264 medium takes at that CRF, and {cap} for 0.8 of it. A case with
-b:v gets no CRF, and one with "two-pass" two passes. Clips are used whole, or up to --frames.

"spots" are the worst blocks and "frames" the worst frames. A --scorer adds a metric of its own. The
last two columns are no BD-rates, but the changes at the same CRF: in percent of the bytes, and in
points of VMAF-NEG.
"""

import itertools
import re
import shlex
from pathlib import Path

import av
import numpy as np

import jndenc
from jndenc.core.streaming import one_core
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.metrics.bdrate import NoCurve, bd_rate
from scripts import common

CRFS = (21, 26, 31)
METRICS = (*PERCEPTUAL, "psnr_y", "psnr_uv", "ssimu2", "spots")


def first_frames(clip, most):
    """The start of a clip. It is not encoded again, since jndenc follows its frame types."""
    with av.open(str(clip)) as container:
        times = [packet.pts for packet in container.demux(video=0) if packet.size]
    if not most or len(times) <= most:
        return clip
    # Packets are in coding order, so a cut at some counts would leave out a B frame.
    shown = sorted(times)
    count = max(n for n in range(1, most + 1) if sorted(times[:n]) == shown[:n])
    path = common.scratch("start.mkv")
    common.ffmpeg("-i", clip, "-an", "-sn", "-c:v", "copy", "-frames:v", count, path)
    return path


def encode(clip, case, crf, output):
    program, *words = shlex.split(case)
    own = dict(word.split("=") for word in itertools.takewhile(lambda w: "=" in w, words))
    start = [*common.QUIET, "-i", str(clip), "-an", "-sn", "-fps_mode", "passthrough"]
    codec = [] if "-c:v" in words else ["-c:v", "libx264"]
    quality = [] if "-b:v" in words else ["-crf", str(crf)]
    for options in common.passes(words[len(own) :]):
        arguments = [*start, *codec, *quality, "-threads", "1", *options, str(output)]
        if program == "plain":
            common.ffmpeg(*arguments)
        else:
            jndenc.wrap_ffmpeg(arguments, jndenc.Processing(**own))


def lowest_buffer(path, rate, size):
    """The least that a decoder's buffer holds after a frame, as a share; under 0 breaks the VBV."""
    refill = rate / common.frame_rate(path)
    fullness = 0.9 * size
    lowest = size
    with av.open(str(path)) as container:
        for packet in container.demux(video=0):
            lowest = min(lowest, fullness - 8 * packet.size)
            fullness = min(fullness - 8 * packet.size + refill, size)
    return lowest / size


def measure(clip, case, crf, frames, scorer):
    source = first_frames(clip, frames)
    output = common.scratch("out.mkv")
    with one_core():
        encode(source, case, crf, output)
        found = score(source, output, METRICS, vmaf_step=5, others=[common.WorstFrames()])
    found["kbps"] = common.video_kbps(output)
    if scorer:
        (found["scorer"],) = common.external_scores(scorer, source, [output])
    if asked := re.search(r"-b:v (\d+)k", case):
        found["rate error"] = 100 * abs(found["kbps"] / int(asked[1]) - 1)
    if cap := re.search(r"-maxrate (\d+)k -bufsize (\d+)k", case):
        found["buffer"] = lowest_buffer(output, 1000 * int(cap[1]), 1000 * int(cap[2]))
    return found


def point(clip, case, crf, frames, scorer, cache):
    if "{" in case:
        kbps = point(clip, "plain", crf, frames, scorer, cache)["kbps"]
        case = case.format(kbps=f"{kbps:.0f}k", cap=f"{0.8 * kbps:.0f}k")
    settings = case, crf, frames, scorer
    key = common.cache_key(
        clip, [settings, Path(__file__).read_text(encoding="utf-8")], case.startswith("jndenc")
    )
    return common.remembered(cache, key, lambda: measure(clip, *settings))


def changes(base, tested, metrics):
    rates = []
    for metric in metrics:
        try:
            rates.append(bd_rate(base, tested, metric))
        except NoCurve:
            rates.append(np.nan)
    same_crf = list(zip(base, tested, strict=True))
    growth = 100 * np.mean([b["bytes"] / a["bytes"] - 1 for a, b in same_crf])
    gap = np.mean([b["vmaf_neg"] - a["vmaf_neg"] for a, b in same_crf])
    return [np.mean(rates[: len(PERCEPTUAL)]), *rates, growth, gap]


def main(
    clips: list[Path],
    case: list[str] | None = None,
    against: str = "plain",
    frames: int = 0,
    scorer: str = "",
    cache: Path = common.CACHE,
):
    def curves(way):
        encodes = [(clip, way, crf, frames, scorer, cache) for clip in clips for crf in CRFS]
        points = common.in_parallel(point, encodes)
        for name, pick in (("rate error", np.mean), ("buffer", min)):
            if name in points[0]:
                print(f"{way}: {name} {pick([found[name] for found in points]):.2f}")
        return np.reshape(points, (len(clips), -1))

    metrics = [*METRICS, "frames", "scorer"] if scorer else [*METRICS, "frames"]
    base = curves(against)
    for way in case or ["jndenc"]:
        rows = np.array([changes(*pair, metrics) for pair in zip(base, curves(way), strict=True)])
        common.print_row(way, ["perceptual", *metrics, "bytes", "vmaf_gap"])
        for clip, row in zip(clips, rows, strict=True):
            common.print_row(f"  {clip.stem}", row)
        common.print_row("  mean", np.nanmean(rows, axis=0))
        common.print_row("  worst", [*np.nanmax(rows[:, :-1], axis=0), rows[:, -1].min()])


if __name__ == "__main__":
    common.run_script(__doc__, main)
