"""Varied excerpts, and their encodes' true scores, for the scripts that fit a predictor."""

from typing import NamedTuple

import av
import cv2
import numpy as np

from jndenc.media.source import Source
from jndenc.scoring import SCORE, views
from jndenc.scoring.octaves import octaves
from jndenc.scoring.scorer import SPOT
from scripts import common

# As in a cartoon.
FLAT_COLOURS = (
    "gblur=3,scale=iw*2:ih*2,lutyuv=y='24+40*round((val-16)/40)':u='128+24*round((val-128)/16)'"
    ":v='128+24*round((val-128)/16)',scale=iw/2:ih/2"
)
DISSOLVE = "split[a][b];[b]hflip,vflip[c];[a][c]blend=all_expr='lerp(A,B,clip(N/24-0.4,0,1))'"
PATTERNS = ["testsrc2=", "mandelbrot=", "testsrc="]
# Lines of digits, as on a slide. This filter brings its own font.
TEXT = (
    "split[d][e];[e]trim=end_frame=1,datascope=s={0}x{1},format=gray,lut='if(gt(val,30),255,0)',"
    "scale=iw*{2}:-2,split[f][g];[f][g]alphamerge[h];[d][h]overlay=20:20,format=yuv420p"
)
# A cut so soon after a key frame is coded as a P frame, which may keep traces of the old picture.
OPENING = "split[i][j];[j]{}[k];[i][k]overlay=enable='lt(n,{})',format=yuv420p"
OTHER_PICTURES = ["hflip,vflip", "noise=c0s=80,gblur=2,vflip,hue=h=90", "drawbox=t=fill:c=white"]
DIM = "lutyuv=y='16+(val-16)/{0}':u='128+(val-128)/{0}':v='128+(val-128)/{0}'"


class Shape(NamedTuple):
    """Of an excerpt. The sides are whole macroblocks."""

    width: int
    height: int
    frames: int


def choose_source(rng, paths):
    """One of the clips and photos, or None for a pattern."""
    # A photo stands for far less of what is encoded than a clip does. The last is the patterns'.
    weights = np.array([0.25 if path.suffix == ".png" else 1 for path in paths] + [1.8])
    return [*paths, None][rng.choice(len(weights), p=weights / weights.sum())]


def moving_photo(rng, shape, width, height):
    """Filters that pan over a still picture, with a shaky hand or none."""
    pan = rng.choice([0, 0.4, 1.5, 5]) * rng.uniform(0.5, 1.5)
    shake = rng.choice([0, 0, 2, 5])
    left = rng.uniform(8, max(width - shape.width - pan * shape.frames, 9))
    x = f"{left}+{pan}*n+{shake}*sin(n/2.3)"
    y = f"{rng.uniform(0, height - shape.height)}+{shake}*cos(n/3.1)"
    crop = f"crop={2 * shape.width}:{2 * shape.height}:x='2*({x})':y='2*({y})':exact=1"
    scaled = f"scale={2 * width}:{2 * height},format=yuv444p"
    return [scaled, f"loop={shape.frames}:1", crop, f"scale={shape.width}:{shape.height}"]


def picture(rng, path, shape):
    """ffmpeg's input, and the filters that make an excerpt of it. No `path` gives a pattern."""
    if path is None:
        # Smooth gradients break into bands and blotches, which few clips show.
        speed = rng.choice([0.00001, 0.003, 0.03])
        gradient = f"gradients=speed={speed:f}:seed={rng.integers(1000)}:n={rng.integers(2, 6)}:"
        pattern = rng.choice(PATTERNS) if rng.random() < 0.3 else gradient
        return ["-f", "lavfi", "-i", f"{pattern}s={shape.width}x{shape.height}"], []
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        count = sum(1 for packet in container.demux(stream) if packet.size)
        least = max(shape.width / stream.width, shape.height / stream.height) * 1.01
        scale = np.exp(rng.uniform(np.log(least), np.log(max(1.5, least))))
        width, height = (2 * round(side * scale / 2) for side in (stream.width, stream.height))
    if count == 1:
        return ["-i", path], moving_photo(rng, shape, width, height)
    step = rng.choice([1, 1, 2]) if count > 2 * shape.frames else 1
    start = rng.integers(max(count - step * shape.frames, 0) + 1)
    end = start + step * shape.frames
    chosen = f"trim=start_frame={start}:end_frame={end},framestep={step}"
    corner = f"{rng.integers(width - shape.width + 1)}:{rng.integers(height - shape.height + 1)}"
    crop = f"crop={shape.width}:{shape.height}:{corner}"
    return ["-i", path], [chosen, f"scale={width}:{height}", crop]


def write_excerpt(rng, path, shape, output):
    inputs, filters = picture(rng, path, shape)
    rate = rng.choice([25, 25, 25, 24, 30, 30, 50, 60, 12])
    filters += ["format=yuv420p", f"settb=1/{rate},setpts=N"]
    grade = np.exp(rng.normal(0, (0.25, 0.2, 0.45)))
    chances = [
        (0.08, FLAT_COLOURS),
        (0.08, f"gblur={rng.uniform(1, 12)}"),
        (0.15, "loop=-1:1,setpts=N"),
        (0.1, TEXT.format(*rng.integers(100, 250, 2), rng.uniform(1, 2))),
        (0.07, f"framestep=2,fps={rate}"),
        (0.06, DISSOLVE),
        (0.6, "eq=gamma={}:contrast={}:saturation={}".format(*np.minimum(grade, 2.5))),
        (0.3, f"hue=h={rng.uniform(0, 360)}"),
        (0.07, "hue=s=0"),
        (0.12 if path else 0.5, DIM.format(rng.uniform(2, 8))),
        (0.2 if path else 0.5, f"noise=c0s={rng.integers(2, 9)}:c0f=t"),
        (0.06, "drawbox=h=ih/7:t=fill,drawbox=y=ih*6/7:t=fill"),
        (0.2, f"fade=in:{rng.integers(8)}:{rng.integers(5, 30)}"),
        (0.2, OPENING.format(rng.choice(OTHER_PICTURES), rng.integers(3, 20))),
    ]
    filters += [text for chance, text in chances if rng.random() < chance]
    coding = ("-crf", 20, "-preset", "faster") if rng.random() < 0.5 else common.LOSSLESS
    timing = "-r", rate, "-frames:v", shape.frames
    common.ffmpeg(*inputs, "-vf", ",".join(filters), *timing, "-an", *coding, output)


def views_of(path, zoom):
    """The video's format, and what the score sees of each of its frames."""
    with Source(path) as source:
        video = source.format
        return video, [views.reduced(f, video, zoom, SCORE.eye) for f in source.frames(video)]


def _true_parts(scorer, sides, number):
    """At one frame: each macroblock's energy, and the worst spot's."""
    reach = scorer.sampling.reach
    # As in `Scorer.sample`, frames are mirrored where the video ends.
    order = np.pad(range(len(sides[0])), reach, "reflect")[number : number + 2 * reach + 1]
    source, coded = (scorer.blended([side[index] for index in order]) for side in sides)
    blocks = SCORE.thresholds.energies(octaves(source, coded))
    grid = scorer.video.width // 16, scorer.video.height // 16
    parts = cv2.resize(blocks, grid, interpolation=cv2.INTER_AREA)
    return parts, cv2.blur(blocks, (SPOT, SPOT)).max()


def truth(video, sides, numbers):
    """For each probe, from a frame before it and one after: the mean parts, and the worst spot.

    `sides` are the views of the source and of its encode.
    """
    rows = []
    for number in numbers:
        near = np.clip([number - 1, number + 2], 0, len(sides[0]) - 1)
        parts, spots = zip(*(_true_parts(SCORE.scorer(video), sides, n) for n in near), strict=True)
        rows.append((np.mean(parts, axis=0), max(spots)))
    return zip(*rows, strict=True)
