"""List what a video's container holds that FFmpeg does not read, and find where it ends."""

import struct
from collections.abc import Callable, Iterable, Iterator

from jndenc.stock import boxes, gif, holdings, matroska, quicktime, xmp
from jndenc.stock.boxes import Box, Data
from jndenc.stock.holdings import Holding, Weight

_AVI_LISTS = {b"AVI ", b"AVIX", b"hdrl", b"strl", b"odml"}
# Headers, indexes and padding, and the chunks that FFmpeg reads as tags.
_AVI_READ = set(
    b"avih strh strf strn indx vprp dmlh movi idx1 JUNK JUNQ INFO IDIT ISMP ix00 ix01".split()
)
_TS_SYNC = 0x47
# The size of a packet with the place of its first byte: plain, Blu-ray's, and with error codes.
_TS_PACKETS = ((188, 0), (192, 4), (204, 0))
# A stream of packets is searched for its end within so many last bytes.
_TAIL_BYTES = 4 << 20
_PS_PACK = b"\0\0\1\xba"
_PS_END = 0xB9
# The first four bytes of the GUIDs of ASF's header, its data and its four kinds of index.
_ASF_OBJECTS = {0x75B22630, 0x75B22636, 0x33000890, 0xD6E229D3, 0xFEB103F8, 0x3CB73FD0}
_MXF_KEY = bytes.fromhex("060e2b34")


def _avi_chunks(chunks: Iterable[Box], depth: int = 0) -> Iterator[Holding]:
    for chunk in chunks:
        if chunk.kind in _AVI_LISTS and depth < len(_AVI_LISTS):
            inner = boxes.riff_chunks(chunk.data, chunk.inner, chunk.end)
            yield from _avi_chunks(inner, depth + 1)
        elif chunk.kind == b"_PMX":
            yield from xmp.stock(chunk.body)
        elif chunk.kind == b"strd":
            yield holdings.of_bytes("the camera's data", "strd", chunk.body, Weight.DESCRIPTION)
        elif chunk.kind not in _AVI_READ:
            yield holdings.unknown("chunks", chunk.kind, chunk.body)


def _avi(data: Data) -> Iterator[Holding]:
    top = boxes.riff_chunks(data)
    yield from _avi_chunks(top)
    end = top[-1].end if top else 0
    # A RIFF chunk that is not whole is a recording that was stopped.
    if data[end : end + 4] != b"RIFF":
        yield from holdings.of_trailer(data[end:])


def _transport_end(data: Data) -> int:
    """After the last packet that follows several others."""

    def last_end(size: int, sync: int) -> int:
        lowest = max(len(data) - _TAIL_BYTES, 0)
        place = len(data)
        while (place := data.rfind(bytes([_TS_SYNC]), lowest, place)) >= 4 * size:
            if all(data[place - count * size] == _TS_SYNC for count in range(1, 5)):
                return place - sync + size
        return lowest

    return max(last_end(size, sync) for size, sync in _TS_PACKETS)


def _program_end(data: Data) -> int:
    """After the packets of the last pack."""
    place = data.rfind(_PS_PACK)
    if place < 0 or place + 14 > len(data):
        return len(data)
    is_mpeg2 = data[place + 4] >> 6 == 1
    place += 14 + (data[place + 13] & 7) if is_mpeg2 else 12
    while data[place : place + 3] == _PS_PACK[:3] and place + 4 <= len(data):
        is_end = data[place + 3] == _PS_END
        place += 4 if is_end else 6 + int.from_bytes(data[place + 4 : place + 6])
    return place


def _flv_end(data: Data) -> int:
    place = int.from_bytes(data[5:9]) + 4
    # A tag holds sound, video or a script, and its stream's number is always 0.
    while data[place : place + 1] in (b"\x08", b"\x09", b"\x12"):
        if any(data[place + 8 : place + 11]):
            break
        place += 15 + int.from_bytes(data[place + 1 : place + 4])
    return place


def _asf_end(data: Data) -> int:
    place = 0
    while place + 24 <= len(data):
        kind, size = struct.unpack_from("<I12xQ", data, place)
        if kind not in _ASF_OBJECTS:
            break
        # A live recording does not give the size of its data.
        place = place + size if size > 50 else len(data)
    return place


def _ogg_end(data: Data) -> int:
    place = data.rfind(b"OggS\0")
    count = int.from_bytes(data[place + 26 : place + 27])
    return place + 27 + count + sum(data[place + 27 : place + 27 + count])


def _mxf_end(data: Data) -> int:
    place = data.find(_MXF_KEY)
    while data[place : place + 4] == _MXF_KEY:
        first = int.from_bytes(data[place + 16 : place + 17])
        width = first & 0x7F if first & 0x80 else 0
        size = int.from_bytes(data[place + 17 : place + 17 + width]) if width else first
        place += 17 + width + size
    return place


def _trailer_after(end_of: Callable[[Data], int]) -> Callable[[Data], list[Holding]]:
    return lambda data: holdings.of_trailer(data[end_of(data) :])


# By FFmpeg's first name for the demuxer. Formats that are only frames in a row have no reader.
_READERS: dict[str, Callable[[Data], Iterable[Holding]]] = {
    "mov": quicktime.stock,
    "matroska": matroska.stock,
    "avi": _avi,
    "gif": gif.stock,
    "mpegts": _trailer_after(_transport_end),
    "mpeg": _trailer_after(_program_end),
    "flv": _trailer_after(_flv_end),
    "asf": _trailer_after(_asf_end),
    "ogg": _trailer_after(_ogg_end),
    "mxf": _trailer_after(_mxf_end),
}


def stock(data: Data, demuxer: str) -> list[Holding]:
    reader = _READERS.get(demuxer.split(",")[0])
    return list(reader(data)) if reader else []
