"""Crops and harder variants of a set of clips, for fitting and checking constants.

python scripts/clips.py CLIP... --out FOLDER [--crop 448x256] [--frames 72] [--variants A,B]
"""

import argparse
import subprocess
from pathlib import Path

import cache

from jndenc import ffmpeg

LOSSLESS = ["-c:v", "libx264", "-qp", "0", "-preset", "ultrafast"]
# Lines of digits that rise by 1.5 pixels a frame. This filter brings its own font.
SCROLLING_TEXT = (
    "split[a][b];[b]trim=end_frame=1,datascope=s=400x600,format=gray,lut='if(gt(val,30),255,0)',"
    "split[c][d];[c][d]alphamerge[e];[a][e]overlay=40:'-1.5*n':format=yuv444,format=yuv420p"
)
DISSOLVE = "split[a][b];[b]hflip,vflip[c];[a][c]blend=all_expr='lerp(A,B,clip(N/24-1,0,1))'"
# Each variant's filter and encoder.
VARIANTS = {
    "plain": ("null", LOSSLESS),
    "third": ("framestep=3", LOSSLESS),
    "grain": ("noise=alls=7:allf=t", LOSSLESS),
    "flicker": ("eq=brightness='0.02*sin(2.4*n)':contrast=1.001:eval=frame", LOSSLESS),
    "shake": ("crop=iw-16:ih-16:'8+7*sin(1.7*n)':'8+7*sin(2.9*n)':exact=1", LOSSLESS),
    "fade": ("fade=in:0:24,fade=out:48:24", LOSSLESS),
    "dissolve": (DISSOLVE, LOSSLESS),
    "text": (SCROLLING_TEXT, LOSSLESS),
    "compressed": ("null", ["-c:v", "libx264", "-crf", "24"]),
    # Made from "compressed", so that its frame types are lost.
    "rescaled": ("scale=iw*7/8:-2", LOSSLESS),
}


def make_variant(clip, variant, folder, crop=None, frames=None):
    """Write the variant unless it is there and up to date, and return its path."""
    path = Path(folder, f"{Path(clip).stem}-{variant}.mkv")
    graph, encoder = VARIANTS[variant]
    if variant == "rescaled":
        clip = make_variant(clip, "compressed", folder, crop, frames)
    elif crop:
        graph = "crop='min(iw,{})':'min(ih,{})',".format(*crop.split("x")) + graph
    length = ["-frames:v", str(frames)] if frames else []
    options = ["-an", "-vf", graph, *length, *encoder]
    command = [ffmpeg.executable(), *ffmpeg.QUIET, "-y", "-i", clip, *options, path]
    key = cache.key(clip, options, uses_jndenc=False)
    cache.refresh(path, key, lambda: subprocess.run(command, check=True))
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+")
    parser.add_argument("--out", required=True)
    parser.add_argument("--crop")
    parser.add_argument("--frames", type=int)
    parser.add_argument("--variants", default=",".join(VARIANTS))
    options = parser.parse_args()
    for clip in options.clips:
        for variant in options.variants.split(","):
            print(make_variant(clip, variant, options.out, options.crop, options.frames))
