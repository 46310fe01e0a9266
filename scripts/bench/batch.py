"""Measure how `jndenc batch` scales."""

import contextlib
import logging
import os
import resource
import shutil
import threading
import time
from pathlib import Path
from statistics import median

import jndenc
from jndenc.media.index import FrameIndex
from jndenc.media.source import Source
from scripts import common


def workers(film: Path, chunk_seconds: float = 15):
    """Two one-core workers against one, on a long FILM such as `material.py` makes."""
    whole = common.scratch("whole.mkv")
    common.run(common.JNDENC, "encode", film, whole)
    seconds = {}
    for count in (1, 2):
        options = "--workers", count, "--chunk-seconds", chunk_seconds
        done, result = common.jndenc_json("batch", film, "--out", common.scratch(count), *options)
        seconds[count] = done.wall
    (record,) = result["files"]
    print(f"Two workers are {seconds[1] / seconds[2]:.2f}× as fast as one")
    print(f"{record['chunks']} chunks cost {record['bytes'] / whole.stat().st_size - 1:+.1%} bytes")
    with Source(film) as video:
        started = time.perf_counter()
        FrameIndex(video)
    common.ffmpeg("-i", whole, "-c", "copy", common.scratch("copy.mkv"))
    print(f"Indexing and muxing: {(time.perf_counter() - started) / seconds[1]:.1%} of the work")


def joins(clip: Path, counts: str = "2,5"):
    """The bytes that chunks cost. Give a clip without cuts, where a chunk would begin for free."""
    with Source(clip) as video:
        seconds = video.seconds
    sizes = []
    for count in [1, *map(int, counts.split(","))]:
        options = "--out", common.scratch(count), "--chunk-seconds", seconds / count
        _, result = common.jndenc_json("batch", clip, *options)
        (record,) = result["files"]
        sizes.append(record["bytes"])
        print(f"{record['chunks'] or 1} chunks: {sizes[-1] / sizes[0] - 1:+.1%} bytes")


def small_clips(clip, count):
    """A folder of so many files."""
    original = common.looped_clip(clip, common.scratch("clip.mp4"), 25, "320x180")
    # File systems limit the links to one file, so each thousand has a copy of its own.
    for start in range(0, count, 1000):
        folder = common.scratch("in") / str(start)
        folder.mkdir(parents=True)
        first = shutil.copy(original, folder / f"{start}.mp4")
        for number in range(start + 1, min(start + 1000, count)):
            os.link(first, folder / f"{number}.mp4")
    return common.scratch("in")


def small(clip: Path, files: int = 200):
    """Small clips in a batch, against a loop over `encode`."""
    folder = small_clips(clip, files)
    loop = 0
    for path in folder.rglob("*.mp4"):
        loop += common.run(common.JNDENC, "encode", path, common.scratch(path.name)).wall
    batch = common.run(common.JNDENC, "batch", folder, "--out", common.scratch("out")).wall
    print(f"Loop {loop:.0f} s, batch {batch:.0f} s: {loop / batch:.1f}× as fast")


def local_cluster():
    """Its scheduler runs in this process, so that its CPU time counts as the client's."""
    import distributed

    return distributed.LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def planning(clip: Path, files: int = 100_000, stop: int = 500, dask: bool = False):
    """The client's time and memory with many files: in a run that stops early, and in a list."""
    folder = small_clips(clip, files)
    out = common.scratch("out")
    started = time.perf_counter()
    cpu_at = {}

    def watch(done, _):
        if done and not cpu_at:
            print(f"The first file is done after {time.perf_counter() - started:.0f} s")
        if done:
            cpu_at[done] = time.process_time()
        if done >= stop:
            raise KeyboardInterrupt

    quick = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")
    cluster = local_cluster() if dask else contextlib.nullcontext()
    with cluster, contextlib.suppress(KeyboardInterrupt):
        batch = jndenc.Batch(scheduler=cluster.scheduler_address if dask else None)
        jndenc.encode_batch(folder, out, *quick, batch=batch, progress=watch)
    # The first fifth is left out, since the client is then still planning.
    first = min(done for done in cpu_at if done >= stop // 5)
    last = max(cpu_at)
    each = (cpu_at[last] - cpu_at[first]) / (last - first)
    print(f"The client takes {1000 * each:.0f} ms of CPU time a file")
    print(f"Its peak is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
    listing, _ = common.jndenc_json("batch", folder, "--out", out, "--list")
    print(f"--list with --json takes {listing.megabytes:.0f} MB")


def tasks(clip: Path, files: int = 100_000, rounds: int = 5):
    """The CPU time of `jndenc work` on a one-second clip, in a plan of one task and of many."""
    folder = small_clips(clip, files)
    times = {}
    for source, count in ((folder / "0/0.mp4", 1), (folder, files)):
        options = "--out", common.scratch(count), "--chunk-seconds", 0
        times[count] = [common.run(common.JNDENC, "plan", source, *options).cpu], [], []
    # The plans take turns, so that a busy spell of the machine falls on both.
    for count in [*times] * rounds:
        out = common.scratch(count)
        _, again, fresh = times[count]
        shutil.rmtree(out / ".jndenc/work", ignore_errors=True)
        fresh.append(common.run(common.JNDENC, "work", out, count - 1).cpu)
        again.append(common.run(common.JNDENC, "work", out, count - 1).cpu)
    print("Seconds of CPU time for planning; a task that is done; a task with its encode")
    for count, columns in times.items():
        print(f"{count:<7}", *(f"{median(column):8.2f}" for column in columns))


@contextlib.contextmanager
def counting_server(folder):
    """Serve a folder on loopback. Yield its URL, and a list of the sizes of its answers."""
    from werkzeug.serving import make_server
    from werkzeug.utils import send_from_directory

    sizes = []

    def application(environ, start_response):
        response = send_from_directory(folder, environ["PATH_INFO"][1:], environ)
        sizes.append(response.content_length)
        return response(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}", sizes
    server.shutdown()


def ranges(clip: Path, seconds: float = 3600, chunk_seconds: float = 60, kinds: str = "mp4,mkv,ts"):
    """The share of a source on a web server that one chunk reads. CLIP is looped, with a tone."""
    loop = "-stream_loop", -1, "-i", clip, "-f", "lavfi", "-i", "sine", "-t", seconds
    first = common.scratch("film.mov")
    common.ffmpeg(*loop, "-map", "0:v", "-map", "1:a", "-c:v", "copy", "-c:a", "mp2", first)
    for kind in kinds.split(","):
        film = first.with_suffix(f".{kind}")
        common.ffmpeg("-i", first, "-c", "copy", film)
        out = common.scratch(kind)
        options = "--out", out, "--preset", "ultrafast", "--chunk-seconds", chunk_seconds
        with counting_server(film.parent) as (url, sizes):
            _, plan = common.jndenc_json("plan", f"{url}/{film.name}", *options)
            sizes.clear()
            common.run(common.JNDENC, "work", out, plan["tasks"] // 2)
        size = film.stat().st_size
        read = f"{sum(sizes) / size:.1%} of {size / 1e6:.0f} MB, in {len(sizes)} requests"
        print(f"{kind}: one of {plan['tasks']} chunks reads {read}")
        film.unlink()


if __name__ == "__main__":
    common.run_script(__doc__, workers, joins, small, planning, tasks, ranges)
