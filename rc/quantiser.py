"""The CRF that each frame is coded at, estimated where the encoder is given a bitrate instead.

The estimate depends on the frames alone, so both passes of a two-pass encode get the same.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from jndenc.analysis.frames import Analysis
from jndenc.analysis.quantiser import QP_PER_ERROR_DOUBLING
from jndenc.analysis.samples import Samples
from jndenc.calibration import Calibration, values
from jndenc.core.planes import Array

DEFAULT_CRF = 23.0
CRFS = np.arange(8.0, 48.0, 2.0)
# Seconds that an encoder's buffer averages a capped rate over, roughly.
_BUFFER_SECONDS = 2.0


def frame_bits(samples: Samples, model: values.Rate) -> Array:
    """The bits that the encoder spends on a frame at each of `CRFS`."""
    energy = samples.detail
    slope = model.intra
    if samples.before.errors.size:
        energy = np.minimum(energy, samples.before.errors[:, 0])
        slope = model.inter
    quantiser = model.quantiser * 2 ** ((CRFS - DEFAULT_CRF) / QP_PER_ERROR_DOUBLING)
    doublings = np.log2(1 + energy[:, None] / quantiser).mean(axis=0)
    return samples.blocks * (slope * doublings + model.overhead)


def is_estimated(crf: float | None, bitrate: float | None, maxrate: float | None) -> bool:
    return bool(maxrate or (crf is None and bitrate))


def _crf_for(bits: Array, budget: float, highest: float) -> float:
    return min(float(np.interp(-np.log(budget), -np.log(bits), CRFS)), highest)


def assign_crfs(
    frames: Iterable[tuple[Analysis, Samples]],
    crf: float | None,
    bitrate: float | None,
    maxrate: float | None,
    rate: float,
    ahead: int,
    calibration: Calibration,
) -> Iterator[tuple[Analysis, Samples]]:
    """Set each frame's CRF: `crf`, or the one that meets `bitrate`, raised to obey `maxrate`.

    An estimate takes in the next `ahead` frames.
    """
    fixed = DEFAULT_CRF if crf is None else crf
    if not is_estimated(crf, bitrate, maxrate):
        yield from ((analysis.deciding(crf=fixed), samples) for analysis, samples in frames)
        return
    waiting: deque[tuple[Analysis, Samples]] = deque()
    recent: deque[Array] = deque(maxlen=max(round(_BUFFER_SECONDS * rate), ahead + 1))
    spent = np.zeros_like(CRFS)
    count = 0
    highest = calibration.level.highest_estimate

    def release() -> tuple[Analysis, Samples]:
        level = fixed
        if crf is None and bitrate:
            # As in x264's average-bitrate mode, all frames so far share one rate factor.
            level = _crf_for(spent / count, bitrate / rate, highest)
        if maxrate:
            level = max(level, _crf_for(np.mean(recent, axis=0), maxrate / rate, highest))
        analysis, samples = waiting.popleft()
        return analysis.deciding(crf=level), samples

    for analysis, samples in frames:
        recent.append(frame_bits(samples, calibration.rate))
        spent += recent[-1]
        count += 1
        waiting.append((analysis, samples))
        if len(waiting) > ahead:
            yield release()
    while waiting:
        yield release()
