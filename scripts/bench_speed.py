"""Time jndenc against plain ffmpeg x264 medium, and record its peak memory.

    python scripts/bench_speed.py CLIP [--frames 300] [--size 1920x1080] [--rounds 1] [-- OPTIONS…]

CLIP is played forwards and backwards up to the frame count and stored as H.264 at CRF 12. Each
OPTIONS is a set of `jndenc encode` options; "ffmpeg OPTIONS" times `jndenc-ffmpeg` and
"plain OPTIONS" ffmpeg with other settings. Ratios are the medians of the rounds. With `--once`,
plain medium runs only at the start and the end. Run nothing else meanwhile.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from jndenc import ffmpeg

JNDENC = [sys.executable, "-m", "jndenc"]
CASES = [
    "",
    "--effort fast",
    "--effort max",
    "plain -preset slow",
    "ffmpeg --stages none",
    "--stages none",
    "--preset veryfast",
    "plain -preset veryfast",
    "--preset faster",
    "--stages qp-sigmoid",
    "--stages block-mean",
    "--stages bilateral",
    "--stages subband",
]


def make_clip(source, path, frames, size, crop="null", rate=None):
    graph = (
        f"trim=end_frame=60,{crop},scale={size},setsar=1,split[a][b];"
        "[b]reverse,trim=start_frame=1[c];[a][c]concat,loop=-1:119,"
        + (f"setpts=N/{rate}/TB,fps={rate}" if rate else "setpts=N/FRAME_RATE/TB")
    )
    encoder = ["-c:v", "libx264", "-crf", "12", "-preset", "veryfast", "-pix_fmt", "yuv420p"]
    arguments = ["-i", source, "-an", "-vf", graph, "-frames:v", str(frames), *encoder, path]
    subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *arguments], check=True)


def command(case, clip, output):
    words = shlex.split(case)
    plain = ["-v", "error", "-y", "-i", clip, "-c:v", "libx264", "-preset", "medium"]
    if words[:1] == ["plain"]:
        return [ffmpeg.executable(), "-nostdin", *plain, *words[1:], output]
    if words[:1] == ["ffmpeg"]:
        return [Path(sys.executable).with_name("jndenc-ffmpeg"), *plain, *words[1:], output]
    return [*JNDENC, "encode", clip, output, "--overwrite", *words]


def resident_megabytes(pid):
    """The memory of a process and its children, on Linux."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        tasks = Path(f"/proc/{pid}/task").glob("*/children")
        children = [child for task in tasks for child in task.read_text().split()]
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6 + sum(map(resident_megabytes, children))


def measure(arguments, interval=0.25):
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as child:
        while True:
            try:
                status = child.wait(interval)
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, resident_megabytes(child.pid))
    if status:
        sys.exit(f"failed: {shlex.join(map(str, arguments))}")
    return time.perf_counter() - started, peak


def timed(arguments):
    """Wall seconds, CPU seconds of all its processes, and peak megabytes."""
    before = sum(os.times()[2:4])
    seconds, peak = measure(arguments)
    return seconds, sum(os.times()[2:4]) - before, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--size", default="1920x1080")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--once", action="store_true")
    options = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        clip, short, output = (f"{folder}/{name}" for name in ("in.mkv", "short.mkv", "out.mp4"))
        make_clip(options.clip, clip, options.frames, options.size)
        make_clip(options.clip, short, 10, "320x180")
        for case in options.cases or CASES:
            measure(command(case, short, output))  # fills the kernel cache
        # A shared machine's speed drifts, so each case is timed between two plain runs.
        before, found = timed(command("plain", clip, output)), {}
        print(f"plain: {before[0]:.1f} s, {before[2]:.0f} MB", flush=True)
        cases, waiting = (options.cases or CASES) * options.rounds, []
        for number, case in enumerate(cases, 1):
            waiting.append((case or "default", timed(command(case, clip, output))))
            if options.once and number < len(cases):
                continue
            after = timed(command("plain", clip, output))
            print(f"plain: {after[0]:.1f} s", flush=True)
            for name, ours in waiting:
                ratios = (2 * ours[n] / (before[n] + after[n]) for n in (0, 1))
                found.setdefault(name, []).append((*ratios, ours[2]))
            before, waiting = after, []
    for case, rounds in found.items():
        wall, cpu, peaks = zip(*rounds, strict=True)
        print(
            f"{case:26}{median(wall):5.2f}× ({min(wall):.2f} to {max(wall):.2f}),"
            f" CPU {median(cpu):.2f}×, {max(peaks):5.0f} MB"
        )


if __name__ == "__main__":
    main()
