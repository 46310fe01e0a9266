"""Crops and harder variants of a set of clips, for fitting and checking constants.

python scripts/clips.py CLIP... --out FOLDER [--crop 448x256] [--variants third,grain]
"""

import argparse
import subprocess
from pathlib import Path

from jndenc.media import ffmpeg

LOSSLESS = ["-c:v", "libx264", "-qp", "0", "-preset", "ultrafast"]
# Each variant's filter and encoder.
VARIANTS = {
    "plain": ("null", LOSSLESS),
    "third": ("framestep=3", LOSSLESS),
    "grain": ("noise=alls=7:allf=t", LOSSLESS),
    "flicker": ("eq=brightness='0.02*sin(2.4*n)':contrast=1.001:eval=frame", LOSSLESS),
    "shake": ("crop=iw-16:ih-16:'8+7*sin(1.7*n)':'8+7*sin(2.9*n)':exact=1", LOSSLESS),
    "compressed": ("null", ["-c:v", "libx264", "-crf", "24"]),
}


def make_variant(clip, variant, folder, crop=None, frames=None):
    """Write the variant unless it is there, and return its path."""
    path = Path(folder, f"{Path(clip).stem}-{variant}.mkv")
    if not path.exists():
        graph, encoder = VARIANTS[variant]
        if crop:
            graph = "crop='min(iw,{})':'min(ih,{})',".format(*crop.split("x")) + graph
        length = ["-frames:v", str(frames)] if frames else []
        arguments = ["-i", clip, "-an", "-vf", graph, *length, *encoder, path]
        path.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *arguments], check=True)
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+")
    parser.add_argument("--out", required=True)
    parser.add_argument("--crop")
    parser.add_argument("--variants", default=",".join(VARIANTS))
    options = parser.parse_args()
    for clip in options.clips:
        for variant in options.variants.split(","):
            print(make_variant(clip, variant, options.out, options.crop))
