"""Measure how `jndenc batch` scales. Run nothing else meanwhile.

python scripts/bench_batch.py workers CLIP...  two one-core workers against one, on one long file
python scripts/bench_batch.py joins CLIP...    the bytes that two and five chunks cost
python scripts/bench_batch.py small CLIP       200 small clips against a loop over `encode`
python scripts/bench_batch.py planning CLIP    the client's memory with 100,000 files
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from bench_speed import JNDENC, make_clip
from bench_target import make_film

import jndenc
from jndenc import ffmpeg
from jndenc.api.job import EncodeJob
from jndenc.farm import chunks
from jndenc.media.source import Source


def timed(*arguments):
    """Wall seconds, CPU seconds of all its processes, and the JSON result."""
    started, before = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run(
        [*JNDENC, *map(str, arguments), "--json"], capture_output=True, check=True
    )
    return time.perf_counter() - started, sum(os.times()[2:4]) - before, json.loads(done.stdout)


def workers(clips, folder):
    film = folder / "film.mkv"
    make_film(clips, film, "960x540")
    whole = timed("encode", film, folder / "whole.mkv")[2]
    seconds = {}
    for count in (1, 2):
        options = "--out", folder / str(count), "--workers", count, "--chunk-seconds", 15
        seconds[count], cpu, result = timed("batch", film, *options)
        print(f"{count} workers: {seconds[count]:.0f} s on {cpu / seconds[count]:.2f} cores")
    record = result["files"][0]
    print(f"{seconds[1] / seconds[2]:.2f}× as fast; {record['chunks']} chunks", end=" ")
    print(f"cost {record['bytes'] / whole['bytes'] - 1:+.1%} bytes")
    with Source(film) as video:
        started = time.perf_counter()
        job = EncodeJob(video, film, jndenc.Encoder(), jndenc.Processing())
        chunks.places_to_search(job, 15)
        chunks.split(job, 15, ())
    copying = ["-i", folder / "whole.mkv", "-c", "copy", folder / "copy.mkv"]
    subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *copying], check=True)
    print(f"Indexing and muxing: {(time.perf_counter() - started) / seconds[1]:.1%} of the work")


def joins(clips, folder):
    """Give clips without cuts: a chunk begins at a cut where it can."""
    for number, clip in enumerate(clips):
        with Source(Path(clip)) as video:
            seconds = video.seconds
        sizes = []
        for count in (1, 2, 5):
            out = folder / f"{number}-{count}"
            result = timed("batch", clip, "--out", out, "--chunk-seconds", seconds / count)[2]
            (record,) = result["files"]
            sizes.append(record["bytes"])
            print(f"{clip}, {record['chunks'] or 1} chunks: {sizes[-1] / sizes[0] - 1:+.1%} bytes")


def copies(clip, folder, count):
    make_clip(clip, folder / "clip.mp4", 25, "320x180")
    paths = [folder / "in" / f"{number // 1000}" / f"{number}.mp4" for number in range(count)]
    for number, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        # File systems limit the links to one file.
        first = paths[number - number % 1000]
        shutil.copy(folder / "clip.mp4", path) if path == first else os.link(first, path)
    return paths


def small(clips, folder):
    paths = copies(clips[0], folder, 200)
    loop = sum(timed("encode", path, folder / path.name)[0] for path in paths)
    batch = timed("batch", folder / "in", "--out", folder / "out")[0]
    print(f"Loop {loop:.0f} s, batch {batch:.0f} s: {loop / batch:.1f}× as fast")


def planning(clips, folder):
    """A real run in this process, stopped after 500 files; then a list of all."""
    copies(clips[0], folder, 100_000)
    started, marks = time.perf_counter(), {}

    def watch(done, _):
        marks[done] = time.perf_counter() - started, time.process_time()
        if done == 500:
            raise KeyboardInterrupt

    try:
        quick = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")
        jndenc.encode_batch(folder / "in", folder / "out", *quick, progress=watch)
    except KeyboardInterrupt:
        cpu = (marks[500][1] - marks[100][1]) / 400
    print(f"First file after {marks[1][0]:.0f} s; with the scheduler, {1000 * cpu:.0f} ms a file")
    print(f"Peak: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
    command = [*JNDENC, "batch", folder / "in", "--out", folder / "out", "--list", "--json"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    print(f"--list with --json: {os.wait4(child.pid, 0)[2].ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (workers, joins, small, planning)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=jobs)
    parser.add_argument("clips", nargs="+")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        jobs[arguments.job](arguments.clips, Path(scratch))
