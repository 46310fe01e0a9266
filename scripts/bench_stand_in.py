"""Time `jndenc-ffmpeg` against ffmpeg: a command passed on, a live encode, and a ladder.

    python scripts/bench_stand_in.py CLIP [--frames 300] [--saving | --delay]

CLIP is looped to 1080p as in `bench_speed.py`. With `--saving`, the ladder is instead encoded at
three CRFs, and each rung is scored against the source scaled to its size. Run nothing else
meanwhile.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean, median

from bench_speed import make_clip, timed
from clips import LOSSLESS

from jndenc import ffmpeg
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.metrics.bdrate import bd_rate
from jndenc.metrics.local import LOCAL_METRICS

PROGRAMS = ffmpeg.executable(), str(Path(sys.executable).with_name("jndenc-ffmpeg"))
HEIGHTS = (1080, 720, 480, 360)
LIVE = "-v quiet -re -f lavfi -i testsrc2=s=1280x720:d=20 -c:v libx264"
LIVE_OPTIONS = (
    "-preset veryfast",
    "-preset veryfast -maxrate 3M -bufsize 6M",
    "-preset medium",
    "-preset veryfast -tune zerolatency",
)
SILENT = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}


def first_output(command):
    started = time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        child.stdout.read(1)
        seconds = time.perf_counter() - started
        child.stdout.read()
    return seconds


def ladder(program, clip, stem, options):
    words = [program, "-nostdin", "-v", "error", "-y", "-i", clip]
    for height in HEIGHTS:
        words += ["-vf", f"scale=-2:{height}", *options, f"{stem}{height}.mkv"]
    return words


def saving(clip, folder):
    subprocess.run(ladder(PROGRAMS[0], clip, folder / "source", LOSSLESS), check=True)
    curves = {height: ([], []) for height in HEIGHTS}
    for side, program in enumerate(PROGRAMS):
        for crf in ("21", "26", "31"):
            subprocess.run(ladder(program, clip, folder / "rung", ["-crf", crf]), check=True)
            for height in HEIGHTS:
                pair = folder / f"source{height}.mkv", folder / f"rung{height}.mkv"
                curves[height][side].append(score(*pair, (*PERCEPTUAL, *LOCAL_METRICS), 5))
    for height, sides in curves.items():
        local = (f"{metric} {bd_rate(*sides, metric):+.1f}" for metric in LOCAL_METRICS)
        print(f"{height}p: perceptual {fmean(bd_rate(*sides, m) for m in PERCEPTUAL):+.1f}", *local)


def first_segment(program, options, folder):
    """Seconds until a live HLS playlist appears."""
    playlist = Path(tempfile.mkdtemp(dir=folder), "live.m3u8")
    hls = f"-g 50 -sc_threshold 0 -f hls -hls_time 2 {playlist}"
    started = time.perf_counter()
    with subprocess.Popen([program, *f"{LIVE} {options} {hls}".split()], **SILENT) as child:
        while not playlist.exists() and child.poll() is None:
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        child.terminate()
    return seconds


def delay(folder):
    for options in LIVE_OPTIONS:
        plain, ours = (first_segment(program, options, folder) for program in PROGRAMS)
        print(
            f"{options}: first segment {ours - plain:.2f} s after plain's {plain:.2f} s", flush=True
        )


def speed(clip, folder):
    found = [median(first_output([p, "-version"]) for _ in range(9)) for p in PROGRAMS]
    print(f"-version: first output after {found[1]:.3f} s, against {found[0]:.3f} s")
    order = (*PROGRAMS, PROGRAMS[0])
    before, ours, after = (timed(ladder(p, clip, folder / "rung", ["-crf", "23"])) for p in order)
    print(f"ladder: {2 * ours[0] / (before[0] + after[0]):.2f}× of {before[0]:.1f} s,", end=" ")
    print(f"{ours[2]:.0f} MB against {before[2]:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip")
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--saving", action="store_true")
    parser.add_argument("--delay", action="store_true", help="only the live encodes")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if given.delay:
            delay(Path(name))
        else:
            source = Path(name, "in.mkv")
            make_clip(given.clip, source, given.frames, "1920x1080")
            (saving if given.saving else speed)(source, Path(name))
