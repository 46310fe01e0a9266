"""How much of faint rain's contrast is left, against plain x264 at the same size.

    python scripts/bench_rain.py RAIN DRY [--crf 23]

The two clips differ only in the rain.
"""

import argparse
import tempfile
from pathlib import Path

import av
import numpy as np

import jndenc
from jndenc import ffmpeg
from jndenc.measure.scores import video_size
from jndenc.media.convert import plane_views


def luma(path):
    with av.open(str(path)) as container:
        return np.array([plane_views(frame)[0] for frame in container.decode(video=0)], np.float32)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rain", type=Path)
    parser.add_argument("dry", type=Path)
    parser.add_argument("--crf", type=float, default=23)
    options = parser.parse_args()
    dry = luma(options.dry)
    rain = luma(options.rain) - dry

    def measure(path):
        return video_size(path)[0], (luma(path) - dry)[rain != 0].mean() / rain[rain != 0].mean()

    with tempfile.TemporaryDirectory() as folder:
        output, plain = Path(folder, "out.mkv"), []
        jndenc.encode(options.rain, output, jndenc.Encoder(crf=options.crf))
        size, left = measure(output)
        for crf in options.crf + np.arange(6, -7, -1.5):
            command = ["-y", "-i", str(options.rain), "-c:v", "libx264", "-crf", str(crf)]
            ffmpeg.run([*command, str(output)]).check_returncode()
            plain.append(measure(output))
    theirs = np.interp(size, *np.transpose(plain))
    print(f"{size} bytes: {left:.0%} of the contrast is left, and {theirs:.0%} by plain ffmpeg")


if __name__ == "__main__":
    main()
