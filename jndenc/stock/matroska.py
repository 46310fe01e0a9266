"""List what a Matroska or WebM file holds that FFmpeg does not read."""

from collections.abc import Iterator
from typing import NamedTuple

from jndenc.stock import holdings
from jndenc.stock.boxes import Data
from jndenc.stock.holdings import Holding, Weight

_HEADER = 0x1A45DFA3
_SEGMENT = 0x18538067
_CHAPTERS = 0x1043A770
_EDITION = 0x45B9
_IS_ORDERED = 0x45DD
_TAGS = 0x1254C367
_TAG = 0x7373
_SIMPLE_TAG = 0x67C8
_BINARY_VALUE = 0x4485
_VOID = 0xEC
# FFmpeg reads these children of a segment: SeekHead, Info, Tracks, Cues, Attachments and Cluster.
# The last two are a checksum and padding.
_READ = {0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1941A469, 0x1F43B675, 0xBF, _VOID}
_DEEPEST_TAG = 8


class _Element(NamedTuple):
    """`is_open` says that its size is unknown, as in a live recording, or that it is cut off."""

    id: int
    inner: int
    end: int
    is_open: bool


def _length(data: Data, place: int) -> int:
    """Of the number at `place`, in bytes. Over 8 is invalid."""
    return 9 - int.from_bytes(data[place : place + 1]).bit_length()


def _elements(data: Data, start: int, end: int) -> list[_Element]:
    """Up to the first that is invalid or open."""
    found = []
    while start < end:
        size_at = start + _length(data, start)
        size_length = _length(data, size_at)
        inner = size_at + size_length
        if size_at - start > 4 or size_length > 8 or inner > end:
            break
        mask = (1 << 7 * size_length) - 1
        size = int.from_bytes(data[size_at:inner]) & mask
        is_open = size == mask or inner + size > end
        stop = end if is_open else inner + size
        found.append(_Element(int.from_bytes(data[start:size_at]), inner, stop, is_open))
        start = stop
    return found


def _children(data: Data, parent: _Element, *ids: int) -> list[_Element]:
    return [child for child in _elements(data, parent.inner, parent.end) if child.id in ids]


def _editions(data: Data, chapters: _Element) -> Iterator[Holding]:
    editions = _children(data, chapters, _EDITION)
    flags = [flag for edition in editions for flag in _children(data, edition, _IS_ORDERED)]
    if len(editions) > 1 or any(any(data[flag.inner : flag.end]) for flag in flags):
        yield holdings.feature("its editions or ordered chapters", Weight.CONTENT)


def _binary_tags(data: Data, parent: _Element, depth: int = 0) -> Iterator[Holding]:
    for child in _children(data, parent, _TAG, _SIMPLE_TAG, _BINARY_VALUE):
        if child.id == _BINARY_VALUE:
            value = data[child.inner : child.end]
            yield holdings.of_bytes("binary tags", "", value, Weight.DESCRIPTION)
        elif depth < _DEEPEST_TAG:
            yield from _binary_tags(data, child, depth + 1)


def _segment(data: Data, segment: _Element) -> Iterator[Holding]:
    children = _elements(data, segment.inner, segment.end)
    for child in children:
        if child.id == _CHAPTERS:
            yield from _editions(data, child)
        elif child.id == _TAGS:
            yield from _binary_tags(data, child)
        elif child.id not in _READ:
            yield holdings.unknown("elements", f"{child.id:X}", data[child.inner : child.end])
    yield from holdings.of_trailer(data[children[-1].end if children else 0 : segment.end])


def stock(data: Data) -> Iterator[Holding]:
    end = 0
    has_segment = False
    for element in _elements(data, 0, len(data)):
        if element.id == _SEGMENT and not has_segment:
            has_segment = True
            yield from _segment(data, element)
        elif (element.id != _VOID and (has_segment or element.id != _HEADER)) or element.is_open:
            break
        end = element.end
    yield from holdings.of_trailer(data[end:])
