"""Time jndenc against plain ffmpeg x264 medium, and record its peak memory.

CLIP is played forwards and backwards up to --frames, and stored as H.264 at CRF 12. A --case is a
set of `jndenc encode` options; "ffmpeg OPTIONS" times `jndenc-ffmpeg`, and "plain OPTIONS" ffmpeg
with other settings. Ratios are the medians of the --rounds.
"""

import shlex
from pathlib import Path

import numpy as np

from scripts import common

CASES = ["ffmpeg", "ffmpeg -preset veryfast", "plain -preset veryfast", "--preset faster"]
PROGRAMS = {"plain": common.FFMPEG, "ffmpeg": common.JNDENC_FFMPEG}


def encode(case, clip):
    output = common.scratch("out.mp4")
    words = shlex.split(case)
    if words and words[0] in PROGRAMS:
        start = [PROGRAMS[words[0]], *common.QUIET, "-i", clip, "-c:v", "libx264"]
        return common.run(*start, *words[1:], output)
    return common.run(common.JNDENC, "encode", clip, output, "--overwrite", *words)


def main(
    clip: Path,
    case: list[str] | None = None,
    frames: int = 300,
    size: str = "1920x1080",
    rounds: int = 1,
):
    source = common.looped_clip(clip, common.scratch("in.mkv"), frames, size)
    short = common.looped_clip(clip, common.scratch("short.mkv"), 10, "320x180")
    before = encode("plain", source)
    common.print_row("", ["wall time", "CPU time", "MB", "plain's MB"])
    for words in case or CASES:
        # This compiles the kernels that the case needs.
        encode(words, short)
        rows = []
        for _ in range(rounds):
            # A shared machine's speed drifts, so each case is timed between two plain runs.
            ours = encode(words, source)
            after = encode("plain", source)
            wall = 2 * ours.wall / (before.wall + after.wall)
            cpu = 2 * ours.cpu / (before.cpu + after.cpu)
            rows.append([wall, cpu, ours.megabytes, after.megabytes])
            before = after
        common.print_row(words, np.median(rows, axis=0), ".2f")


if __name__ == "__main__":
    common.run_script(__doc__, main)
