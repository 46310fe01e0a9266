"""The means that ffmpeg's metric filters log at the end of a video."""

import math
import re
from statistics import fmean

# SSIM and XPSNR are negative for a very bad match.
_VALUE = r"-?(?:[\d.]+|inf|nan)"
_NUMBER = f"({_VALUE})"
_PATTERNS = {
    "vmaf": f"VMAF score: {_NUMBER}",
    "ssim_y": f"SSIM Y:{_NUMBER}",
    "ssim_y_db": rf"SSIM Y:{_VALUE} \({_NUMBER}\)",
    "xpsnr_y": f"XPSNR +y: *{_NUMBER}",
    "psnr_y": f" PSNR y:{_NUMBER}",
    "psnr_uv": rf" PSNR y:\S+ u:{_NUMBER} v:{_NUMBER}",
}


def read(name: str, log: str) -> float:
    """NaN if the log has no such score. That of two planes is their mean."""
    match = re.search(_PATTERNS[name], log)
    return fmean(map(float, match.groups())) if match else math.nan
