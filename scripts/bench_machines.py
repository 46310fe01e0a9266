"""The bytes of a machine's JND, against one CRF at which every shot is as safe.

    python scripts/bench_machines.py CLIP...

Each clip gives one shot. A QR code and a marker drift across it, with a size and a contrast that
change from shot to shot. The detectors and the target are those of `examples/machine_jnd.py`.
"""

import argparse
import itertools
import runpy
import tempfile
from pathlib import Path

import av
import cv2
import numpy as np

import jndenc
from jndenc import ffmpeg

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/machine_jnd.py"))
FRAMES, SIZE = 20, (480, 272)
# Pixels to a code's module, and the contrast in levels.
CODES = ((5, 200), (3, 90), (4, 140), (3, 180), (5, 70), (4, 100))


def pictures(clip, module, contrast):
    qr = cv2.QRCodeEncoder.create().encode(clip.stem)
    marker = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50).generateImageMarker(7, 6)
    codes = {20: qr, 290: np.pad(marker, 2, constant_values=255)}
    with av.open(str(clip)) as container:
        for n, frame in enumerate(itertools.islice(container.decode(video=0), FRAMES)):
            rgb = frame.reformat(*SIZE, "rgb24").to_ndarray()
            for left, code in codes.items():
                large = np.kron(code / 255 - 0.5, np.ones((module, module))) * contrast + 128
                rgb[40 + n :, left + 2 * n :][: len(large), : len(large)] = large[..., None]
            yield rgb


def shot_scores(source, encoded):
    with av.open(str(source)) as first, av.open(str(encoded)) as second:
        pairs = zip(first.decode(video=0), second.decode(video=0), strict=True)
        rgb = ([frame.to_ndarray(format="rgb24") for frame in pair] for pair in pairs)
        return np.reshape([EXAMPLE["goal"].score(*pair) for pair in rgb], (-1, FRAMES)).mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    clips = parser.parse_args().clips
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "source.mkv"), Path(folder, "out.mp4")
        with jndenc.Writer(source, 25, jndenc.Encoder(crf=0)) as writer:
            for clip, code in zip(clips, itertools.cycle(CODES)):
                for rgb in pictures(clip, *code):
                    writer.write(rgb)
        ours = jndenc.encode(source, output, jndenc.Encoder(target=EXAMPLE["goal"]))
        print(f"{ours.bytes} bytes at CRFs {[shot.crf for shot in ours.shots]}")
        print(f"satisfied: {shot_scores(source, output).round(2)}")
        for crf in range(51, 0, -1):
            ffmpeg.run([*ffmpeg.QUIET, "-i", str(source), "-crf", str(crf), "-y", str(output)])
            if shot_scores(source, output).min() >= EXAMPLE["goal"].at_least - 1e-9:
                break
        size = output.stat().st_size
        print(f"plain ffmpeg is as safe at CRF {crf}: {size} bytes; {ours.bytes / size - 1:+.0%}")


if __name__ == "__main__":
    main()
