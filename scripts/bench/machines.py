"""The bytes of a machine's JND, against one CRF at which every shot is as safe.

Each clip gives one shot. A QR code and a marker drift across it, with a size and a contrast that
change from shot to shot. The detectors and the target are those of `examples/machine_jnd.py`.
"""

import itertools
import runpy
from pathlib import Path

import av
import cv2
import numpy as np

import jndenc
from scripts import common

GOAL = runpy.run_path(str(Path(__file__).parents[2] / "examples/machine_jnd.py"))["goal"]
SIZE = (480, 272)
# Pixels to a code's module, and the contrast in levels.
CODES = ((5, 200), (3, 90), (4, 140), (3, 180), (5, 70), (4, 100))


def pictures(clip, frames, module, contrast):
    qr = cv2.QRCodeEncoder.create().encode(clip.stem)
    marker = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50).generateImageMarker(7, 6)
    codes_by_left_edge = {20: qr, 290: np.pad(marker, 2, constant_values=255)}
    with av.open(str(clip)) as container:
        for n, frame in enumerate(itertools.islice(container.decode(video=0), frames)):
            rgb = frame.reformat(*SIZE, "rgb24").to_ndarray()
            for left, code in codes_by_left_edge.items():
                large = np.kron(code / 255 - 0.5, np.ones((module, module))) * contrast + 128
                rgb[40 + n :, left + 2 * n :][: len(large), : len(large)] = large[..., None]
            yield rgb


def shot_scores(source, encoded, frames):
    with av.open(str(source)) as first, av.open(str(encoded)) as second:
        pairs = zip(first.decode(video=0), second.decode(video=0), strict=True)
        rgb = ([frame.to_ndarray(format="rgb24") for frame in pair] for pair in pairs)
        return np.reshape([GOAL.score(*pair) for pair in rgb], (-1, frames)).mean(axis=1)


def main(clips: list[Path], frames: int = 20):
    source = common.scratch("source.mkv")
    output = common.scratch("out.mp4")
    with jndenc.Writer(source, 25, jndenc.Encoder(crf=0)) as writer:
        for clip, code in zip(clips, itertools.cycle(CODES)):
            for rgb in pictures(clip, frames, *code):
                writer.write(rgb)
    ours = jndenc.encode(source, output, jndenc.Encoder(target=GOAL))
    print(f"{ours.bytes} bytes at CRFs {[shot.crf for shot in ours.shots]}")
    print(f"satisfied: {shot_scores(source, output, frames).round(2)}")
    for crf in range(51, 0, -1):
        common.ffmpeg("-i", source, "-crf", crf, output)
        if shot_scores(source, output, frames).min() >= GOAL.at_least - 1e-9:
            break
    size = output.stat().st_size
    print(f"plain ffmpeg is as safe at CRF {crf}: {size} bytes; {ours.bytes / size - 1:+.0%}")


if __name__ == "__main__":
    common.run_script(__doc__, main)
