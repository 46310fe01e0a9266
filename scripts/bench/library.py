"""Shrink a mixed library with a kill in the middle, and account for every source.

The library is made of small random crops of the CLIPS_AND_PHOTOS, at many qualities. It prints the
forecast beside the outcome, and the client's memory as the run goes on.
"""

import contextlib
import json
import subprocess
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

from jndenc.photo.photos import is_still
from scripts import common

OPTIONS = "--satisfied 90 --preset veryfast --min-saving 10 --copy-others --json"
CODINGS = {
    ".mp4": lambda rng: f"-preset ultrafast -crf {rng.integers(12, 40)}",
    ".mts": lambda rng: f"-c:v libx264 -preset ultrafast -crf {rng.integers(14, 26)} -f mpegts",
    ".avi": lambda rng: f"-q:v {rng.integers(2, 12)}",
    ".webm": lambda rng: "-c:v libvpx -deadline realtime -cpu-used 8 -b:v 400k",
}


def make_video(clip, stem, rng):
    """With its two sidecar files."""
    suffix = rng.choice(list(CODINGS))
    frames = 500 if rng.random() < 0.04 else rng.integers(50, 90)
    crop = f"crop=192:112:(iw-192)*{rng.random():.2f}:(ih-112)*{rng.random():.2f}"
    words = f"-vf trim=end_frame=25,{crop},loop=-1:25 -frames:v {frames} {CODINGS[suffix](rng)}"
    common.ffmpeg("-i", clip, *words.split(), f"{stem}{suffix}")
    Path(f"{stem}{suffix}.xmp").write_text("<x/>", encoding="utf-8")
    Path(f"{stem}.en.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nHello\n", encoding="utf-8")


def make_library(folder, paths, count):
    rng = np.random.default_rng(0)
    clips = [path for path in paths if not is_still(path)]
    pictures = [Image.open(path).convert("RGB") for path in paths if is_still(path)]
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
            path = stem.with_suffix(rng.choice([".jpg", ".png"]))
            crop.save(path, quality=int(rng.integers(50, 99)))


def watch(command, report, kill_at=None):
    """Run a batch, print its memory at each hundred lines of its report, and return its output."""
    megabytes = {}
    with common.scratch("result.json").open("w+") as printed:
        child = psutil.Popen(command, stdout=printed, stderr=subprocess.DEVNULL)
        while child.poll() is None:
            lines = report.read_text().count("\n") if report.exists() else 0
            megabytes[lines // 100 * 100] = child.memory_info().rss >> 20
            if kill_at and lines >= kill_at:
                for process in (*child.children(recursive=True), child):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
                child.wait()
            time.sleep(0.1)
        print(f"The client's memory in MB, by lines of the report: {megabytes}")
        printed.seek(0)
        return printed.read()


def main(clips_and_photos: list[Path], files: int = 1000):
    library = common.scratch("library")
    make_library(library, clips_and_photos, files)
    sources = sorted(str(path) for path in library.rglob("*") if path.is_file())
    out = common.scratch("out")
    command = [common.JNDENC, "batch", library, "--out", out, *OPTIONS.split()]
    dry_run = common.run(*command, "--dry-run")
    started = time.perf_counter()
    watch(command, out / "report.jsonl", kill_at=len(sources) // 3)
    result = json.loads(watch(command, out / "report.jsonl"))
    seconds = time.perf_counter() - started
    records = result["files"]
    print(len(sources), "sources:", dict(Counter(record["status"] for record in records)))
    print("Each has one line:", sorted(record["source"] for record in records) == sources)
    print("Each has an output:", all(Path(record["output"]).is_file() for record in records))
    print(f"Highest score: {max(record['jnd'] or 0 for record in records):.2f} JND")
    print(f"{result['source_bytes']} bytes became {result['bytes']}, in {seconds:.0f} s")
    forecast = json.loads(dry_run.printed)
    print(f"The forecast was {forecast['bytes']}, in {forecast['seconds']:.0f} s")
    print(f"Making it took {dry_run.wall:.0f} s")


if __name__ == "__main__":
    common.run_script(__doc__, main)
