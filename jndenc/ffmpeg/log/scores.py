"""The means that ffmpeg's metric filters log at the end of a video."""

import math
import re
from statistics import fmean

_NUMBER = r"([\d.]+|inf)"


def _mean(pattern: str, log: str) -> float:
    found = re.search(pattern, log)
    return fmean(map(float, found.groups())) if found else math.nan


def vmaf(log: str) -> float:
    """Like the others here, NaN if the log has none."""
    return _mean(f"VMAF score: {_NUMBER}", log)


def ssim_y(log: str) -> float:
    return _mean(f"SSIM Y:{_NUMBER}", log)


def ssim_y_db(log: str) -> float:
    return _mean(rf"SSIM Y:[\d.]+ \({_NUMBER}\)", log)


def xpsnr_y(log: str) -> float:
    return _mean(f"XPSNR +y: *{_NUMBER}", log)


def psnr_y(log: str) -> float:
    return _mean(f" PSNR y:{_NUMBER}", log)


def psnr_uv(log: str) -> float:
    """The mean of the two chroma planes' PSNR."""
    return _mean(rf" PSNR y:\S+ u:{_NUMBER} v:{_NUMBER}", log)
