"""The bytes and the CPU time that x264, x265 and SVT-AV1 take for one JND target.

Encodes land at slightly different scores, so bytes are brought to the target by the usual slope.
"""

from pathlib import Path

import jndenc
from jndenc.scoring import SCORE
from scripts import common

CODECS = ("x264", "x265", "libsvtav1")
# Bytes fall as this power of the score.
POWER = 0.8


def main(clips: list[Path], satisfied: float = 90):
    target = SCORE.jnd_for_satisfied(satisfied)
    output = common.scratch("out.mkv")
    for clip in clips:
        common.print_row(clip.stem, ["bytes, %", "CPU time", "JND", "worst spot", "VMAF"])
        for codec in CODECS:
            options = "--overwrite", "--audio", "none", "--codec", codec, "--satisfied", satisfied
            cpu = common.run(common.JNDENC, "encode", clip, output, *options).cpu
            found = jndenc.score(clip, output)
            size = output.stat().st_size * (found.jnd / target) ** POWER
            if codec == "x264":
                x264_size = size
                x264_cpu = cpu
            costs = 100 * (size / x264_size - 1), cpu / x264_cpu
            common.print_row(f"  {codec}", [*costs, found.jnd, found.worst_jnd, found.vmaf], ".2f")


if __name__ == "__main__":
    common.run_script(__doc__, main)
