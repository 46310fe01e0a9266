"""Compare `encode --dry-run` with the real encode, in bytes and in time.

    python scripts/bench_forecast.py VIDEO... [--options "--crf 26"]
    python scripts/bench_forecast.py CLIP... --edit FILM [--size 480x270] [--shots 80]

With `--edit`, FILM is first cut together from the clips, in shots of 1 to 8 s with other crops.
"""

import argparse
import random
import shlex
import subprocess
import tempfile
from pathlib import Path

from bench_speed import make_clip
from bench_target import encode

from jndenc import ffmpeg


def edit(clips, film, size, shots, folder):
    rng, lines = random.Random(0), []
    for number in range(shots):
        zoom, shot = rng.uniform(1, 2.5), folder / f"shot{number}.mkv"
        crop = f"crop=iw/{zoom}:ih/{zoom}:(iw-ow)*{rng.random()}:(ih-oh)*{rng.random()}"
        make_clip(rng.choice(clips), shot, rng.randint(25, 200), size, crop, 25)
        lines.append(f"file {shot.name}\n")
    (folder / "shots.txt").write_text("".join(lines))
    coding = ["-f", "concat", "-i", folder / "shots.txt", "-crf", "16", "-preset", "veryfast", film]
    subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *coding], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("videos", nargs="+", type=Path)
    parser.add_argument("--options", default="", type=shlex.split)
    parser.add_argument("--edit", type=Path)
    parser.add_argument("--size", default="480x270")
    parser.add_argument("--shots", type=int, default=80)
    given = parser.parse_args()
    if given.edit:
        with tempfile.TemporaryDirectory() as name:
            edit(given.videos, given.edit, given.size, given.shots, Path(name))
    for video in [given.edit] if given.edit else given.videos:
        quick, told = encode(video, *given.options, "--dry-run")
        whole, real = encode(video, *given.options)
        misses = [f"{key} {told[key] / real[key] - 1:+.1%}" for key in ("bytes", "seconds")]
        print(
            f"{video.name}, {real['frames']} frames:",
            *misses,
            f"in {quick / whole:.2f} of the time",
        )
