"""What `--target jnd --crf 23` saves on a title, how evenly it lands, and what it costs.

    python scripts/bench_target.py TITLE [--codec x265] [--search]
    python scripts/bench_target.py TITLE --edit CLIP... [--shots 36] [--size 1280x720]

With --edit, the title is first made of five-second shots. They take the clips in turn, played
forwards and backwards, each round with a closer crop. --search adds `--effort max`. Times are CPU
times, so run nothing else meanwhile.
"""

import argparse
import json
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from bench_speed import JNDENC, make_clip

import jndenc
from jndenc import ffmpeg
from jndenc.media.source import Source
from jndenc.scoring.video import energy_of, jnds

SHOTS, FRAMES = 24, 125


def make_film(clips, path, size, shots=SHOTS):
    lines = []
    for number in range(shots):
        shot, zoom = path.with_name(f"shot{number}.mkv"), 1 + number // len(clips) / 4
        make_clip(clips[number % len(clips)], shot, FRAMES, size, f"crop=iw/{zoom}:ih/{zoom}", 25)
        lines.append(f"file {shot.name}\n")
    path.with_suffix(".txt").write_text("".join(lines))
    joining = ["-f", "concat", "-i", path.with_suffix(".txt"), "-c", "copy", path]
    subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *joining], check=True)


def encode(film, *options):
    started = time.perf_counter()
    command = [*JNDENC, "encode", film, film.with_name("out.mp4"), "--overwrite", "--json"]
    done = subprocess.run([*command, *options], capture_output=True, check=True)
    return time.perf_counter() - started, json.loads(done.stdout)


def cpu_seconds(command):
    """With the command's standard output."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def describe(name, title, output, seconds, plain_bytes, shots=()):
    found = jndenc.score(title, output)
    energies = np.array([energy_of(value) for value in found.per_frame])
    with Source(title) as video:
        span = round(2 * video.format.rate)
    spans = jnds(np.convolve(energies, np.ones(span) / span, "valid"))
    size = output.stat().st_size
    print(
        f"{name}: {size} bytes, {size / plain_bytes - 1:+.1%}; {seconds:.1f} s; "
        f"score {found.jnd:.3f}, worst 2 s {spans.max():.2f}, worst spot {found.worst_jnd:.2f}; "
        f"VMAF {found.vmaf:.1f}",
        flush=True,
    )
    if free := [shot for shot in shots if shot["frames"] > span and not shot["held"]]:
        true = [jnds(energies[s["start"] : s["start"] + s["frames"]].mean()) for s in free]
        miss = max(abs(shot["score"] / own - 1) for shot, own in zip(free, true, strict=True))
        above = sum(own > 0.75 for own in true)
        print(f"  {above} of {len(free)} shots above 0.75; reported within {miss:.0%}", flush=True)


def measure(title, codec, with_search, output):
    plain = [ffmpeg.executable(), *ffmpeg.QUIET, "-y", "-i", title, "-c:v", f"lib{codec}"]
    seconds, _ = cpu_seconds([*plain, "-crf", "23", output])
    plain_bytes = output.stat().st_size
    describe("plain CRF 23", title, output, seconds, plain_bytes)
    ours = [*JNDENC, "encode", title, output, "--overwrite", "--json", "--codec", codec]
    aimed = [*ours, "--target", "jnd", "--crf", "23"]
    seconds, printed = cpu_seconds(aimed)
    shots = json.loads(printed)["shots"]
    describe("one pass", title, output, seconds, plain_bytes, shots)
    level = np.average([shot["crf"] for shot in shots], weights=[s["frames"] for s in shots])
    for crf in (23, round(level, 1)):
        fixed, _ = cpu_seconds([*ours, "--crf", str(crf)])
        print(f"  {seconds / fixed:.2f} times the time of jndenc at CRF {crf}", flush=True)
    if with_search:
        seconds, printed = cpu_seconds([*aimed, "--effort", "max"])
        describe("search", title, output, seconds, plain_bytes, json.loads(printed)["shots"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("title", type=Path)
    parser.add_argument("--codec", default="x264", choices=("x264", "x265"))
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--edit", nargs="+", metavar="CLIP")
    parser.add_argument("--shots", type=int, default=36)
    parser.add_argument("--size", default="1280x720")
    options = parser.parse_args()
    subprocess.run([*JNDENC, "compile"], capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        if options.edit:
            film = Path(folder, options.title.name)
            make_film(options.edit, film, options.size, options.shots)
            shutil.copy(film, options.title)
        measure(options.title, options.codec, options.search, Path(folder, "out.mp4"))


if __name__ == "__main__":
    main()
