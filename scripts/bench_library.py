"""Shrink a mixed library with a kill in the middle, and account for every source.

    python scripts/bench_library.py FOLDER --clips CLIP... --photos PHOTO... [--files 1000]

The library is made in FOLDER from small random crops, at many qualities. It prints the forecast
beside the outcome, and the client's memory as the run goes on.
"""

import argparse
import json
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from bench_speed import JNDENC
from PIL import Image

from jndenc import ffmpeg

OPTIONS = "--satisfied 90 --preset veryfast --min-saving 10 --copy-others --json"
CODINGS = {
    ".mp4": lambda rng: f"-preset ultrafast -crf {rng.integers(12, 40)}",
    ".mts": lambda rng: f"-c:v libx264 -preset ultrafast -crf {rng.integers(14, 26)} -f mpegts",
    ".avi": lambda rng: f"-q:v {rng.integers(2, 12)}",
    ".webm": lambda rng: "-c:v libvpx -deadline realtime -cpu-used 8 -b:v 400k",
}


def make_video(clip, stem, rng):
    suffix = rng.choice(list(CODINGS))
    frames = 500 if rng.random() < 0.04 else rng.integers(50, 90)
    crop = f"crop=192:112:(iw-192)*{rng.random():.2f}:(ih-112)*{rng.random():.2f}"
    words = f"-vf trim=end_frame=25,{crop},loop=-1:25 -frames:v {frames} {CODINGS[suffix](rng)}"
    ffmpeg.run(["-y", "-i", str(clip), *words.split(), f"{stem}{suffix}"]).check_returncode()
    Path(f"{stem}{suffix}.xmp").write_text("<x/>")
    Path(f"{stem}.en.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nHello\n")


def make_library(folder, clips, photos, count):
    rng = np.random.default_rng(0)
    pictures = [Image.open(photo).convert("RGB") for photo in photos]
    number = 0
    while number < count:
        stem = folder / f"{2000 + number % 20}" / f"item {number}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        kind = rng.random()
        number += 1
        if kind < 0.17:
            make_video(rng.choice(clips), stem, rng)
            number += 2
        elif kind < 0.18:
            stem.with_suffix(".mov").write_bytes(rng.bytes(3000))
        elif kind < 0.3:
            stem.with_suffix(".txt").write_text("notes")
        else:
            left, top = rng.integers(0, 300, 2)
            crop = pictures[rng.integers(len(pictures))].crop((left, top, left + 192, top + 160))
            crop.save(
                stem.with_suffix(rng.choice([".jpg", ".png"])), quality=int(rng.integers(50, 99))
            )


def run(command, report, kill_at=None):
    """Return its JSON, its seconds, and its memory in MB after each hundred lines."""
    started = time.perf_counter()
    memory = {}
    with report.with_name("result.json").open("w+") as printed:
        child = psutil.Popen(command, stdout=printed, stderr=subprocess.DEVNULL)
        while child.poll() is None:
            lines = report.read_text().count("\n") if report.exists() else 0
            memory[lines // 100 * 100] = child.memory_info().rss >> 20
            if kill_at and lines >= kill_at:
                for process in (*child.children(recursive=True), child):
                    process.send_signal(signal.SIGKILL)
                return None, time.perf_counter() - started, memory
            time.sleep(0.5)
        printed.seek(0)
        return json.load(printed), time.perf_counter() - started, memory


def main(folder, clips, photos, count):
    library, out = folder / "library", folder / "out"
    if not library.exists():
        make_library(library, clips, photos, count)
    out.mkdir()
    sources = {str(path) for path in library.rglob("*") if path.is_file()}
    command = [*JNDENC, "batch", library, "--out", out, *OPTIONS.split()]
    forecast, forecasting, _ = run([*command, "--dry-run"], out / "report.jsonl")
    _, first, memory = run(command, out / "report.jsonl", kill_at=len(sources) // 3)
    result, second, more = run(command, out / "report.jsonl")
    files = result["files"]
    print(len(sources), "sources:", dict(Counter(file["status"] for file in files)))
    print("Each has one line:", sorted(file["source"] for file in files) == sorted(sources))
    print("Each has an output:", all(Path(file["output"]).is_file() for file in files))
    print(f"Highest score: {max(file['jnd'] or 0 for file in files):.2f} JND")
    print(f"{result['source_bytes']} bytes became {result['bytes']}, in {first + second:.0f} s")
    print(f"The forecast was {forecast['bytes']}, in {forecast['seconds']:.0f} s")
    print(f"It took {forecasting:.0f} s. Memory by lines: {memory}, then {more}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--clips", nargs="+", type=Path, required=True)
    parser.add_argument("--photos", nargs="+", type=Path, required=True)
    parser.add_argument("--files", type=int, default=1000)
    given = parser.parse_args()
    main(given.folder.absolute(), given.clips, given.photos, given.files)
