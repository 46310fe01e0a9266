"""Write YUV4MPEG2, which nearly every encoder reads."""

from typing import BinaryIO

import numpy as np

from jndenc.core.frame import Frame
from jndenc.media.formats import FULL_RANGE, LIMITED_RANGE, PLANAR, VideoFormat

_RANGES = {LIMITED_RANGE: " XCOLORRANGE=LIMITED", FULL_RANGE: " XCOLORRANGE=FULL"}


def write_header(file: BinaryIO, video: VideoFormat) -> None:
    family, depth = PLANAR[video.pix_fmt]
    if family == "gray":
        space = "mono" + (str(depth) if depth > 8 else "")
    elif depth > 8:
        space = f"{family[3:6]}p{depth}"
    else:
        space = "420mpeg2" if family == "yuv420p" else family[3:6]
    aspect = f"{video.aspect.numerator}:{video.aspect.denominator}" if video.aspect else "0:0"
    rate = video.rate
    levels = _RANGES.get(video.colour.range, "")
    header = (
        f"YUV4MPEG2 W{video.width} H{video.height} F{rate.numerator}:{rate.denominator} "
        f"I{video.field_order[:1] or 'p'} A{aspect} C{space}{levels}\n"
    )
    file.write(header.encode())


def write_frame(file: BinaryIO, frame: Frame) -> None:
    file.write(b"FRAME\n")
    for plane in frame.planes:
        file.write(np.ascontiguousarray(plane).data)
