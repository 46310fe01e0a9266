"""What each of x264's presets saves behind jndenc, beside the CPU time that it takes.

    python scripts/bench_presets.py TITLE [--presets veryfast,medium]

Every encode is at CRF 23. Its size at equal quality, by VMAF-NEG, SSIM and XPSNR, is read from the
curve of plain `medium`, so all rows can be compared. Run nothing else meanwhile.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from bench_speed import command, timed

from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score

PRESETS = "ultrafast,superfast,veryfast,faster,fast,medium,slow"
CRFS = (27, 23, 20)


def measure(case, title, folder):
    output = folder / "out.mp4"
    seconds = timed(command(case, title, output))[1]
    return score(title, output, PERCEPTUAL, vmaf_step=5) | {"cpu": seconds}


def size_against(curve, point):
    """Its bytes over those that the `curve` needs for its quality."""
    sizes = np.log([known["bytes"] for known in curve])
    needed = []
    for metric in PERCEPTUAL:
        qualities = [known[metric] for known in curve]
        near = slice(0, 2) if point[metric] < qualities[1] else slice(1, 3)
        needed.append(np.polyval(np.polyfit(qualities[near], sizes[near], 1), point[metric]))
    return np.mean(point["bytes"] / np.exp(needed))


def main(title, presets, folder):
    curve = [measure(f"plain -crf {crf}", title, folder) for crf in CRFS]
    print("| Preset | Plain: CPU time | Size | jndenc: CPU time | Size |")
    for preset in presets:
        cells = [f"`{preset}`"]
        for program in ("plain", "ffmpeg"):
            is_known = (program, preset) == ("plain", "medium")
            point = curve[1] if is_known else measure(f"{program} -preset {preset}", title, folder)
            cells.append(f"{point['cpu'] / curve[1]['cpu']:.2f}×")
            cells.append(f"{size_against(curve, point) - 1:+.1%}".replace("-", "−"))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("title", type=Path)
    parser.add_argument("--presets", default=PRESETS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        main(given.title, given.presets.split(","), Path(name))
