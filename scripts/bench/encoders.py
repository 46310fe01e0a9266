"""The bytes and the CPU time that x264, x265 and SVT-AV1 take for one JND target.

Encodes land at slightly different scores, so bytes are brought to the target by the usual slope.
"""

from pathlib import Path

import jndenc
from jndenc.rc.target import Target
from scripts import common

CODECS = ("x264", "x265", "libsvtav1")
# Bytes fall as this power of the score.
POWER = 0.8


def main(clips: list[Path], target: str = "jnd:satisfied=90"):
    output = common.scratch("out.mkv")
    for clip in clips:
        common.print_row(clip.stem, ["bytes, %", "CPU time", "JND", "worst spot", "VMAF"])
        for codec in CODECS:
            options = "--overwrite", "--audio", "none", "--codec", codec, "--target", target
            cpu = common.run(common.JNDENC, "encode", clip, output, *options).cpu
            found = jndenc.score(clip, output)
            size = output.stat().st_size * (found.jnd / Target.parse(target).value) ** POWER
            if codec == "x264":
                x264_size = size
                x264_cpu = cpu
            costs = 100 * (size / x264_size - 1), cpu / x264_cpu
            common.print_row(f"  {codec}", [*costs, found.jnd, found.worst_jnd, found.vmaf], ".2f")


if __name__ == "__main__":
    common.run_script(__doc__, main)
