"""What jndenc costs beside the encoding itself."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import jndenc
from jndenc.output.verify import verify
from scripts import common

LIVE_OPTIONS = [
    "-preset veryfast",
    "-preset veryfast -maxrate 3M -bufsize 6M",
    "-preset medium",
    "-preset veryfast -tune zerolatency",
]


def small_job(clip):
    """The source and the output of a job of ten small frames."""
    source = common.looped_clip(clip, common.scratch("in.mkv"), 10, "320x180")
    return source, common.scratch("out.mp4")


def compiling(clip: Path, options: str = ""):
    """The kernels, in the first encode. --options are those of `jndenc encode`."""
    os.environ["NUMBA_CACHE_DIR"] = str(common.scratch("kernels"))
    command = [common.JNDENC, "encode", *small_job(clip), "--overwrite", *options.split()]
    first = common.run(*command)
    second = common.run(*command)
    print(f"The first encode takes {first.cpu - second.cpu:.1f} s more CPU time than the second")


def start_up(clip: Path, rounds: int = 7):
    """A job of ten small frames, and a command that is only passed on."""
    source, output = small_job(clip)
    commands = {
        "importing av and numpy": [sys.executable, "-c", "import av, numpy"],
        "jndenc-ffmpeg": [common.JNDENC_FFMPEG, "-y", "-i", source, output],
        "jndenc encode": [common.JNDENC, "encode", source, output, "--overwrite"],
        "jndenc-ffmpeg -version": [common.JNDENC_FFMPEG, "-version"],
    }
    found = [median(common.run(*words).cpu for _ in range(rounds)) for words in commands.values()]
    for name, seconds in zip(commands, found, strict=True):
        print(f"{name}: {seconds:.2f} s of CPU time, {seconds / found[0]:.1f}×")


def checks(clip: Path):
    """Reading an output back, and scoring it, against the encode."""
    result = jndenc.encode(clip, common.scratch("out.mp4"), jndenc.Encoder(target="jnd"))
    output = result.output
    reading = common.median_seconds(lambda: verify(output, output, "mp4", result.frames), 1)
    print(f"Reading the output back takes {reading / result.seconds:.1%} of the encode's time")
    seconds = []
    for number, options in enumerate(([], ["--score"])):
        out = common.scratch(f"out{number}")
        seconds.append(common.run(common.JNDENC, "batch", clip, "--out", out, *options).cpu)
    print(f"Scoring adds {seconds[1] / seconds[0] - 1:.0%} to the CPU time of a batch")


def first_segment(program, options, size):
    """Seconds until a live HLS playlist appears."""
    playlist = Path(tempfile.mkdtemp(dir=common.scratch("").parent), "live.m3u8")
    source = f"-nostdin -v quiet -re -f lavfi -i testsrc2=s={size}:d=20"
    coding = f"-c:v libx264 {options} -g 50 -sc_threshold 0 -f hls -hls_time 2"
    started = time.perf_counter()
    with subprocess.Popen([program, *source.split(), *coding.split(), playlist]) as child:
        while not playlist.exists():
            if child.poll() is not None:
                raise RuntimeError(f"{program} wrote no playlist with {options}")
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        child.terminate()
    return seconds


def delay(options: list[str] | None = None, size: str = "1280x720"):
    """The first segment of a live stream, against plain ffmpeg's."""
    common.compile_kernels()
    for words in options or LIVE_OPTIONS:
        plain = first_segment(common.FFMPEG, words, size)
        ours = first_segment(common.JNDENC_FFMPEG, words, size)
        print(f"{words}: first segment {ours - plain:.2f} s after plain's {plain:.2f} s")


def memory(title: Path, times: int = 3):
    """Whether memory stays flat: each job's peak on a title, and on that title looped."""
    longer = common.scratch("longer.mp4")
    common.ffmpeg("-stream_loop", times - 1, "-i", title, "-c", "copy", longer)
    output = common.scratch("out.mp4")
    peaks = {"ladder": [], "encode --size": [], "encode --target jnd": []}
    for source in (title, longer):
        commands = [
            ["ladder", source, common.scratch("ladder")],
            ["encode", source, output, "--size", source.stat().st_size // 2],
            ["encode", source, output, "--target", "jnd"],
        ]
        for found, words in zip(peaks.values(), commands, strict=True):
            done = common.run(common.JNDENC, *words, "--preset", "veryfast", "--overwrite")
            found.append(done.megabytes)
    common.print_row("Peak memory, in MB", ["once", f"{times} times"])
    for name, found in peaks.items():
        common.print_row(name, found, ".0f")


if __name__ == "__main__":
    common.run_script(__doc__, compiling, start_up, checks, delay, memory)
