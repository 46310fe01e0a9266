"""What `--projection equirect` saves over the default, at equal WS-PSNR.

A panoramic PHOTO is made into two videos with a camera's noise: one turns, and one sways too.
"""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.core.imaging.sphere import row_areas
from jndenc.measure.pairs import open_stored_pairs
from jndenc.measure.scores import video_size
from jndenc.metrics.bdrate import bd_rate
from scripts import common

CRFS = (19, 23, 27, 31)
# Yaw, pitch and roll, in degrees a frame.
MOTIONS = {"turning": (0.3, 0, 0), "swaying": (0.2, 0.15, 0.1)}


def film(photo, motion, width, frames):
    path = common.scratch("source.y4m")
    frame = common.scratch("frame.yuv")
    with path.open("wb") as video:
        video.write(f"YUV4MPEG2 W{width} H{width // 2} F25:1 Ip C420jpeg\n".encode())
        for n in range(frames):
            turn = "v360=e:e:interp=cubic:yaw={}:pitch={}:roll={}".format(*np.multiply(motion, n))
            camera = f"scale={width}:{width // 2},format=yuv420p,noise=alls=3:all_seed={n}"
            common.ffmpeg("-i", photo, "-vf", f"scale={2 * width}:{width},{turn},{camera}", frame)
            video.write(b"FRAME\n" + frame.read_bytes())
    return path


def point(source, crf, projection):
    output = common.scratch("out.mp4")
    settings = jndenc.Encoder(crf=crf), jndenc.Processing(projection=projection)
    jndenc.encode(source, output, *settings, overwrite=True)
    with open_stored_pairs(source, output) as pairs:
        errors = [np.square(a.planes[0] - b.planes[0].astype(float)) for a, b in pairs.frames]
    rows = np.mean(errors, axis=(0, 2))
    weighted = np.average(rows, weights=row_areas(len(rows)))
    return {"bytes": video_size(output)[0], "ws": 10 * np.log10(255**2 / weighted)}


def main(photo: Path, width: int = 1024, frames: int = 40):
    for name, motion in MOTIONS.items():
        source = film(photo, motion, width, frames)
        flat = [point(source, crf, "flat") for crf in CRFS]
        sphere = [point(source, crf, "equirect") for crf in CRFS]
        print(
            f"{name}: {bd_rate(flat, sphere, 'ws'):+.1f}% at equal WS-PSNR; at CRF {CRFS[1]}, "
            f"{sphere[1]['bytes'] / flat[1]['bytes'] - 1:+.1%} bytes "
            f"and {sphere[1]['ws'] - flat[1]['ws']:+.2f} dB"
        )


if __name__ == "__main__":
    common.run_script(__doc__, main)
