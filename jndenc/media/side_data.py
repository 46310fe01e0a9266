"""What travels with a picture besides its pixels: captions, HDR metadata, stereo and 360° layout.

PyAV hands these over as the bytes of FFmpeg's C structures.
"""

import ctypes
import functools
import struct
from collections.abc import Mapping
from typing import Any

import av

from jndenc.core import system
from jndenc.media.formats import Presentation

# The keys of `Frame.side_data`, worded for warnings.
CAPTIONS = "closed captions inside the video stream"
HDR10_PLUS = "HDR10+ metadata"
DOLBY_VISION = "Dolby Vision metadata"
CAMCORDER = "the camcorder's notes inside the video stream"
AMBIENT = "the ambient viewing environment"
# AVCHD's notes of the date, the place and the exposure begin with a UUID and this name.
CAMCORDER_PREFIX = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"
_NEVER_KEPT = {"DYNAMIC_HDR_VIVID": "HDR Vivid metadata", "ICC_PROFILE": "the ICC profile"}
# ITU-T T.35: country, provider, and Samsung's codes for the message.
_HDR10_PLUS_PREFIX = bytes.fromhex("b5 003c 0001 04")
_LONGEST_HDR10_PLUS = 907
_FLAT_VIEW, _UNSPECIFIED_VIEW = 0, 8


def records(frame: av.VideoFrame) -> dict[str, bytes]:
    return {kind.name: bytes(data) for kind, data in frame.side_data.items()}


def user_data(frame: av.VideoFrame) -> list[bytes]:
    """Its unregistered SEI messages, each with its UUID. A frame may have several."""
    return [bytes(data) for data in frame.side_data[:] if data.type.name == "SEI_UNREGISTERED"]


@functools.cache
def _hdr10_plus_writer() -> Any:
    """libavutil's own, which PyAV loads but does not offer; None where it cannot be reached."""
    try:
        return system.linked_library(av._core.__file__, "avutil").av_dynamic_hdr_plus_to_t35
    except (OSError, AttributeError):
        return None


def _hdr10_plus_message(record: bytes) -> bytes:
    if not (write := _hdr10_plus_writer()):
        return b""
    buffer = ctypes.create_string_buffer(_LONGEST_HDR10_PLUS)
    start = ctypes.c_void_p(ctypes.addressof(buffer))
    size = ctypes.c_size_t(len(buffer))
    failed = write(record, ctypes.byref(start), ctypes.byref(size)) < 0
    return b"" if failed else _HDR10_PLUS_PREFIX + buffer.raw[: size.value]


def of_frame(frame: av.VideoFrame) -> dict[str, bytes]:
    """What belongs to this frame alone, as a bitstream holds it; empty where that is unknown."""
    found = records(frame)
    data = {name: b"" for kind, name in _NEVER_KEPT.items() if kind in found}
    if "A53_CC" in found:
        data[CAPTIONS] = found["A53_CC"]
    if "DYNAMIC_HDR_PLUS" in found:
        data[HDR10_PLUS] = _hdr10_plus_message(found["DYNAMIC_HDR_PLUS"])
    if "DOVI_METADATA" in found or "DOVI_RPU_BUFFER" in found:
        data[DOLBY_VISION] = found.get("DOVI_RPU_BUFFER", b"")
    for message in user_data(frame) if "SEI_UNREGISTERED" in found else ():
        if message.startswith(CAMCORDER_PREFIX):
            data[CAMCORDER] = message
    return data


def _dolby_profile(record: bytes) -> int:
    """5 or 8, which have one layer; 0 for the others."""
    (header,) = struct.unpack_from("N", record)
    kind, full_range, no_residual = (record[header + place] for place in (4, 10, 16))
    if kind == 0:
        return 5 if full_range else 0
    return 8 if no_residual else 0


def _ambient(record: bytes) -> tuple[int, ...]:
    pairs = struct.unpack_from("6i", record)
    scaled = zip(pairs[::2], pairs[1::2], (10000, 50000, 50000), strict=True)
    return tuple(round(num * scale / (den or 1)) for num, den, scale in scaled)


def presentation(found: Mapping[str, bytes]) -> Presentation:
    """What holds for the whole stream, from the `records` of its first frame."""
    stereo = struct.unpack_from("2i", found.get("STEREO3D", bytes(8)))
    ambient = found.get("AMBIENT_VIEWING_ENVIRONMENT")
    sphere = found.get("SPHERICAL")
    dolby = found.get("DOVI_METADATA") if "DOVI_RPU_BUFFER" in found else None
    return Presentation(
        ambient=_ambient(ambient) if ambient else (),
        stereo=() if stereo[0] in (_FLAT_VIEW, _UNSPECIFIED_VIEW) else stereo,
        sphere=struct.unpack_from("4i5I", sphere) if sphere else (),
        dolby_profile=_dolby_profile(dolby) if dolby else 0,
    )


def names(shown: Presentation, kept: Presentation | None = None) -> list[str]:
    """Name what `shown` says and `kept` does not."""
    kept = kept or Presentation()
    pairs = {
        AMBIENT: (shown.ambient, kept.ambient),
        "the stereoscopic layout": (shown.stereo, kept.stereo),
        "the spherical projection": (shown.sphere[:1], kept.sphere[:1]),
    }
    if kept.sphere and any(shown.sphere[1:4]):
        pairs["the panorama's orientation"] = shown.sphere[1:4], kept.sphere[1:4]
    return [name for name, (before, after) in pairs.items() if before and before != after]
