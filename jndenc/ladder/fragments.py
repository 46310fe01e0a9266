"""Write and read the boxes of a ladder's segments, which are fragmented MP4.

ffmpeg's DASH muxer cuts sound by a clock of its own, and lets a long frame delay all decoding
times. Players differ on whether those or the presentation times place a segment. Here a segment's
first frame has the same time in both, and in the playlists.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from jndenc.stock import boxes
from jndenc.stock.boxes import packed

# MP4's sample flags.
_KEY = 0x02000000
_NOT_KEY = 0x01010000
# Of tfhd: offsets count from the moof; there is a default duration; there are default flags.
_FROM_MOOF = 0x20000
_DEFAULT_DURATION = 0x8
_DEFAULT_FLAGS = 0x20
# Of trun: it has the data's offset; the first sample's flags; and these for each sample.
_DATA_OFFSET = 0x1
_FIRST_FLAGS = 0x4
_DURATIONS = 0x100
_SIZES = 0x200
_OFFSETS = 0x800


class Sample(NamedTuple):
    """In the track's ticks. It is shown `offset` after it is decoded, less the track's delay."""

    data: bytes
    duration: int
    offset: int = 0


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def header(whole: boxes.Data, delay: int) -> bytes:
    """That of a fragmented file of one track, such that all is shown `delay` ticks earlier."""
    top = boxes.boxes(whole)
    kind = boxes.find(top, b"ftyp")
    movie = boxes.find(top, b"moov")
    assert kind and movie
    edits = packed(b"edts", packed(b"elst", _words(0, 1, 0, delay, 1 << 16))) if delay else b""

    def rewritten(box: boxes.Box) -> bytes:
        if box.kind != b"trak":
            return box.whole
        first, *rest = (part.whole for part in box.children if part.kind != b"edts")
        return packed(b"trak", first, edits, *rest)

    return kind.whole + packed(b"moov", *map(rewritten, movie.children))


def fragment(number: int, start: int, samples: Sequence[Sample], is_video: bool) -> bytes:
    """A segment that is decoded from `start` on. Of video, only the first sample is a key frame."""
    has_durations = len({sample.duration for sample in samples}) > 1
    has_offsets = any(sample.offset for sample in samples)
    kinds = _FROM_MOOF | _DEFAULT_DURATION | _DEFAULT_FLAGS
    defaults = _words(kinds, 1, samples[0].duration, _NOT_KEY if is_video else _KEY)
    columns = _SIZES | _DURATIONS * has_durations | _OFFSETS * has_offsets
    rows = []
    for sample in samples:
        rows += [sample.duration] * has_durations
        rows += [len(sample.data)]
        rows += [sample.offset] * has_offsets

    def described(data_offset: int) -> bytes:
        run = _words(_DATA_OFFSET | _FIRST_FLAGS | columns, len(samples), data_offset, _KEY, *rows)
        time = packed(b"tfdt", struct.pack(">IQ", 1 << 24, start))
        track = packed(b"traf", packed(b"tfhd", defaults), time, packed(b"trun", run))
        return packed(b"moof", packed(b"mfhd", _words(0, number)), track)

    # The data begin after the moof, and after the 8 bytes that open the mdat.
    return described(len(described(0)) + 8) + packed(b"mdat", *(sample.data for sample in samples))


def decoding_times(shown: Sequence[int], delay: int) -> list[int]:
    """For a segment's frames, which are `shown` at these times, and listed in decoding order.

    Each is decoded at the time of the frame that has its place in the order shown. Around a long
    frame that would be too late for some, which are then decoded sooner.
    """
    decoded = sorted(shown)
    latest = decoded[-1] + 1
    for place in reversed(range(len(shown))):
        latest = decoded[place] = min(decoded[place], shown[place] + delay, latest - 1)
    return decoded


class Timing(NamedTuple):
    """Of a segment, in ticks. `key_bytes` reach from its start to the end of its first sample."""

    start: int
    duration: int
    key_bytes: int


def timing_of(segment: bytes) -> Timing:
    """Of one that `fragment` wrote."""
    top = boxes.boxes(segment)
    (start,) = struct.unpack_from(">Q", boxes.body_of(top, b"moof", b"traf", b"tfdt"), 4)
    (usual,) = struct.unpack_from(">I", boxes.body_of(top, b"moof", b"traf", b"tfhd"), 8)
    run = boxes.body_of(top, b"moof", b"traf", b"trun")
    flags, count, data_offset, _, *rows = struct.unpack(f">{len(run) // 4}I", run)
    if not flags & _DURATIONS:
        return Timing(start, usual * count, data_offset + rows[0])
    return Timing(start, sum(rows[:: len(rows) // count]), data_offset + rows[1])
