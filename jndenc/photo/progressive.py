"""Write quantised coefficients as a progressive JPEG (ITU-T T.81, annex G), with optimal codes.

Pillow cannot take coefficients. A token is a Huffman symbol with the bits that follow it:
symbol << 20 | their count << 16 | their value. A symbol's ninth bit selects the second table.
"""

import heapq
import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jndenc.core.kernels.jit import bit_length, helper, kernel
from jndenc.core.planes import Array
from jndenc.photo.segments import END, START, segment

_QUANTISERS, _FRAME, _HUFFMAN, _SCAN = 0xDB, 0xC2, 0xC4, 0xDA
_LONGEST_CODE, _LONGEST_END_RUN = 16, 0x7FFF
# Where a component's coefficients may be split between scans.
_BAND_EDGES = (1, 3, 6, 10, 15, 21, 36, 64)
_SAMPLED_BLOCKS = 8192


@dataclass(frozen=True)
class Component:
    """`levels` is int16 (block rows, block columns, 64), in whole coding units; `steps` is (64,).

    `sampling` is 2 for the luma of a 4:2:0 picture, else 1.
    """

    levels: Array
    steps: Array
    sampling: int = 1


@helper
def _token(symbol: int, value: int) -> int:
    bits = bit_length(abs(value))
    return (symbol | bits) << 20 | bits << 16 | (value - (value < 0)) & ((1 << bits) - 1)


@helper
def _end_run(blocks: int) -> int:
    bits = bit_length(blocks) - 1
    return bits << 24 | bits << 16 | blocks - (1 << bits)


@kernel
def _dc_tokens(differences: Array, table: int) -> Array:
    return np.array([_token(table << 8, value) for value in differences], np.uint32)


@kernel
def _ac_tokens(levels: Array, first: int, stop: int) -> Array:
    # A token stands for at least one coefficient; untouched memory costs nothing.
    tokens, count, ended = np.empty(len(levels) * (stop - first) + 1, np.uint32), 0, 0
    for b in range(len(levels)):
        run = 0
        for k in range(first, stop):
            if levels[b, k] == 0:
                run += 1
                continue
            if ended:
                tokens[count], count, ended = _end_run(ended), count + 1, 0
            for _ in range(run >> 4):
                tokens[count], count = 0xF0 << 20, count + 1
            tokens[count], count, run = _token((run & 15) << 4, levels[b, k]), count + 1, 0
        ended += run > 0
        if ended == _LONGEST_END_RUN or (ended and b == len(levels) - 1):
            tokens[count], count, ended = _end_run(ended), count + 1, 0
    return tokens[:count]


@kernel
def _pack(tokens: Array, codes: Array, lengths: Array) -> Array:
    data, count, held, bits = np.empty(8 * len(tokens) + 2, np.uint8), 0, 0, 0
    for index in range(len(tokens)):
        token = np.int64(tokens[index])
        symbol, extra = token >> 20, token >> 16 & 15
        held = (held << lengths[symbol] | codes[symbol]) << extra | token & 0xFFFF
        bits += lengths[symbol] + extra
        if index == len(tokens) - 1:
            held, bits = (held + 1 << -bits % 8) - 1, bits + -bits % 8
        while bits >= 8:
            bits -= 8
            data[count], data[count + 1] = held >> bits & 255, 0
            count += 1 + (data[count] == 255)
        held &= 255
    return data[:count]


def huffman_lengths(counts: Array) -> Array:
    """Code lengths of at most 16 bits that leave the code of all ones unused, as JPEG requires."""
    used = np.flatnonzero(counts)
    floor = 0
    while True:
        heap = [(0, [len(counts)]), *((max(int(counts[s]), floor), [int(s)]) for s in used)]
        heapq.heapify(heap)
        lengths = np.zeros(len(counts) + 1, np.int64)
        while len(heap) > 1:
            (a, first), (b, second) = heapq.heappop(heap), heapq.heappop(heap)
            lengths[first + second] += 1
            heapq.heappush(heap, (a + b, first + second))
        if lengths.max() <= _LONGEST_CODE:
            return lengths[:-1]
        # Counting the rarest symbols as more common flattens the tree.
        floor = 2 * floor + 2


def _scan(tokens: Array, selectors: bytes, first: int, stop: int) -> bytes:
    counts = np.bincount(tokens >> 20, minlength=512).reshape(2, 256)
    codes, lengths, tables = np.zeros((2, 256), np.int64), np.zeros((2, 256), np.int64), b""
    for table in np.flatnonzero(counts.any(axis=1)):
        lengths[table] = own = huffman_lengths(counts[table])
        symbols = np.argsort(own, kind="stable")[np.count_nonzero(own == 0) :]
        room = 1 << _LONGEST_CODE - own[symbols]
        codes[table, symbols] = (np.cumsum(room) - room) // room
        histogram = np.bincount(own, minlength=_LONGEST_CODE + 1)[1:]
        tables += bytes([(first > 0) << 4 | table, *histogram, *symbols])
    scan = segment(_SCAN, bytes([len(selectors) // 2, *selectors, first, stop - 1, 0]))
    return (
        segment(_HUFFMAN, tables) + scan + _pack(tokens, codes.ravel(), lengths.ravel()).tobytes()
    )


def _dc_scan(components: Sequence[Component]) -> bytes:
    """All components in one scan, since some decoders take no other."""
    columns, selectors = [], b""
    for index, component in enumerate(components):
        dc, n, table = component.levels[..., 0], component.sampling, min(index, 1)
        ordered = dc.reshape(len(dc) // n, n, -1, n).swapaxes(1, 2).ravel().astype(np.int64)
        columns.append(_dc_tokens(np.diff(ordered, prepend=0), table).reshape(-1, n * n))
        selectors += bytes([index + 1, table << 4])
    return _scan(np.hstack(columns).ravel(), selectors, 0, 1)


def _bands(levels: Array) -> list[int]:
    """The edges of the scans that code (rows, columns, 64) in the fewest bits, by a sample."""
    rows = levels[:: max(levels[..., 0].size // _SAMPLED_BLOCKS, 1)]
    sample = np.ascontiguousarray(rows).reshape(-1, 64)

    def bits(first: int, stop: int) -> float:
        tokens = _ac_tokens(sample, first, stop)
        counts = np.bincount(tokens >> 20)
        counts = counts[counts > 0]
        coded = counts @ np.maximum(np.log2(len(tokens) / counts), 1) + (tokens >> 16 & 15).sum()
        return float(coded * len(levels) / len(rows) + 8 * (31 + len(counts)))

    best = {1: (0.0, [1])}
    for stop in _BAND_EDGES[1:]:
        best[stop] = min((cost + bits(e, stop), [*path, stop]) for e, (cost, path) in best.items())
    return best[64][1]


def write(components: Sequence[Component], height: int, width: int) -> bytes:
    """A whole file of one grey or three YCbCr components, without metadata."""
    frame, tables, scans = struct.pack(">BHHB", 8, height, width, len(components)), b"", []
    for index, component in enumerate(components):
        frame += bytes([index + 1, 0x11 * component.sampling, index])
        tables += bytes([index, *component.steps.astype(np.uint8)])
        # A scan of one component has no blocks that only complete a coding unit.
        side = 8 * components[0].sampling // component.sampling
        inside = component.levels[: -(-height // side), : -(-width // side)]
        levels = np.ascontiguousarray(inside).reshape(-1, 64)
        for first, stop in itertools.pairwise(_bands(inside)):
            scan = _scan(_ac_tokens(levels, first, stop), bytes([index + 1, 0]), first, stop)
            scans.append((first, index, scan))
    head = [START, segment(_QUANTISERS, tables), segment(_FRAME, frame), _dc_scan(components)]
    return b"".join([*head, *(scan for _, _, scan in sorted(scans)), END])
