"""Detect a cut-off file from the sizes that its container declares.

Demuxers take the end of such a file for the end of the video, and say nothing.
"""

import struct
from pathlib import Path
from typing import BinaryIO

import av

from jndenc.media import probe

_REORDERED = 16
_HEADER_BYTES = 1 << 16
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_MXF_HEADER_PARTITION = bytes.fromhex("060e2b34020501010d0102010102")


def _ebml_size(file: BinaryIO) -> int | None:
    """Read an element's size; None is the "unknown" of a live recording."""
    first = file.read(1) or b"\xff"
    length = 9 - first[0].bit_length()
    mask = (1 << 7 * length) - 1
    value = int.from_bytes(first + file.read(length - 1)) & mask
    return None if value == mask else value


def _matroska_end(file: BinaryIO, size: int) -> int:
    file.seek(4)
    file.seek(min(_ebml_size(file) or 0, size), 1)
    if file.read(4) != b"\x18\x53\x80\x67":
        return 0
    length = _ebml_size(file)
    return 0 if length is None else length + file.tell()


def _chunks_end(file: BinaryIO, size: int, riff: bool) -> int:
    """Walk the top-level boxes of MP4, or chunks of AVI, to where the media is said to end."""
    position = 0
    while position + 16 <= size:
        file.seek(position)
        head = file.read(16)
        if riff:
            kind, length = struct.unpack_from("<4sI", head)
            length = 0 if length == 0xFFFFFFFF else length + 8
        else:
            length, kind, wide = struct.unpack(">I4sQ", head)
            length = wide if length == 1 else length
        # Cameras append data of their own after the last box.
        if length < 8 or (position + length > size and kind not in (b"RIFF", b"mdat", b"moof")):
            break
        position += length
    return position


def _y4m_end(file: BinaryIO, size: int, frame_bytes: int) -> int:
    header = len(file.readline())
    marker = len(file.readline())
    return size + -(size - header) % (marker + frame_bytes)


def _flv_end(file: BinaryIO) -> int:
    _, found, rest = file.read(_HEADER_BYTES).partition(b"\0\x08filesize\0")
    size = struct.unpack(">d", rest[:8].ljust(8, b"\0"))[0] if found else 0
    return int(size) if 0 < size < 2**63 else 0


def _asf_end(file: BinaryIO) -> int:
    _, _, properties = file.read(_HEADER_BYTES).partition(_ASF_FILE_PROPERTIES)
    is_broadcast = int.from_bytes(properties[72:73]) & 1
    return 0 if is_broadcast else int.from_bytes(properties[24:32], "little")


def _mxf_end(file: BinaryIO) -> int:
    """Where the footer is said to begin, going by the header partition's pack."""
    _, _, pack = file.read(_HEADER_BYTES).partition(_MXF_HEADER_PARTITION)
    length = int.from_bytes(pack[2:3])
    start = 3 + (length & 0x7F if length & 0x80 else 0)
    return int.from_bytes(pack[start + 24 : start + 32])


def _ivf_end(file: BinaryIO, size: int) -> int:
    position = 32
    while position < size:
        file.seek(position)
        position += 12 + int.from_bytes(file.read(4), "little")
    return position


_SIZE_IN_HEADER = {"flv": _flv_end, "asf": _asf_end, "mxf": _mxf_end}


def is_open_ended(path: Path, container_format: str) -> bool:
    """Whether this is Matroska as written to a pipe, with nothing after its last packet."""
    with path.open("rb") as file:
        return container_format.startswith("matroska") and not _matroska_end(file, _HEADER_BYTES)


def missing_bytes(path: Path, container_format: str, frame_bytes: int) -> int:
    """How much shorter the file is than it declares; 0 where the container declares nothing."""
    if not path.is_file():
        return 0
    size = path.stat().st_size
    family = container_format.split(",")[0]
    with path.open("rb") as file:
        if family == "matroska":
            end = _matroska_end(file, size)
        elif family in ("mov", "avi"):
            end = _chunks_end(file, size, riff=family == "avi")
        elif family == "yuv4mpegpipe":
            end = _y4m_end(file, size, frame_bytes)
        elif family == "ivf":
            end = _ivf_end(file, size)
        elif family in _SIZE_IN_HEADER:
            end = _SIZE_IN_HEADER[family](file)
        else:
            return 0
    return max(end - size, 0)


def holds_every_frame(path: Path) -> bool:
    """Whether a file with `missing_bytes` has all that its header promises but the last frame."""
    with probe.open_input(path) as container:
        family = container.format.name.split(",")[0]
        video = probe.main_video(container, path)
        if family == "mov":
            size = path.stat().st_size
            entries = (s.index_entries for s in container.streams)
            lacking = sum(entry.pos + entry.size > size for index in entries for entry in index)
            # Each fragment has an index of its own, so later ones may be lost unseen.
            return bool(video.frames) and lacking <= 1
        try:
            times = sorted(p.pts or 0 for p in probe.demux(container, video) if p.size)
        except av.FFmpegError:
            return False
        if family in ("avi", "ivf"):
            return 0 < video.frames <= len(times) + 1
        is_declared = family in ("matroska", *_SIZE_IN_HEADER)
        if not (is_declared and container.duration and times and video.guessed_rate):
            return False
        # Among the last few, frames that are shown earlier are stored later.
        first = times[-_REORDERED:][0] * (video.time_base or 0)
        due = (container.duration / av.time_base - first) * video.guessed_rate
        return due < len(times[-_REORDERED:]) + 1.9
