"""Make the titles and crops that the other scripts measure and fit on."""

import itertools
from pathlib import Path

from PIL import Image, ImageDraw

from scripts import common

RATE = 25
DISSOLVE_FRAMES = 20
FADE_FRAMES = 15
UPLOADS = {
    "x264": "-crf 20",
    "phone": "-preset superfast -crf 17 -bf 0 -refs 1 -g 25 -sc_threshold 0 -aq-mode 0",
}
# Lines of digits that rise by 1.5 pixels a frame. This filter brings its own font.
SCROLLING_TEXT = (
    "split[a][b];[b]trim=end_frame=1,datascope=s=400x600,format=gray,lut='if(gt(val,30),255,0)',"
    "split[c][d];[c][d]alphamerge[e];[a][e]overlay=40:'-1.5*n':format=yuv444,format=yuv420p"
)
VARIANTS = {
    "plain": "null",
    "third": "framestep=3",
    "grain": "noise=alls=7:allf=t",
    "flicker": "eq=brightness='0.02*sin(2.4*n)':contrast=1.001:eval=frame",
    "shake": "crop=iw-16:ih-16:'8+7*sin(1.7*n)':'8+7*sin(2.9*n)':exact=1",
    "fade": "fade=in:0:24,fade=out:48:24",
    "dissolve": "split[a][b];[b]hflip,vflip[c];[a][c]blend=all_expr='lerp(A,B,clip(N/24-1,0,1))'",
    "text": SCROLLING_TEXT,
    # These two are first saved by x264. Scaling keeps the traces of its frame types.
    "compressed": "null",
    "rescaled": "scale=iw*7/8:-2",
}
TEXTURE = (
    "color=gray:s=320x3600,trim=end_frame=1,noise=c0s=100:c0f=u,gblur=1.5,eq=contrast=6,"
    "loop=-1:1,setpts=N/25/TB"
)
PATTERNS = {
    "testsrc2": "testsrc2=s=192x108",
    "shaking": f"{TEXTURE},split[a][b];[a]crop=170:144:0:0[still];"
    "[b]crop=86:144:'170+60*random(0)':'60*random(0)'[wild];[still][wild]hstack",
    **{f"rising-{step}": f"{TEXTURE},crop=256:144:0:{step}*n:exact=1" for step in (20, 21, 22)},
}


def write_caption(path, width, height):
    picture = Image.new("RGBA", (width, height))
    place = width // 12, height * 5 // 6
    style = {"font_size": height // 16, "fill": "white", "stroke_fill": "black", "stroke_width": 1}
    ImageDraw.Draw(picture).text(place, "Chapter 2: all the way", **style)
    picture.save(path)


def edit_graph(count, frames, width, height):
    """For `count` clips, with the caption as the input after them."""
    steady = f"settb=1/{RATE},setpts=N,fps={RATE}"
    fitted = (
        f"trim=end_frame={frames},{steady},"
        f"scale={width}:{height}:force_original_aspect_ratio=increase:flags=lanczos,"
        f"crop={width}:{height},setsar=1,format=yuv420p,setparams=range=tv:colorspace=bt709"
    )
    chains = [f"[0:v]{fitted}[edit0]"]
    end = frames
    for n in range(1, count):
        join = f"concat,{steady}"
        if n % 4 == 3:
            end -= DISSOLVE_FRAMES
            join = f"xfade=offset={end / RATE}:duration={DISSOLVE_FRAMES / RATE}"
        chains.append(f"[{n}:v]{fitted}[shot{n}];[edit{n - 1}][shot{n}]{join}[edit{n}]")
        end += frames
    caption = f"overlay=enable='between(n,{frames + 10},{2 * frames - 10})'"
    chains.append(f"[edit{count - 1}][{count}:v]{caption},fade=in:0:{FADE_FRAMES},format=yuv420p")
    return ";".join(chains)


def title(name: str, clips: list[Path], frames: int = 60, size: str = "640x360", rate: int = RATE):
    """Edit --frames of each clip into a title, and save it in three ways in which uploads arrive.

    NAME-master.mp4 is without loss, NAME-x264.mp4 is as an editor exports, and NAME-phone.mp4 has
    no B frames. The title fades in and has a caption over its second shot. Its third join, and
    every fourth after that, is a dissolve; the others are cuts. A --rate only retimes the frames.
    """
    caption = common.scratch("caption.png")
    write_caption(caption, *common.dimensions(size))
    inputs = [word for path in (*clips, caption) for word in ("-i", path)]
    graph = edit_graph(len(clips), frames, *common.dimensions(size))
    graph += f",settb=1/{rate},setpts=N,fps={rate}"
    master = f"{name}-master.mp4"
    common.ffmpeg(*inputs, "-filter_complex", graph, "-an", *common.LOSSLESS, master)
    for way, settings in UPLOADS.items():
        common.ffmpeg("-i", master, "-c:v", "libx264", *settings.split(), f"{name}-{way}.mp4")


def film(out: Path, clips: list[Path], shots: int = 36, frames: int = 125, size: str = "640x360"):
    """Make a long title. Its shots take the clips in turn, each round with a closer crop."""
    listing = common.scratch("shots.txt")
    lines = []
    for number in range(shots):
        clip = clips[number % len(clips)]
        zoom = 1 + number // len(clips) / 4
        shot = common.scratch(f"shot{number}.mkv")
        common.looped_clip(clip, shot, frames, size, f"crop=iw/{zoom}:ih/{zoom}", RATE)
        lines.append(f"file {shot.name}\n")
    listing.write_text("".join(lines))
    common.ffmpeg("-f", "concat", "-i", listing, "-c", "copy", out)


def crops(
    out: Path,
    clips: list[Path],
    size: str = "448x256",
    frames: int = 72,
    variant: list[str] | None = None,
):
    """Write a crop of each clip into the folder OUT: each --variant in `VARIANTS`, or all."""
    out.mkdir(parents=True, exist_ok=True)
    for clip, name in itertools.product(clips, variant or VARIANTS):
        start = ["-i", clip, "-an", "-frames:v", frames]
        crop = common.centre_crop(size)
        if name in ("compressed", "rescaled"):
            compressed = common.scratch("compressed.mkv")
            common.ffmpeg(*start, "-vf", crop, "-c:v", "libx264", "-crf", 24, compressed)
            start = ["-i", compressed]
        coding = ["-vf", f"{crop},{VARIANTS[name]}", *common.LOSSLESS]
        if name == "compressed":
            coding = ["-c", "copy"]
        common.ffmpeg(*start, *coding, out / f"{clip.stem}-{name}.mkv")


def patterns(out: Path, frames: int = 150):
    """Write the synthetic `PATTERNS`, on which jndenc does badly, into the folder OUT."""
    out.mkdir(parents=True, exist_ok=True)
    for name, graph in PATTERNS.items():
        coding = ["-frames:v", frames, "-pix_fmt", "yuv420p", *common.LOSSLESS]
        common.ffmpeg("-filter_complex", graph, *coding, out / f"{name}.mkv")


if __name__ == "__main__":
    common.run_script(__doc__, title, film, crops, patterns)
