"""VMAF, SSIM, XPSNR and PSNR, which ffmpeg's filters compute."""

import contextlib
import subprocess
from collections.abc import Sequence
from typing import Self

import ffmpeg as graphs

from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.core.streaming import core_count
from jndenc.ffmpeg.log import scores
from jndenc.media.formats import VideoFormat
from jndenc.metrics.metric import Metric

PERCEPTUAL = ("vmaf_neg", "ssim", "xpsnr")
METRICS = (*PERCEPTUAL, "psnr_y", "psnr_uv")
# ffmpeg's libvmaf filter crashes on smaller pictures.
SMALLEST_SIDE = 32

# Each metric's filter, its options, and its result's name in the log. "ssim" is in dB.
_FILTERS: dict[str, tuple[str, dict[str, str], str]] = {
    "vmaf": ("libvmaf", {"model": "version=vmaf_v0.6.1"}, "vmaf"),
    "vmaf_neg": ("libvmaf", {"model": "version=vmaf_v0.6.1neg"}, "vmaf"),
    "ssim": ("ssim", {}, "ssim_y_db"),
    "plain_ssim": ("ssim", {}, "ssim_y"),
    "xpsnr": ("xpsnr", {}, "xpsnr_y"),
    "psnr_y": ("psnr", {}, "psnr_y"),
    "psnr_uv": ("psnr", {}, "psnr_uv"),
}


def _arguments(video: VideoFormat, names: Sequence[str], vmaf_step: int) -> list[str]:
    """For an ffmpeg that reads raw frames, the source's and the encode's in turn."""
    raw = {"pixel_format": video.pix_fmt, "s": f"{video.width}x{video.height}"}
    both = graphs.input("pipe:0", format="rawvideo", framerate=video.rate, **raw)
    sides = both.filter_multi_output("select", n=2, e="1+mod(n,2)")
    # Frames pair by index, and equal tags keep ffmpeg from converting one side's levels or colours.
    coded, source = (
        side.filter("setpts", "N").filter("setparams", range="tv", colorspace="bt709").split()
        for side in (sides[1], sides[0])
    )
    filters = dict(_FILTERS[name][:2] for name in names)
    outputs = []
    for index, (name, options) in enumerate(filters.items()):
        pair = [coded[index], source[index]]
        if name == "xpsnr":
            # This filter alone takes the source first.
            pair.reverse()
        threads = {"n_threads": core_count(), "n_subsample": vmaf_step} if name == "libvmaf" else {}
        outputs.append(graphs.filter(pair, name, **options, **threads))
    alone = ["-filter_complex_threads", "1"] if core_count() == 1 else []
    arguments = graphs.output(*outputs, "-", format="null").get_args()
    return ["-nostdin", "-hide_banner", "-nostats", *alone, *arguments]


class FfmpegMetrics(Metric):
    """The scores `names` for frames in the format `video`; NaN where ffmpeg gives none.

    VMAF, by far the slowest, sees one frame in `vmaf_step`.
    """

    def __init__(self, video: VideoFormat, names: Sequence[str], vmaf_step: int = 1) -> None:
        self._names = names
        self._arguments = _arguments(video, names, vmaf_step)

    def __enter__(self) -> Self:
        self._process = ffmpeg.Process(self._arguments, stdin=subprocess.PIPE)
        return self

    def add(self, source: Frame, coded: Frame) -> None:
        pipe = self._process.child.stdin
        assert pipe
        # If ffmpeg has failed, `result` says why.
        with contextlib.suppress(BrokenPipeError), ffmpeg.broken_pipes():
            for plane in (*source.planes, *coded.planes):
                pipe.write(plane.ravel().data)

    def result(self) -> dict[str, float]:
        self._process.finish("scoring")
        log = "\n".join(self._process.log)
        return {name: scores.read(_FILTERS[name][2], log) for name in self._names}

    def __exit__(self, *error: object) -> None:
        self._process.__exit__(*error)
