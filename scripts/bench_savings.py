"""BD-rates between any two ways to encode, such as presets, caps or two passes.

    python scripts/bench_savings.py CLIP... --cache FOLDER [--frames N] [--against CASE] -- CASE...

A CASE is "plain" or "jndenc", then ffmpeg's options for the output. jndenc's own go first, as
KEY=VALUE: "jndenc effort=max -c:v libx265". Each is encoded at three CRFs. {kbps} stands for the
rate that plain x264 medium takes at that CRF, and {cap} for 0.8 of it; a case with -b:v gets no
CRF, and one with "two-pass" two passes. Clips are used whole, or up to `--frames`; `clips.py` makes
crops, which are quicker. A table of everyday clips comes from:

    python scripts/bench_savings.py CLIP... --cache FOLDER --frames 150 --each -- jndenc

"spots" are the worst blocks and "frames" the worst frames. The last two columns are no BD-rates,
but the changes at the same CRF: in percent of the bytes, and in points of VMAF-NEG.
"""

import argparse
import inspect
import itertools
import multiprocessing
import re
import shlex
import tempfile
from pathlib import Path

import av
import cache
import numpy as np
from worst_frames import WorstFrames

import jndenc
from jndenc import ffmpeg
from jndenc.core.streaming import one_core
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score, video_size
from jndenc.metrics.bdrate import NoCurve, bd_rate
from jndenc.metrics.local import LOCAL_METRICS

CRFS = (21, 26, 31)
NAMED = (*PERCEPTUAL, "psnr_y", "psnr_uv", *LOCAL_METRICS)
METRICS = (*NAMED, "frames")
COLUMNS = (*METRICS, "perceptual", "bytes", "vmaf_gap")


def first_frames(clip, most, folder):
    """The start of a clip, not encoded again, since jndenc sees its frame types."""
    with av.open(str(clip)) as container:
        times = [packet.pts for packet in container.demux(video=0) if packet.size]
    if len(times) <= most:
        return clip
    # Packets are in coding order, so a cut at some counts would leave out a B frame.
    shown = sorted(times)
    count = max(n for n in range(1, most + 1) if sorted(times[:n]) == shown[:n])
    key = cache.key(clip, count, uses_jndenc=False)
    path = folder / key / f"{clip.stem}.mkv"
    copying = ["-y", "-i", clip, "-an", "-sn", "-c:v", "copy", "-frames:v", str(count), path]
    cache.refresh(path, key, lambda: ffmpeg.run(copying).check_returncode())
    return path


def encode(clip, case, crf, output):
    side, *words = shlex.split(case)
    own = dict(word.split("=") for word in itertools.takewhile(lambda w: "=" in w, words))
    words = [word for word in words[len(own) :] if word != "two-pass"]
    passes = [[]]
    if "two-pass" in case:
        passes = [["-pass", n, "-passlogfile", str(output.with_name("log"))] for n in "12"]
    codec = [] if "-c:v" in words else ["-c:v", "libx264"]
    quality = [] if "-b:v" in words else ["-crf", str(crf)]
    for extra in passes:
        arguments = ["-v", "error", "-y", "-i", str(clip), "-an", "-sn", "-fps_mode", "passthrough"]
        arguments += [*codec, *quality, "-threads", "1", *words, *extra, str(output)]
        if side == "plain":
            ffmpeg.run(arguments).check_returncode()
        else:
            jndenc.wrap_ffmpeg(arguments, jndenc.Processing(**own))


def lowest_buffer(path, rate, size):
    """The least that a decoder's buffer holds after a frame, as a share; under 0 breaks the VBV."""
    with av.open(str(path)) as container:
        period = 1 / container.streams.video[0].guessed_rate
        fullness = 0.9 * size
        lowest = size
        for packet in container.demux(video=0):
            lowest = min(lowest, fullness - 8 * packet.size)
            fullness = min(fullness - 8 * packet.size + rate * period, size)
    return float(lowest / size)


def measure(clip, case, crf):
    with tempfile.TemporaryDirectory() as folder, one_core():
        output = Path(folder, "out.mkv")
        encode(clip, case, crf, output)
        found = score(clip, output, NAMED, vmaf_step=5, others=[WorstFrames()])
        with av.open(str(clip)) as container:
            seconds = video_size(output)[1] / container.streams.video[0].guessed_rate
        found["kbps"] = float(found["bytes"] / 125 / seconds)
        if asked := re.search(r"-b:v (\d+)k", case):
            found["rate error"] = 100 * abs(found["kbps"] / int(asked[1]) - 1)
        if cap := re.search(r"-maxrate (\d+)k -bufsize (\d+)k", case):
            found["buffer"] = lowest_buffer(output, *(1000 * int(n) for n in cap.groups()))
    return found


def point(clip, case, crf, folder):
    if "{" in case:
        kbps = point(clip, "plain", crf, folder)["kbps"]
        case = case.format(kbps=f"{kbps:.0f}k", cap=f"{0.8 * kbps:.0f}k")
    scripts = [cache.content(path) for path in (__file__, inspect.getfile(WorstFrames))]
    settings = case, crf, scripts, cache.scoring_code()
    key = cache.key(clip, *settings, uses_jndenc=case.startswith("jndenc"))
    return cache.remembered(folder, key, lambda: measure(clip, case, crf))


def rates(base, tested):
    found = []
    for metric in METRICS:
        try:
            found.append(bd_rate(base, tested, metric))
        except NoCurve:
            found.append(np.nan)
    same_crf = list(zip(base, tested, strict=True))
    growth = 100 * np.mean([b["bytes"] / a["bytes"] - 1 for a, b in same_crf])
    gap = np.mean([b["vmaf_neg"] - a["vmaf_neg"] for a, b in same_crf])
    return [*found, np.mean(found[: len(PERCEPTUAL)]), growth, gap]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="+", metavar="CLIP|CASE")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--against", default="plain")
    parser.add_argument("--frames", type=int, help="use at most this many of each clip")
    parser.add_argument("--each", action="store_true", help="print every clip")
    options = parser.parse_intermixed_args()
    cases = [word for word in options.words if word.split()[0] in ("plain", "jndenc")]
    clips = [Path(word) for word in options.words if word not in cases]
    if options.frames:
        clips = [first_frames(clip, options.frames, options.cache) for clip in clips]

    def row(name, values):
        print("".join(f"{value:+11.1f}" for value in values), name, flush=True)

    with multiprocessing.Pool() as pool:

        def curves(case):
            jobs = [(clip, case, crf, options.cache) for clip in clips for crf in CRFS]
            points = pool.starmap(point, jobs, 1)
            for name, pick in (("rate error", np.mean), ("buffer", min)):
                if name in points[0]:
                    print(f"{name} {pick([found[name] for found in points]):.2f}: {case}")
            return np.reshape(points, (len(clips), -1))

        base = curves(options.against)
        print("".join(f"{name:>11}" for name in COLUMNS))
        for case in cases:
            found = np.array(list(map(rates, base, curves(case))))
            for clip, values in zip(clips if options.each else (), found, strict=False):
                row(f"  {clip.stem}", values)
            row(case, np.nanmean(found, axis=0))
            row("  worst clip", [*np.nanmax(found[:, :-1], axis=0), found[:, -1].min()])


if __name__ == "__main__":
    main()
