"""The bytes and time that x264, x265 and SVT-AV1 take for one JND target.

    python scripts/bench_codecs.py CLIP... [--target jnd:satisfied=90]

Encodes land at slightly different scores, so bytes are brought to the target by the usual slope.
"""

import argparse
import tempfile
from pathlib import Path

from bench_speed import JNDENC, timed

import jndenc
from jndenc.measure.scores import score
from jndenc.rc.target import Target

CODECS = ("x264", "x265", "libsvtav1")
# Bytes fall as this power of the score.
POWER = 0.8


def measure(clip, codec, target, output):
    command = [*JNDENC, "encode", clip, output, "--overwrite", "--audio", "none"]
    seconds = timed([*command, "--codec", codec, "--target", target])[1]
    found = jndenc.score(clip, output)
    size = output.stat().st_size * (found.jnd / Target.parse(target).value) ** POWER
    return size, seconds, found, score(clip, output, ["ssimu2"])["ssimu2"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--target", default="jnd:satisfied=90")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for path in given.clips:
            rows = [measure(path, codec, given.target, Path(folder, "a.mkv")) for codec in CODECS]
            for codec, (size, seconds, found, ssimu2) in zip(CODECS, rows, strict=True):
                print(
                    f"{path.stem:18}{codec:10}{size / rows[0][0] - 1:+5.0%} bytes,"
                    f" {seconds / rows[0][1]:.1f}× CPU; {found.jnd:.2f} JND, spot"
                    f" {found.worst_jnd:.1f}, VMAF {found.vmaf:.1f}, SSIMULACRA 2 {ssimu2:.1f}",
                    flush=True,
                )
