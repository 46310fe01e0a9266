"""Score an encode against its source with ffmpeg's metric filters."""

import contextlib
import math
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import ffmpeg as graphs

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError, InputError
from jndenc.core.frame import Frame
from jndenc.core.streaming import core_count
from jndenc.media import probe
from jndenc.media.formats import VideoFormat

PERCEPTUAL = ("vmaf_neg", "ssim", "xpsnr")
METRICS = (*PERCEPTUAL, "psnr_y", "psnr_uv")
# ffmpeg's libvmaf filter crashes on smaller pictures.
SMALLEST_SIDE = 32

_NUMBER = r"([\d.]+|inf)"
# Each metric's filter, its options and its result in the log. "ssim" is in dB.
_FILTERS = {
    "vmaf": ("libvmaf", {"model": "version=vmaf_v0.6.1"}, rf"VMAF score: {_NUMBER}"),
    "vmaf_neg": ("libvmaf", {"model": "version=vmaf_v0.6.1neg"}, rf"VMAF score: {_NUMBER}"),
    "ssim": ("ssim", {}, rf"SSIM Y:[\d.]+ \({_NUMBER}\)"),
    "plain_ssim": ("ssim", {}, rf"SSIM Y:{_NUMBER}"),
    "xpsnr": ("xpsnr", {}, rf"XPSNR +y: *{_NUMBER}"),
    "psnr_y": ("psnr", {}, rf" PSNR y:{_NUMBER}"),
    "psnr_uv": ("psnr", {}, rf" PSNR y:\S+ u:{_NUMBER} v:{_NUMBER}"),
}


def video_size(path: Path) -> tuple[int, int]:
    """The coded bytes and the frame count of a file's video."""
    with probe.open_input(path) as container:
        packets = container.demux(probe.main_video(container, path))
        sizes = [packet.size for packet in packets if packet.size]
    return sum(sizes), len(sizes)


def _outputs(coded: Any, original: Any, metrics: Sequence[str], vmaf_step: int = 1) -> list[str]:
    """ffmpeg's arguments for scoring one stream of a graph against another."""
    # Frames pair by index, and equal tags keep ffmpeg from converting one side's levels or colours.
    sides = [
        side.filter("setpts", "N").filter("setparams", range="tv", colorspace="bt709").split()
        for side in (coded, original)
    ]
    outputs = []
    for index, (name, options) in enumerate(dict(_FILTERS[m][:2] for m in metrics).items()):
        threads = {"n_threads": core_count(), "n_subsample": vmaf_step} if name == "libvmaf" else {}
        # xpsnr alone takes the original first.
        pair = [side[index] for side in sides[:: -1 if name == "xpsnr" else 1]]
        outputs.append(graphs.filter(pair, name, **options, **threads))
    alone = ["-filter_complex_threads", "1"] if core_count() == 1 else []
    arguments = graphs.output(*outputs, "-", format="null").get_args()
    return ["-nostdin", "-hide_banner", "-nostats", *alone, *arguments]


def _read(log: str, metrics: Sequence[str]) -> dict[str, float]:
    found = {metric: re.search(_FILTERS[metric][2], log) for metric in metrics}
    return {k: fmean(map(float, v.groups())) if v else math.nan for k, v in found.items()}


def score(
    source: Path, encoded: Path, metrics: tuple[str, ...] = METRICS, vmaf_step: int = 1
) -> dict[str, float]:
    """Return the encode's `bytes` and its score on each metric; NaN where there is none.

    An encoder's padding is not scored. VMAF, by far the slowest, sees one frame in `vmaf_step`.
    """
    size, frames = video_size(encoded)
    if frames != (expected := video_size(source)[1]):
        raise InputError(f"{encoded}: {frames} frames against {expected} in {source}")
    with probe.open_input(source) as container:
        stream = probe.main_video(container, source)
        rate, width, height = stream.guessed_rate or 25, stream.width, stream.height
    coded, original = (
        graphs.input(ffmpeg.url(path))["V:0"]
        .filter("crop", width, height, 0, 0, exact=1)
        .filter("settb", 1 / rate)
        for path in (encoded, source)
    )
    done = ffmpeg.run(_outputs(coded, original, metrics, vmaf_step))
    if done.returncode:
        raise EncoderError(f"cannot score {encoded}: {ffmpeg.cause(done.stderr.splitlines())}")
    return {"bytes": float(size), **_read(done.stderr, metrics)}


class Scorer(ffmpeg.Process):
    """As `score`, for pairs of frames in the format `video`. Use it in a `with`."""

    def __init__(self, video: VideoFormat, metrics: Sequence[str]) -> None:
        self._shapes, self._metrics = video.plane_shapes(), metrics
        raw = {"pixel_format": video.pix_fmt, "s": f"{video.width}x{video.height}"}
        both = graphs.input("pipe:0", format="rawvideo", framerate=video.rate, **raw)
        sides = both.filter_multi_output("select", n=2, e="1+mod(n,2)")
        arguments = _outputs(sides[1], sides[0], metrics)
        super().__init__(arguments, stdin=subprocess.PIPE)

    def add(self, source: Frame, coded: Frame) -> None:
        assert self.child.stdin
        # If ffmpeg has failed, `result` says why.
        with contextlib.suppress(BrokenPipeError):
            for frame in (source, coded):
                for plane, (rows, columns) in zip(frame.planes, self._shapes, strict=True):
                    self.child.stdin.write(plane[:rows, :columns].ravel().data)

    def result(self) -> dict[str, float]:
        self.finish("scoring")
        return _read("\n".join(self.log), self._metrics)
