"""Choose a JPEG's quantised coefficients: JND-guided suppression, a dead zone, then a trellis.

Equations are those of the survey by Wang et al. Blocks are rows of 64 in zigzag order.
"""

from typing import Any

import numpy as np

from jndenc.core.kernels.jit import bit_length, helper, kernel
from jndenc.core.planes import Array, Floats

# float32 throughout, which the stubs do not take for a float.
Real = Any

# The values of eq. 6's w that eq. 8 chooses from, after 0.
_WEIGHTS = (0.125, 0.25, 0.5)
_END, _SIXTEEN_ZEROS = 0x00, 0xF0
_LARGEST_LEVEL = 1023


@helper
def _level(size: float, step: float, jnd: float, weight: Real, zone: Real) -> Real:
    """Eq. 6, then eq. 9 with eq. 12's offset, which here moves only the edge of the dead zone."""
    kept = size - weight * jnd
    return np.floor(kept / step + np.float32(0.5)) if kept >= zone * jnd else np.float32(0)


@helper
def _block_distortion(size: Floats, steps: Floats, jnd: Floats, weight: Real, zone: Real) -> float:
    """Eq. 7 with γ = 2."""
    total = np.float32(0)
    for k in range(1, 64):
        total += (
            (size[k] - steps[k] * _level(size[k], steps[k], jnd[k], weight, zone)) / jnd[k]
        ) ** 2
    return np.sqrt(total / 64)


@helper
def _suppression(size: Floats, steps: Floats, jnd: Floats, zone: Real, reach: float) -> Real:
    """Eq. 8, for thresholds of `reach` times `jnd`. Distortion only grows with the weight."""
    best = np.float32(0)
    gap = _block_distortion(size, steps, jnd, best, zone) / reach - 1
    for weight in _WEIGHTS:
        if gap >= 0:
            break
        tried = np.float32(weight * reach)
        found = _block_distortion(size, steps, jnd, tried, zone) / reach - 1
        if abs(found) >= abs(gap) and found > 0:
            break
        best, gap = tried, found
    return best


@kernel
def quantise(
    spectra: Floats,
    masking: Floats,
    steps: Floats,
    base: Floats,
    shares: Floats,
    lengths: Floats,
    zone: float,
    reach: float,
) -> tuple[Array, float, Array]:
    """Return the levels as int16, their squared error, and the counts of the AC symbols.

    A coefficient's JND is `base` times a blend of its block's two `masking` factors, with `shares`
    of the second. An error of one JND is worth one bit, by the code `lengths` of the 256 symbols.
    `zone` is eq. 12's T; `reach` scales the thresholds of eq. 6–8.
    """
    levels, counts, error = np.zeros(spectra.shape, np.int16), np.zeros(256, np.int64), 0.0
    size, jnd, top = np.empty(64, np.float32), np.empty(64, np.float32), np.empty(64, np.float32)
    # Per candidate for a non-zero: its place, its level, the one before it and the cost so far.
    place, chosen, before = np.zeros(64, np.int64), np.zeros(64, np.int64), np.zeros(64, np.int64)
    cost, zone32 = np.zeros(64, np.float32), np.float32(zone)
    for b in range(len(spectra)):
        for k in range(64):
            size[k] = abs(spectra[b, k])
            jnd[k] = base[k] * (masking[b, 0] + shares[k] * (masking[b, 1] - masking[b, 0]))
        weight = _suppression(size, steps, jnd, zone32, reach) if reach else np.float32(0)
        for k in range(64):
            top[k] = _level(size[k], steps[k], jnd[k], weight, zone32)
        # Costs count from a block of zeros, so a dropped coefficient adds nothing.
        found, last, least = 0, 0, lengths[_END]
        for k in range(1, 64):
            if top[k] < 1:
                continue
            found += 1
            place[found], cost[found] = k, np.inf
            highest = min(int(top[k]), _LARGEST_LEVEL)
            # A lower level saves bits only if it is shorter.
            lowest = highest - 1 if highest > 1 and highest & (highest - 1) == 0 else highest
            for level in range(lowest, highest + 1):
                bits = bit_length(level)
                own = ((size[k] - level * steps[k]) ** 2 - size[k] ** 2) / jnd[k] ** 2 + bits
                for j in range(max(found - 8, 0), found):
                    run = k - place[j] - 1
                    total = cost[j] + own + lengths[(run & 15) << 4 | bits]
                    total += (run >> 4) * lengths[_SIXTEEN_ZEROS]
                    if total < cost[found]:
                        cost[found], chosen[found], before[found] = total, level, j
            ended = cost[found] + lengths[_END] if k < 63 else cost[found]
            if ended < least:
                last, least = found, ended
        counts[_END] += 1
        while last:
            k, run = place[last], place[last] - place[before[last]] - 1
            levels[b, k] = chosen[last] if spectra[b, k] > 0 else -chosen[last]
            counts[(run & 15) << 4 | bit_length(chosen[last])] += 1
            counts[_SIXTEEN_ZEROS] += run >> 4
            last = before[last]
        levels[b, 0] = np.rint(spectra[b, 0] / steps[0])
        block_error = np.float32(0)
        for k in range(64):
            block_error += (spectra[b, k] - levels[b, k] * steps[k]) ** 2
        error += float(block_error)
    return levels, error, counts


def code_lengths(counts: Array | None = None) -> Floats:
    """The bits of each run-and-size symbol, from its counts or, without any, from a rough rule."""
    run, size = np.divmod(np.arange(256), 16)
    usual = 2.0 ** -np.minimum(1 + 0.8 * run + size * (1 + 0.3 * run), 16)
    usual[_END] = 0.15
    weights = 30 * usual + (0 if counts is None else counts)
    return np.clip(-np.log2(weights / weights.sum()), 1, 16).astype(np.float32)
