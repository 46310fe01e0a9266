"""Edit clips into a title, and save it in the three ways in which uploads arrive.

    python scripts/titles.py NAME CLIP... [--frames 60] [--size 640x360]

This writes NAME-master.mp4 without loss, NAME-x264.mp4 as an editor exports, and NAME-phone.mp4
with no B frames. The title fades in and has a caption over its second shot. Its third join, and
every fourth after that, is a dissolve; the others are cuts.
"""

import argparse
import tempfile
from pathlib import Path

from PIL import Image, ImageDraw

from jndenc import ffmpeg

RATE = 25
DISSOLVE_FRAMES = 20
FADE_FRAMES = 15
MASTER = "-preset ultrafast -qp 0"
UPLOADS = {
    "x264": "-crf 20",
    "phone": "-preset superfast -crf 17 -bf 0 -refs 1 -g 25 -sc_threshold 0 -aq-mode 0",
}


def write_caption(path, width, height):
    picture = Image.new("RGBA", (width, height))
    place = width // 12, height * 5 // 6
    outlined = {"fill": "white", "stroke_fill": "black", "stroke_width": 1}
    ImageDraw.Draw(picture).text(
        place, "Chapter 2: all the way", font_size=height // 16, **outlined
    )
    picture.save(path)


def edit_graph(count, frames, width, height):
    """For `count` clips, with the caption as the input after them."""
    steady = f"settb=1/{RATE},setpts=N,fps={RATE}"
    chains = []
    for n in range(count):
        filters = [
            f"trim=end_frame={frames}",
            steady,
            f"scale={width}:{height}:force_original_aspect_ratio=increase:flags=lanczos",
            f"crop={width}:{height},setsar=1,format=yuv420p",
            "setparams=range=tv:colorspace=bt709",
        ]
        chains.append(f"[{n}:v]{','.join(filters)}[{'shot' if n else 'edit'}{n}]")
    end = frames
    for n in range(1, count):
        join = f"concat,{steady}"
        if n % 4 == 3:
            end -= DISSOLVE_FRAMES
            join = f"xfade=offset={end / RATE}:duration={DISSOLVE_FRAMES / RATE}"
        chains.append(f"[edit{n - 1}][shot{n}]{join}[edit{n}]")
        end += frames
    caption = f"overlay=enable='between(n,{frames + 10},{2 * frames - 10})'"
    chains.append(f"[edit{count - 1}][{count}:v]{caption},fade=in:0:{FADE_FRAMES},format=yuv420p")
    return ";".join(chains)


def save(arguments, settings, path):
    encoder = ["-an", "-c:v", "libx264", *settings.split()]
    done = ffmpeg.run([*ffmpeg.QUIET, *arguments, *encoder, "-y", ffmpeg.url(path)])
    if done.returncode:
        raise SystemExit(done.stderr)
    print(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--frames", type=int, default=60, help="of each clip")
    parser.add_argument("--size", default="640x360")
    options = parser.parse_args()
    width, height = map(int, options.size.split("x"))
    master = Path(f"{options.name}-master.mp4")
    with tempfile.TemporaryDirectory() as folder:
        caption = Path(folder, "caption.png")
        write_caption(caption, width, height)
        inputs = [word for path in (*options.clips, caption) for word in ("-i", ffmpeg.url(path))]
        graph = edit_graph(len(options.clips), options.frames, width, height)
        save([*inputs, "-filter_complex", graph], MASTER, master)
    for way, settings in UPLOADS.items():
        save(["-i", ffmpeg.url(master)], settings, Path(f"{options.name}-{way}.mp4"))


if __name__ == "__main__":
    main()
