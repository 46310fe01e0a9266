"""What `--target jnd --crf 23` saves on a title, how evenly it lands, and what CPU time it takes.

--search adds `--effort max`.
"""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.scoring import SCORE
from scripts import common


def describe(name, title, output, cpu, plain_bytes, shots=()):
    found = jndenc.score(title, output)
    energies = np.array([SCORE.energy_of(value) for value in found.per_frame])
    span = round(2 * common.frame_rate(title))
    worst_span = SCORE.jnds(np.convolve(energies, np.ones(span) / span, "valid").max())
    size = output.stat().st_size
    print(
        f"{name}: {size} bytes, {size / plain_bytes - 1:+.1%}; {cpu:.1f} s; "
        f"score {found.jnd:.3f}, worst 2 s {worst_span:.2f}, worst spot {found.worst_jnd:.2f}; "
        f"VMAF {found.vmaf:.1f}"
    )
    if free := [shot for shot in shots if shot["frames"] > span and not shot["held"]]:
        true = np.array([SCORE.jnds(energies[s["start"] :][: s["frames"]].mean()) for s in free])
        miss = np.abs([shot["score"] for shot in free] / true - 1).max()
        print(f"  {sum(true > 0.75)} of {len(free)} shots above 0.75; reported within {miss:.0%}")


def main(title: Path, codec: str = "x264", search: bool = False):
    common.compile_kernels()
    output = common.scratch("out.mp4")
    plain = common.ffmpeg("-i", title, "-c:v", f"lib{codec}", "-crf", 23, output)
    plain_bytes = output.stat().st_size
    describe("plain CRF 23", title, output, plain.cpu, plain_bytes)
    encode = ["encode", title, output, "--overwrite", "--codec", codec]
    aimed = [*encode, "--target", "jnd", "--crf", 23]
    one_pass, result = common.jndenc_json(*aimed)
    shots = result["shots"]
    describe("one pass", title, output, one_pass.cpu, plain_bytes, shots)
    level = np.average([shot["crf"] for shot in shots], weights=[s["frames"] for s in shots])
    for crf in (23, round(level, 1)):
        fixed = common.run(common.JNDENC, *encode, "--crf", crf)
        print(f"  {one_pass.cpu / fixed.cpu:.2f} times the time of jndenc at CRF {crf}")
    if search:
        searched, result = common.jndenc_json(*aimed, "--effort", "max")
        describe("search", title, output, searched.cpu, plain_bytes, result["shots"])


if __name__ == "__main__":
    common.run_script(__doc__, main)
