"""Find what is missing from a file of the right size, as from a download that was not finished.

Demuxers skip what they cannot read, and say nothing. Many honest headers overstate the length, and
many honest videos pause, so missing time counts only where there are bytes that gave no packets.
"""

from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import InputContainer

from jndenc.core.planes import Array
from jndenc.media import integrity
from jndenc.media.packets import Packets

# In others, FFmpeg estimates the duration from the packets that it finds.
_DECLARING = {"matroska", "mov", "avi", "flv", "asf", "mxf", "ivf", "rm"}
# In bytes. Containers pad with fewer zeros, but ASF pads whole packets.
_LEAST_HOLE, _LEAST_ASF_HOLE = 4096, 65536
# What an index may take for each packet, and what else may follow the last one.
_INDEX_BYTES, _TRAILER_BYTES = 48, 64
# Frames are compared with this many on each side, since they are stored out of order.
_NEIGHBOURS = 8


class Finding(NamedTuple):
    """`is_damage` is false where only the header seems to be wrong."""

    text: str
    is_damage: bool = True


def _unread(packets: Packets, size: int) -> Array:
    """The first and last byte of each stretch between packets, and last of that after them all."""
    spans = np.array(packets.spans).reshape(-1, 2)
    spans = spans[np.argsort(spans[:, 0])]
    covered = np.maximum.accumulate(spans[:, 1])
    return np.column_stack([covered, [*spans[1:, 0], max(size, covered[-1])]])


def _is_zeros(path: Path, start: int, stop: int) -> bool:
    """Judged by a sample from the middle."""
    with path.open("rb") as file:
        file.seek((start + stop - _LEAST_HOLE) // 2)
        return not any(file.read(_LEAST_HOLE))


def _time_jumps_at(packets: Packets, byte: int) -> bool:
    frame = int(np.searchsorted(packets.video_bytes, byte))
    times = packets.video_times[max(frame - _NEIGHBOURS, 0) : frame + _NEIGHBOURS]
    steps = np.diff(np.sort(times))
    return len(steps) > 2 and bool(steps.max() > 2.5 * np.median(steps))


def _has_hole(path: Path, packets: Packets, gaps: Array) -> bool:
    """Whether frames are missing where the file has zeros, or where its index lists some."""
    indexed = np.array(packets.indexed)
    for start, stop in gaps:
        is_listed = np.any((start <= indexed) & (indexed < stop - _LEAST_HOLE // 4))
        if (is_listed or _is_zeros(path, start, stop)) and _time_jumps_at(packets, start):
            return True
    return False


def declared_seconds(container: InputContainer, video: int) -> float:
    """The length that the header states, by a duration or a count of frames; 0 if it has none."""
    family = container.format.name.split(",")[0]
    stream = container.streams[video]
    is_fragmented = family == "mov" and len(stream.index_entries) > stream.frames
    if family not in _DECLARING or is_fragmented:
        return 0.0
    return (container.duration or 0) / av.time_base


def find_missing(
    path: Path, container: InputContainer, video: int, packets: Packets, period: float
) -> Finding | None:
    """Compare the packets with all that the container declares. `period` is a frame's, in s."""
    if packets.error:
        return Finding(f"reading stopped early ({packets.error})")
    if packets.blank_frames:
        return Finding(f"the file is unfinished: {packets.blank_frames} of its frames are zeros")
    if not packets.spans:
        return None
    size = path.stat().st_size
    least = _LEAST_ASF_HOLE if container.format.name == "asf" else _LEAST_HOLE
    unread = _unread(packets, size)
    inner = unread[:-1][np.diff(unread[:-1]).ravel() >= least]
    if _has_hole(path, packets, inner):
        return Finding("the file is unfinished: frames are missing from its middle")
    tail = int(size - unread[-1, 0])
    ends_in_zeros = tail >= least and _is_zeros(path, size - tail, size)
    declared = declared_seconds(container, video)
    if not declared:
        is_much = ends_in_zeros and tail > size / 50
        return Finding(f"the file is unfinished: it ends in {tail:,} zeros") if is_much else None

    tracks = packets.tracks.values()
    held = max(track.end for track in tracks if track.kind in ("video", "audio"))
    missing = declared - held
    if missing < 2 * period + 0.1:
        return None
    lengths = f"it holds {held:.1f} s of the {declared:.1f} s that it declares"
    if ends_in_zeros or any(
        _is_zeros(path, *gap) for gap in inner[np.diff(inner).ravel() > size / 50]
    ):
        return Finding(f"the file is unfinished: {lengths}")
    is_loose = missing < max(1.0, declared / 100)
    index = _INDEX_BYTES * len(packets.spans) / 2
    unexplained = np.diff(inner).sum() + max(tail - index, 0)
    is_unreadable = unexplained > max(size * missing / declared / 2, least)
    is_open_ended = tail > _TRAILER_BYTES and integrity.is_open_ended(path, container.format.name)
    if packets.ends_inside_a_packet or (not is_loose and (is_unreadable or is_open_ended)):
        return Finding(f"the file is cut off: {lengths}")
    # A last subtitle may outlast the picture.
    if is_loose or declared - max(track.end for track in tracks) < 1:
        return None
    return Finding(f"the file seems whole, but {lengths}", is_damage=False)
