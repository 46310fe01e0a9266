"""Work out how many cores jndenc can use, on a machine that may have few.

A job cannot end before its busiest thread has, nor before its time under Python's GIL has passed.
Plain ffmpeg's CPU time over each of those is the number of cores up to which jndenc can keep up
with it. These bounds are taken with the threads of a large machine. The other figures are taken
with this machine's own.

CLIP is played forwards and backwards up to --frames. The GIL needs py-spy. Where there are fewer
cores than threads, py-spy also counts the time that the GIL's holder waits for a core. With
--realtime, which needs root, no thread is interrupted, as on a large machine.
"""

import shutil
from pathlib import Path

import numpy as np

from scripts import common

LARGE_MACHINE = ("env", "JNDENC_THREADS=16")
ENCODER_THREADS = ("-threads", 24)
WAYS = {"at a CRF": (), "under a target": ("--target", "jnd")}
SAMPLES_A_SECOND = 200


def command(program, source, *options):
    output = common.scratch("out.mkv")
    return [program, *common.QUIET, "-i", source, "-c:v", "libx264", *options, output]


def gil_seconds(words, realtime):
    if not shutil.which("py-spy"):
        return np.nan
    stacks = common.scratch("stacks.txt")
    spy = ["py-spy", "record", "--gil", "--nonblocking", "--rate", SAMPLES_A_SECOND]
    spy += ["--format", "raw", "--output", stacks, "--"]
    if realtime:
        spy = ["taskset", "-c", 1, *spy, "taskset", "-c", 0, "chrt", "--fifo", 1]
    # py-spy's status says whether it saw its child end, which is a matter of chance.
    common.run(*LARGE_MACHINE, "sh", "-c", '"$@" || true', "sh", *spy, *words)
    counts = [int(line.split()[-1]) for line in stacks.read_text().splitlines()]
    return sum(counts) / SAMPLES_A_SECOND or np.nan


def print_bounds(source, realtime):
    plain = common.run(*command(common.FFMPEG, source, *ENCODER_THREADS))
    common.print_row(f"Plain's {plain.cpu:.1f} s, over", ["busiest", "GIL"])
    for way, options in WAYS.items():
        words = command(common.JNDENC_FFMPEG, source, *ENCODER_THREADS, *options)
        busiest = common.run(*LARGE_MACHINE, *words).busiest
        seconds = np.array([busiest, gil_seconds(words, realtime)])
        common.print_row(way, plain.cpu / seconds, ".1f")


def print_costs(source):
    common.print_row("Over plain's", ["wall time", "CPU time", "memory"])
    for preset in ("medium", "veryfast"):
        plain, ours = (
            common.run(*command(program, source, "-preset", preset))
            for program in (common.FFMPEG, common.JNDENC_FFMPEG)
        )
        ratios = [ours.wall / plain.wall, ours.cpu / plain.cpu, ours.megabytes / plain.megabytes]
        common.print_row(preset, ratios, ".2f")


def print_cost_of_target(source):
    encode = "encode", source, common.scratch("out.mkv"), "--overwrite"
    aimed, result = common.jndenc_json(*encode, "--target", "jnd")
    shots = result["shots"]
    level = np.average([shot["crf"] for shot in shots], weights=[shot["frames"] for shot in shots])
    fixed, _ = common.jndenc_json(*encode, "--crf", f"{level:.1f}")
    print(f"A target takes {aimed.cpu / fixed.cpu:.2f}× the CPU time of the CRF of equal level")


def main(clip: Path, frames: int = 720, size: str = "1920x1080", realtime: bool = False):
    source = common.looped_clip(clip, common.scratch("in.mkv"), frames, size)
    common.compile_kernels()
    print_bounds(source, realtime)
    print_costs(source)
    print_cost_of_target(source)


if __name__ == "__main__":
    common.run_script(__doc__, main)
