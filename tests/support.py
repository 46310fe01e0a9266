"""Tiny generated media, and readers for what the tests check."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

import jndenc
from jndenc import ffmpeg
from jndenc.analysis.frames import Analysis
from jndenc.core.frame import Frame
from jndenc.media.convert import plane_views
from jndenc.scoring import SCORE

SHARED = Path(__file__).resolve().parents[2] / "shared"
JNDENC = [sys.executable, "-m", "jndenc"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the reference material {name} is not beside this checkout")
    return SHARED / name


def exif_tags(path, *which):
    """As photo libraries read them, by "group:name"."""
    if not shutil.which("exiftool"):
        pytest.skip("there is no exiftool on PATH")
    command = ["exiftool", "-json", "-a", "-G1", "-n", *which, path]
    return json.loads(subprocess.check_output(command))[0]


def write_tags(path, *assignments):
    exif_tags(path)
    subprocess.run(["exiftool", "-q", "-overwrite_original", *assignments, path], check=True)
    return path


def run_ffmpeg(*arguments, **options):
    command = [ffmpeg.executable(), "-nostdin", "-v", "error", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done


def make_clip(path, *options, size="128x96", seconds=0.6, audio=False):
    inputs = ["-f", "lavfi", "-i", f"testsrc2=s={size}:r=25:d={seconds}"]
    if audio:
        inputs += ["-f", "lavfi", "-i", f"sine=d={seconds}"]
    run_ffmpeg(*inputs, *options, f"file:{path}")
    return path


def texture(height=96, width=128, seed=0, blur=1.5, contrast=40):
    """Smooth random detail around mid grey, as float32."""
    noise = np.random.default_rng(seed).normal(size=(height, width)).astype(np.float32)
    smooth = cv2.GaussianBlur(noise, (0, 0), blur)
    return np.clip(128 + smooth * np.float32(contrast / max(smooth.std(), 1e-6)), 0, 255)


def codes(plane, depth=8):
    values = np.clip(np.rint(plane * 2 ** (depth - 8)), 0, 2**depth - 1)
    return values.astype(np.uint8 if depth == 8 else np.uint16)


def pyramid(luma):
    return Analysis(Frame((luma,))).pyramid


def photo(height=96, width=128, seed=0):
    """RGB with fine detail in luma and slow changes of colour."""
    tints = [texture(height, width, seed + s, blur=9) for s in (1, 2, 3)]
    return codes(np.dstack([texture(height, width, seed, blur=1.2) / 2 + t / 2 for t in tints]))


def shots(lengths, height=96, width=128):
    """The frames of several pans, each with detail and noise of its own."""
    frames = []
    for number, length in enumerate(lengths):
        scene = texture(height, width + length, number, 1.0 + number % 3, 20 + 15 * (number % 2))
        noise = np.random.default_rng(number).normal(0, 1 + number % 2, (length, height, width))
        frames += [scene[:, i : i + width] + noise[i] for i in range(length)]
    return frames


def boiling_shots(lengths, height=128, width=192):
    """As `shots`, but the detail slowly changes, so that every frame costs bits."""
    from scipy.ndimage import gaussian_filter

    frames = []
    for number, length in enumerate(lengths):
        noise = np.random.default_rng(number).normal(size=(length, height, width))
        volume = gaussian_filter(noise, (5, 2 + number, 2 + number))
        ground = texture(height, width, number, blur=3 + 2 * number, contrast=35)
        frames += list(ground + (14 - 3 * number) * volume / volume.std())
    return frames


def sharp_shots(lengths, height=180, width=320):
    """As `boiling_shots`, behind fine detail that scaling down would lose."""
    detail = texture(height, width, 9, blur=0.7, contrast=9) - 128
    return [frame + detail for frame in boiling_shots(lengths, height, width)]


def small_subject():
    """It passes briefly over still stripes, so the mean alone would let it dissolve."""
    frames = np.tile(110.0 + 20 * (np.arange(512) // 16 % 2), (50, 288, 1))
    for number in range(20, 26):
        left = 8 * number + 30
        frames[number, 120:152, left : left + 32] = texture(32, 32, number // 4, 3, 25)
    return frames


def write_y4m(path, frames, depth=8, rate=25, interlacing="p"):
    """Frames are luma planes or (Y, Cb, Cr) in 4:2:0, on the 8-bit scale."""
    frames = [f if isinstance(f, tuple) else (f, *[0 * f[::2, ::2] + 128] * 2) for f in frames]
    height, width = frames[0][0].shape
    space = "420mpeg2" if depth == 8 else f"420p{depth}"
    with open(path, "wb") as file:
        file.write(f"YUV4MPEG2 W{width} H{height} F{rate}:1 I{interlacing} C{space}\n".encode())
        for planes in frames:
            file.write(b"FRAME\n" + b"".join(codes(plane, depth).tobytes() for plane in planes))
    return path


def noisy_pan(count=12, height=96, width=128, noise=3, seed=0):
    """Return the clean and the noisy frames of a steady pan."""
    scene, rng = texture(height + count, width + 2 * count, seed), np.random.default_rng(seed + 1)
    clean = np.array([scene[i : i + height, 2 * i : 2 * i + width] for i in range(count)])
    return clean, clean + rng.normal(0, noise, clean.shape)


def decode(path):
    with av.open(f"file:{path}") as container:
        return list(container.decode(video=0))


def read_plane(path, plane=0):
    return np.array([plane_views(frame)[plane] for frame in decode(path)], np.float64)


def frame_types(path):
    return "".join(" IPB"[frame.pict_type] for frame in decode(path))


def qp_maps(path):
    with av.open(str(path)) as container:
        container.streams.video[0].codec_context.options = {"export_side_data": "venc_params"}
        frames = container.decode(video=0)
        return np.array([frame.side_data["VIDEO_ENC_PARAMS"].qp_map() for frame in frames])


def stream_settings(path):
    """What x264 or x265 wrote about its own settings."""
    words = re.search(rb"options: ([ -~]+)", Path(path).read_bytes())[1].decode().split()
    return dict(word.partition("=")[::2] for word in words)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def worst_window(source, encoded, rate=25):
    """The highest score of any two seconds, from every frame's own."""
    energies = [SCORE.energy_of(score) for score in jndenc.score(source, encoded).per_frame]
    return float(SCORE.jnds(np.convolve(energies, np.ones(2 * rate), "valid").max() / (2 * rate)))


def describe(path):
    """What a player sees of a file, apart from the pixels."""
    with av.open(f"file:{path}") as container:
        streams = []
        for stream in container.streams:
            context = stream.codec_context
            tags = {k.lower(): v for k, v in stream.metadata.items()}
            facts = {"type": stream.type, "codec": context and context.codec.canonical_name}
            facts["tags"] = {k: v for k, v in tags.items() if k not in ("encoder", "duration")}
            facts["disposition"] = int(stream.disposition)
            if stream.type == "video":
                facts |= {"aspect": stream.sample_aspect_ratio, "tag": context.codec_tag}
                facts |= {"profile": context.profile, "fields": context.field_order}
            streams.append(facts | {"times": []})
        for packet in container.demux():
            facts = streams[packet.stream.index] if packet.stream.index < len(streams) else {}
            if facts.get("type") == "video":
                for frame in packet.decode():
                    facts["times"].append(frame.time or 0)
                    facts["picture"] = frame.width, frame.height, frame.format.name, frame.rotation
                    facts["colour"] = frame.color_range, frame.colorspace, frame.color_trc
                    facts["primaries"] = frame.color_primaries
            elif packet.size and packet.pts is not None:
                facts["times"].append(float(packet.pts * packet.time_base))
        tags = {k.lower(): v for k, v in container.metadata.items() if k.lower() != "encoder"}
        chapters = [chapter["metadata"] for chapter in container.chapters()]
    return {"tags": tags, "chapters": chapters, "streams": streams}


def assert_alike(ours, theirs):
    """Same streams, tags and frame count, and the same times within 1 ms."""
    found, expected = describe(ours), describe(theirs)
    pairs = list(zip(found.pop("streams"), expected.pop("streams"), strict=True))
    for a, b in pairs:
        np.testing.assert_allclose(a.pop("times"), b.pop("times"), atol=1.01e-3, err_msg=a["type"])
    for a, b in [(found, expected), *pairs]:
        differences = {key: (a.get(key), b.get(key)) for key in a | b if a.get(key) != b.get(key)}
        assert not differences, differences
