"""What `--projection equirect` saves over the default, at equal WS-PSNR.

    python scripts/bench_panorama.py PANORAMA [--width 1024] [--frames 40]

A photo is made into two videos with a camera's noise: one that turns, and one that sways too.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import jndenc
from jndenc import ffmpeg
from jndenc.core.imaging.sphere import row_areas
from jndenc.measure.pairs import open_stored_pairs
from jndenc.measure.scores import video_size
from jndenc.metrics.bdrate import bd_rate

CRFS = (19, 23, 27, 31)
# In degrees a frame.
MOTIONS = {"turning": (0.3, 0, 0), "swaying": (0.2, 0.15, 0.1)}


def film(photo, motion, width, frames, path):
    turn = "v360=e:e:interp=cubic:yaw={}:pitch={}:roll={}"
    raw = b""
    for n in range(frames):
        graph = f"scale={2 * width}:{width},{turn.format(*np.multiply(motion, n))}"
        graph += f",scale={width}:{width // 2},format=yuv420p,noise=alls=3:all_seed={n}"
        frame = path.with_suffix(".yuv")
        ffmpeg.run([*ffmpeg.QUIET, "-i", str(photo), "-vf", graph, "-y", str(frame)])
        raw += b"FRAME\n" + frame.read_bytes()
    path.write_bytes(f"YUV4MPEG2 W{width} H{width // 2} F25:1 Ip C420jpeg\n".encode() + raw)


def point(source, encoded):
    with open_stored_pairs(source, encoded) as pairs:
        errors = [np.square(a.planes[0] - b.planes[0].astype(float)) for a, b in pairs.frames]
    rows = np.mean(errors, axis=(0, 2))
    weighted = np.average(rows, weights=row_areas(len(rows)))
    return {"bytes": video_size(encoded)[0], "ws": 10 * np.log10(255**2 / weighted)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo", type=Path)
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--frames", type=int, default=40)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "source.y4m"), Path(folder, "out.mp4")

        def curve(projection):
            for crf in CRFS:
                settings = jndenc.Encoder(crf=crf), jndenc.Processing(projection=projection)
                jndenc.encode(source, output, *settings, overwrite=True)
                yield point(source, output)

        for name, motion in MOTIONS.items():
            film(arguments.photo, motion, arguments.width, arguments.frames, source)
            flat, round_ = list(curve("flat")), list(curve("equirect"))
            print(
                f"{name}: {bd_rate(flat, round_, 'ws'):+.1f}% at equal WS-PSNR; at CRF {CRFS[1]}, "
                f"{round_[1]['bytes'] / flat[1]['bytes'] - 1:+.1%} bytes "
                f"and {round_[1]['ws'] - flat[1]['ws']:+.2f} dB"
            )


if __name__ == "__main__":
    main()
