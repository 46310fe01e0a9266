"""Search for edits that catch a JND target out: black, flashes, stills, slides, fades and frames.

Each seed edits the clips into another title, which is encoded and then scored at every frame. A row
has the title's score, its worst two seconds, and its worst half second after a join, as shares of
the target. It says SILENT if two seconds are over 1.15 with no warning. --out keeps each title, its
encode, and a picture of both at the worst frame. --options are more of `jndenc encode`'s.
"""

import functools
import itertools
import shlex
import shutil
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image

from jndenc.scoring import SCORE
from scripts import common

RATE = 25
# Each kind of scene, and how often it is drawn.
SCENES = {"clip": 5, "black": 2, "still": 2, "slide": 2, "glow": 1, "bars": 1, "inset": 1, "dim": 1}
JOINS = ("cut", "cut", "fade", "dissolve", "flash", "freeze")


@functools.cache
def footage(path, width, height):
    """Up to 120 frames as RGB, forwards and then backwards."""
    scaled = common.scratch("footage.mkv")
    fitted = f"scale={width}:{height}:force_original_aspect_ratio=increase,crop={width}:{height}"
    common.ffmpeg("-i", path, "-an", "-vf", fitted, "-frames:v", 120, *common.LOSSLESS, scaled)
    with av.open(str(scaled)) as container:
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    return frames + frames[-2:0:-1]


def moving(rng, clips, count, width, height):
    frames = footage(clips[rng.integers(len(clips))], width, height)
    first = rng.integers(len(frames))
    speed = rng.choice([1, 1, 1, 3])
    return np.float32([frames[(first + speed * n) % len(frames)] for n in range(count)])


def slide(rng, width, height):
    paper, ink = rng.permutation([245, 25]).tolist()
    picture = np.full((height, width, 3), paper, np.uint8)
    for top in range(30, height - 10, int(rng.integers(18, 45))):
        words = "".join(rng.choice(list("etaoin shrdlu 0123"), rng.integers(5, 30)))
        cv2.putText(picture, words, (20, top), cv2.FONT_HERSHEY_SIMPLEX, 0.5, [ink] * 3)
    return picture


def glow(rng, count, width, height):
    rows, columns = np.mgrid[:height, :width] / width
    drift = np.arange(count)[:, None, None] * rng.uniform(0, 0.003)
    light = np.exp(-((columns - 0.4 - drift) ** 2 + (rows - 0.2) ** 2) / rng.uniform(0.05, 0.3))
    grey = rng.normal(rng.uniform(4, 20) + rng.uniform(15, 50) * light, rng.uniform(0.3, 1.5))
    return np.float32(grey[..., None] * rng.uniform(0.8, 1, 3))


def scene(rng, kind, clips, width, height):
    count = int(rng.integers(12, 75))
    frames = moving(rng, clips, count, width, height)
    if kind == "black":
        frames[:] = 0
    elif kind == "still":
        frames[:] = frames[0]
    elif kind == "slide":
        frames[:] = slide(rng, width, height)
    elif kind == "glow":
        frames = glow(rng, count, width, height)
    elif kind == "bars":
        frames[:, : height // 5] = 0
        frames[:, -height // 5 :] = 0
    elif kind == "inset":
        backdrop = moving(rng, clips, 1, width, height).repeat(count, axis=0)
        backdrop[:, height // 2 :, width // 2 :] = frames[:, height // 2 :, width // 2 :]
        frames = backdrop
    elif kind == "dim":
        frames /= rng.uniform(3, 8)
    return frames


def join(rng, kind, before, after):
    """Change the two scenes where they meet."""
    ramp = np.linspace(0, 1, rng.integers(6, 13), dtype=np.float32)[:, None, None, None]
    if kind == "fade":
        before[-len(ramp) :] *= ramp[::-1]
        after[: len(ramp)] *= ramp
    elif kind == "dissolve":
        after[: len(ramp)] = ramp * after[: len(ramp)] + (1 - ramp) * before[: -len(ramp) - 1 : -1]
    elif kind == "flash":
        after[: rng.integers(1, 4)] = 255
    elif kind == "freeze":
        # The scene opens on a still, and then moves with no cut.
        after[: len(after) // 2] = after[len(after) // 2]


def write_title(seed, clips, scenes, size, path):
    """Return the name of each scene with its join, by its first frame."""
    rng = np.random.default_rng(seed)
    width, height = common.dimensions(size)
    chances = np.divide(list(SCENES.values()), sum(SCENES.values()))
    kinds = rng.choice(list(SCENES), scenes, p=chances)
    parts = [scene(rng, kind, clips, width, height) for kind in kinds]
    names = {0: str(kinds[0])}
    start = 0
    for (before, after), kind in zip(itertools.pairwise(parts), kinds[1:], strict=True):
        way = rng.choice(JOINS)
        join(rng, way, before, after)
        start += len(before)
        names[start] = f"{way} to {kind}"
    raw = common.scratch("title.rgb")
    raw.write_bytes(np.concatenate(parts).round().clip(0, 255).astype(np.uint8).tobytes())
    reading = "-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", RATE, "-i", raw
    common.ffmpeg(*reading, "-pix_fmt", "yuv420p", *common.LOSSLESS, path)
    return names


def frame_of(path, number):
    with av.open(str(path)) as container:
        frame = next(itertools.islice(container.decode(video=0), number, None))
        return frame.to_ndarray(format="rgb24")


def worst_span(energies, frames):
    """Its score, and its first frame."""
    means = np.convolve(energies, np.ones(frames) / frames, "valid")
    return float(SCORE.jnds(means.max())), int(means.argmax())


def trial(seed, clips, scenes, size, jnd, options, out):
    title = common.scratch("title.mkv")
    output = common.scratch("out.mkv")
    names = write_title(seed, clips, scenes, size, title)
    aimed = "--target", f"jnd={jnd}", "--overwrite", *shlex.split(options)
    _, result = common.jndenc_json("encode", title, output, *aimed)
    per_frame = common.frame_scores(title, output)
    energies = np.array([SCORE.energy_of(score) for score in per_frame])
    two, two_start = worst_span(energies, min(2 * RATE, len(energies)))
    openings = {start: worst_span(energies[start:][:RATE], RATE // 2)[0] for start in names}
    opening = max(openings, key=openings.get)
    is_warned = any("jnd=" in note for note in result["warnings"])
    is_silent = two > 1.15 * jnd and not is_warned
    shares = np.divide([SCORE.jnds(energies.mean()), two, openings[opening]], jnd)
    verdict = "SILENT" if is_silent else "warned" if is_warned else ""
    cells = [str(result["bytes"]), *shares, verdict, f"{two_start} | {opening}: {names[opening]}"]
    common.print_row(f"seed {seed}", cells, ".2f")
    if out:
        out.mkdir(parents=True, exist_ok=True)
        pair = [frame_of(path, int(energies.argmax())) for path in (title, output)]
        Image.fromarray(np.hstack(pair)).save(out / f"{seed}.png")
        shutil.copy(title, out / f"{seed}.mkv")
        shutil.copy(output, out / f"{seed}-encode.mkv")
    return [*shares[1:], is_warned, is_silent]


def main(
    clips: list[Path],
    first: int = 0,
    count: int = 20,
    scenes: int = 5,
    size: str = "384x216",
    jnd: float = 1.0,
    options: str = "",
    out: Path | None = None,
):
    common.print_row("", ["bytes", "mean", "worst 2 s", "opening", "", "their frames"])
    cases = [(seed, clips, scenes, size, jnd, options, out) for seed in range(first, first + count)]
    two, opening, warned, silent = np.transpose(common.in_parallel(trial, cases))
    print(
        f"{count} titles: {sum(two > 1.15)} have two seconds over 1.15, at worst {two.max():.2f}; "
        f"{warned.sum():.0f} warn, and {silent.sum():.0f} are silent misses. "
        f"The worst opening is {np.median(opening):.2f} in the median, and {opening.max():.2f} "
        "at most"
    )


if __name__ == "__main__":
    common.run_script(__doc__, main)
