"""Attach QP offsets to a frame as FFmpeg's region-of-interest side data.

PyAV can neither create nor write that side data. The `addroi` filter allocates the records once,
and they are then overwritten in place. This is the only module that writes through a pointer.
"""

import ctypes

import av
import numpy as np

from jndenc.core.errors import EncoderError
from jndenc.core.planes import MACROBLOCK, Floats, block_count, block_means
from jndenc.media.graphs import filter_chain

# AVRegionOfInterest is seven int32.
_SIZE, _TOP, _BOTTOM, _LEFT, _RIGHT, _NUMERATOR, _DENOMINATOR = range(7)
_RECORD_BYTES = 28
_MARKER_FILTER = "x=1:y=2:w=3:h=5:qoffset=-1/7"
_MARKER = (_RECORD_BYTES, 2, 7, 1, 4, -1, 7)
_FILTERS_PER_PASS = 64
# Allocation takes time in the square of the count, so pictures above 4K use larger regions.
_MOST_REGIONS = 36_000
_STEPS_PER_QP = 256


def qp_range(depth: int) -> int:
    """A region's offset is a fraction of this."""
    return 51 + 6 * (depth - 8)


def _allocate(frame: av.VideoFrame, count: int) -> av.VideoFrame:
    with filter_chain(frame, *[("addroi", _MARKER_FILTER)] * _FILTERS_PER_PASS) as graph:
        for _ in range(block_count(count, _FILTERS_PER_PASS)):
            graph.vpush(frame)
            frame = graph.vpull()
    return frame


def checked_records(address: int, size: int, count: int) -> np.ndarray:
    """View memory as records, provided that it holds `count` or more untouched markers."""
    if size % _RECORD_BYTES == 0 and size >= count * _RECORD_BYTES:
        memory = (ctypes.c_int32 * (size // 4)).from_address(address)
        records = np.ctypeslib.as_array(memory).reshape(-1, len(_MARKER))
        if (records == _MARKER).all():
            return records
    raise EncoderError(
        f"PyAV {av.__version__} lays out regions of interest in an unknown way; "
        "install av 18, or leave out the qp- stages"
    )


class RegionFrame:
    """A reusable `frame` with one region per macroblock. Encoders copy both as they take it."""

    def __init__(self, frame: av.VideoFrame) -> None:
        self._merge = 1
        while True:
            side = MACROBLOCK * self._merge
            self._grid = block_count(frame.height, side), block_count(frame.width, side)
            count = self._grid[0] * self._grid[1]
            if count <= _MOST_REGIONS:
                break
            self._merge *= 2
        self.frame = _allocate(frame, count)
        data = self.frame.side_data["REGIONS_OF_INTEREST"]
        records = checked_records(data.buffer_ptr, data.buffer_size, count)

        # Spare records repeat the first block, where the first record wins.
        rows, columns = np.divmod(np.arange(len(records)), self._grid[1])
        rows[count:] = columns[count:] = 0
        records[:, _TOP], records[:, _LEFT] = rows * side, columns * side
        records[:, _BOTTOM] = np.minimum((rows + 1) * side, frame.height)
        records[:, _RIGHT] = np.minimum((columns + 1) * side, frame.width)
        self._range = qp_range(frame.format.components[0].bits)
        records[:, _NUMERATOR], records[:, _DENOMINATOR] = 0, self._range * _STEPS_PER_QP
        self._numerators = records[:count, _NUMERATOR]

    def set(self, offsets: Floats) -> None:
        """Write (macroblock rows, macroblock columns) of offsets in QP."""
        if self._merge > 1:
            offsets = block_means(offsets, self._merge)
        limited = np.clip(offsets, -self._range, self._range)
        self._numerators[:] = np.rint(limited * _STEPS_PER_QP).ravel()
