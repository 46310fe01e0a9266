"""Hold what `encode --dry-run` and `compare` forecast against the whole encodes.

A video of up to 640 frames is not sampled, so give a longer one, such as `material.py film` makes.
"""

from pathlib import Path

import jndenc
from jndenc.measure.scores import video_size
from scripts import common


def main(video: Path, crf: float = 23, preset: str = "medium"):
    output = common.scratch("out.mp4")
    encode = ["encode", video, output, "--overwrite", "--crf", crf, "--preset", preset]
    quick, told = common.jndenc_json(*encode, "--dry-run")
    whole, real = common.jndenc_json(*encode)
    print(f"--dry-run takes {quick.wall / whole.wall:.2f} of the encode's time")
    for name in ("bytes", "seconds"):
        print(f"  it misses the {name} by {told[name] / real[name] - 1:+.1%}")

    fixed_bytes, _ = video_size(output)
    common.run(common.JNDENC, *encode, "--target", "jnd")
    target_bytes, _ = video_size(output)
    common.ffmpeg("-i", video, "-c:v", "libx264", "-crf", crf, "-preset", preset, output)
    plain_bytes, _ = video_size(output)
    found = jndenc.compare([video], jndenc.Encoder(crf=crf, preset=preset))
    common.print_row("Bytes against plain, in %", ["compare", "whole"])
    for name, saving, size in (
        ("at the CRF", found.mean[0], fixed_bytes),
        ("under the target", found.target, target_bytes),
    ):
        common.print_row(f"  {name}", [saving.bytes_change, 100 * (size / plain_bytes - 1)])


if __name__ == "__main__":
    common.run_script(__doc__, main)
